"""Points that stand for the inputs' distribution, each with its assigned probability."""

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import vq
from scipy.special import ndtri

from jaxuq.checks import as_count, as_generator
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.numerics.plans import sobol_points

MAX_POINTS = 16_384
_PROBES_PER_POINT = 32


def representative_points(
    inputs: Inputs, n: int, seed: int = 0
) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]:
    """Sobol points, and the probabilities of their Voronoi cells.

    Each coordinate is then moved to the middle of its point's share of that input's distribution,
    which makes the weighted marginals as close to the true ones as n points can be.
    """
    require_kinds(inputs, "representative_points")
    n = as_count(n, "n", most=MAX_POINTS)
    rng = as_generator(seed)
    cube = sobol_points(n, len(inputs), rng)
    probes = sobol_points(max(_PROBES_PER_POINT * n, 2**14), len(inputs), rng)
    counts = 1 + np.bincount(vq(probes, cube)[0], minlength=n)
    probabilities = counts / counts.sum()
    order = cube.argsort(axis=0)
    np.put_along_axis(
        cube, order, probabilities[order].cumsum(axis=0) - probabilities[order] / 2, 0
    )
    return np.asarray(inputs.from_normal(ndtri(cube))), probabilities
