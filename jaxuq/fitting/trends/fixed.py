"""The trends of a fixed degree, and whether some runs can determine them."""

import numpy as np
from jaxtyping import Float

from jaxuq.checks import Numbers, is_concrete
from jaxuq.distributions.atoms import level_count
from jaxuq.fitting.scaling import middle, scaling_of
from jaxuq.gp.trends import Trend
from jaxuq.inputs.joint import Inputs


def read_trend(name: str, t: Float[Numbers, "n d"], inputs: Inputs | None) -> Trend:
    (count, dim) = t.shape
    trend = _possible(name, dim, inputs)
    terms = len(trend)
    if terms > 1 and count <= terms:
        raise ValueError(
            f"A {name} trend in {dim} inputs has {terms} terms, so it needs more than {terms} "
            f"distinct runs; got {count}. Add runs or choose a lower trend."
        )
    if is_concrete(t) and not determines_trend(name, np.asarray(t), inputs):
        raise ValueError(
            f"These runs cannot determine a {name} trend: an input takes too few values, or "
            "some move together. Add runs or choose a lower trend."
        )
    return trend


def determines_trend(name: str, x: Float[np.ndarray, "n d"], inputs: Inputs | None) -> bool:
    if Trend.size_of(name, x.shape[1]) <= 1:
        return True
    powers = np.asarray(_possible(name, x.shape[1], inputs).powers)
    if len(np.unique(x, axis=0)) <= len(powers):
        return False
    t = scaling_of(x, middle(x)).standardise(x)
    basis = np.stack([np.prod(t**term, axis=1) for term in powers])
    return bool(np.linalg.matrix_rank(basis, rtol=1e-10) == len(powers))


def _possible(name: str, dim: int, inputs: Inputs | None) -> Trend:
    """A constant has no slope, and an input with two values no curvature."""
    trend = Trend.named(name, dim)
    if inputs is None:
        return trend
    counts = np.array(list(map(level_count, inputs.distributions)))
    counts = np.where(np.arange(dim) == inputs.scatter, 1, counts)
    kept = np.all(trend.powers < counts, axis=1)
    return Trend(trend.powers[kept], trend.recurrence, trend.active[kept])
