"""Points that stand for the inputs' distribution, each with its assigned probability.

PDEM computes one history at each, and weighs its density by that probability.
"""

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import vq
from scipy.special import ndtri

from jaxuq.checks import as_count, as_generator
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.numerics.plans import sobol_points
from jaxuq.tracing import host_only

# Assigning the probabilities costs up to the square of the number of points.
MAX_POINTS = 16_384
# Sobol points that measure each Voronoi cell, on average. More are more exact, and slower.
_PROBES_PER_POINT = 32
# For few points, more probes than that cost next to nothing.
_LEAST_PROBES = 2**14


@host_only(instead="Inputs.design")
def representative_points(
    inputs: Inputs, n: int, seed: int = 0
) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]:
    """Sobol points, and the probabilities of their Voronoi cells ([K-PDEM] Section 4, stage iv).

    Each coordinate is then moved to the middle of its point's step of the weighted empirical CDF,
    which makes the weighted marginals as close to the true ones as n points can be.

    Args:
        inputs: all random.
        n: how many points.
        seed: of the Sobol sequence's scrambling.

    Returns:
        The points, `(n, d)`, and their assigned probabilities, which sum to 1.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x, probabilities = uq.density.representative_points(inputs, 256)
        >>> print((probabilities @ x).round(2))  # The inputs' means
        [1.  0.5]
    """
    require_kinds(inputs, "representative_points")
    n = as_count(n, "n", most=MAX_POINTS)
    rng = as_generator(seed)
    cube = sobol_points(n, len(inputs), rng)
    probes = sobol_points(max(_PROBES_PER_POINT * n, _LEAST_PROBES), len(inputs), rng)
    counts = 1 + np.bincount(vq(probes, cube)[0], minlength=n)
    probabilities = counts / counts.sum()
    order = cube.argsort(axis=0)
    np.put_along_axis(
        cube, order, probabilities[order].cumsum(axis=0) - probabilities[order] / 2, 0
    )
    return inputs.at_scores(ndtri(cube)), probabilities
