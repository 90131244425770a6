"""A quick estimate of the directions in which an output varies, from its runs alone.

They are the principal axes of a regression's slopes, as for an active subspace (Constantine 2015).
"""

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

# The regression is repeated in its own axes, which sharpen slowly at first and then within a few.
_ROUNDS = 15
# It is smoothed by this share of the variance, so that its slopes are steady.
_RIDGE = 1e-3


def principal_axes(
    t: Float[np.ndarray, "n d"], y: Float[np.ndarray, " n"], count: int
) -> Float[np.ndarray, "d count"]:
    """The longest first, and scaled so that two runs lie about one unit apart along them."""
    root = np.eye(t.shape[1])
    for _ in range(_ROUNDS):
        _, sizes, axes = np.linalg.svd(_slopes(t, root, y), full_matrices=False)
        root = axes.T * sizes
    return _unit(t, root[:, :count])


def _unit(t: Float[np.ndarray, "n d"], root: Float[np.ndarray, "d r"]) -> Float[np.ndarray, "d r"]:
    return root / np.sqrt(2 * np.var(t @ root, axis=0).sum() + np.finfo(float).tiny)


def _slopes(
    t: Float[np.ndarray, "n d"], root: Float[np.ndarray, "d r"], y: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n d"]:
    """Those at the runs, of a Matérn 3/2 regression on t × root."""
    root = _unit(t, root)
    z = t @ root
    distances = np.sqrt(3) * cdist(z, z)
    decay = np.exp(-distances)
    weights = np.linalg.solve((1 + distances) * decay + _RIDGE * np.eye(len(y)), y)
    pulls = decay * weights
    return (pulls @ z - pulls.sum(axis=1, keepdims=True) * z) @ root.T
