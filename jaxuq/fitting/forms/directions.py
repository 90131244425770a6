"""The form of an output that varies mostly along a few combinations of many inputs.

The directions start as the principal axes of a regression's slopes, as for an active subspace
(Constantine 2015). The likelihood then tunes them, as further hyperparameters.
"""

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jaxuq.fitting.forms.form import Form, MembersOf, warped_runs_and_slopes
from jaxuq.fitting.latent import LatentFit, WeightedMembers
from jaxuq.gp.links import Identity
from jaxuq.model.left_out import precision_of

# Each direction has a hyperparameter for every input.
MOST_DIRECTIONS = 3
# With fewer inputs, a length scale for each does about as well.
_LEAST_INPUTS = 6
# The runs that each hyperparameter of the directions needs.
_RUNS_PER_ENTRY = 1.5
# Directions are sought only if the plain process misses more of the output's std than this,
_GOOD_ENOUGH = 0.02
# and fitted in full only if the quick estimate of them leaves less than this share of that error.
_LEAST_PROMISE = 0.6
# Rounds of that estimate. It sharpens slowly at first, and then within a few.
_ROUNDS = 15
# Its regression is smoothed by this share of the variance, so that its slopes are steady.
_RIDGE = 1e-3
# The directions that are kept hold this share of the mean square slope.
_KEPT = 0.98
# In nats, what it takes to state an entry of a direction, past the cost of any hyperparameter.
_ENTRY_COST = 1.0


class Ridge(Form):
    """One process, with a length scale along each direction and one long one across them all."""

    def __init__(
        self,
        plain: LatentFit,
        directions: Float[np.ndarray, "d r"],
        earlier: LatentFit | None = None,
    ) -> None:
        self.link = Identity()
        self._directions = directions
        self._process: LatentFit = plain.like(plain.setup.with_directions(directions), earlier)
        self.evidence = self._process.evidence - _ENTRY_COST * directions.size
        self.log_density = float(self._process.log_densities().mean())

    def members(self, members_of: MembersOf) -> list[WeightedMembers]:
        return [members_of(self._process, None)]

    def refitted(self, plain: LatentFit) -> "Ridge":
        return Ridge(plain, self._directions, self._process)


def best_directions(plain: LatentFit) -> Ridge | None:
    """None unless a quick regression along a few directions beats the plain process."""
    count, dim = plain.setup.t.shape
    most = min(int(count / (_RUNS_PER_ENTRY * dim)), MOST_DIRECTIONS)
    if dim < _LEAST_INPUTS or most == 0:
        return None
    posterior = plain.likeliest.best.output.posterior
    precision, weights = precision_of(posterior)
    plain_error = np.sqrt(np.mean((weights / precision.diagonal()) ** 2))
    if plain_error < _GOOD_ENOUGH:
        return None
    t = np.asarray(warped_runs_and_slopes(plain.likeliest.best.output))[0, :count]
    y = np.asarray(posterior.runs.y)[:count]
    root = np.eye(dim)
    for _ in range(_ROUNDS):
        _, sizes, axes = np.linalg.svd(_regress(t, root, y)[0], full_matrices=False)
        root = axes.T * sizes
    kept = min(1 + np.searchsorted(np.cumsum(sizes**2), _KEPT * np.sum(sizes**2)), most)
    if _regress(t, root[:, :kept], y)[1] > _LEAST_PROMISE * plain_error:
        return None
    return Ridge(plain, _unit(t, root[:, :kept]))


def _unit(t: Float[np.ndarray, "n d"], root: Float[np.ndarray, "d r"]) -> Float[np.ndarray, "d r"]:
    """Scaled so that two runs lie about one length scale apart."""
    return root / np.sqrt(2 * np.var(t @ root, axis=0).sum() + np.finfo(float).tiny)


def _regress(
    t: Float[np.ndarray, "n d"], root: Float[np.ndarray, "d r"], y: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "n d"], float]:
    """The slopes at the runs of a Matérn 3/2 regression on t × root, and its leave-one-out error.

    The slopes' principal axes are a better root, since they stretch where the output varies.
    """
    root = _unit(t, root)
    z = t @ root
    distances = np.sqrt(3) * cdist(z, z)
    decay = np.exp(-distances)
    precision = np.linalg.inv((1 + distances) * decay + _RIDGE * np.eye(len(y)))
    weights = precision @ y
    pulls = decay * weights
    slopes = (pulls @ z - pulls.sum(axis=1, keepdims=True) * z) @ root.T
    return slopes, float(np.sqrt(np.mean((weights / precision.diagonal()) ** 2)))
