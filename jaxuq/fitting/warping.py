"""Decides which inputs may be warped, from the shapes of their distributions."""

from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float

from jaxuq.checks import Numbers, array_module, is_concrete, is_transforming
from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.columns import from_scores
from jaxuq.gp.metric import Warp
from jaxuq.gp.output import Scaling
from jaxuq.inputs.joint import Inputs
from jaxuq.numerics.memory import remembered

PerInput = Float[Numbers, " d"]
# The normal scores whose quantiles show an input's skew and tails.
_SCORES = np.array([-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0])
_LEAST_SKEW = 1.2  # The ratio of the two tails' lengths; a lognormal's with cov 0.09.
_LEAST_TAIL = 4.0  # The ratio of the 3σ range to the 1σ range; 3 for a normal.
# In standard deviations. Further from zero a logarithm is all but straight, and only loses digits.
_FURTHEST_ZERO = 100.0


def may_warp(inputs: Inputs) -> Bool[np.ndarray, " d"]:
    """All that is known of traced inputs: a normal, uniform or discrete one is never warped."""
    plain = dist.Normal, dist.Uniform, Discrete
    return np.array([type(law) not in plain for law in inputs.distributions])


def propose_warps(
    inputs: Inputs, free: Bool[np.ndarray, " d"]
) -> tuple[Bool[Numbers, " d"], PerInput, PerInput, PerInput] | None:
    """Whether to warp each input, and its median, origin and first softness in its own units.

    A skewed input starts near the logarithm that makes its quantiles symmetric, and one with
    two heavy tails near an asinh about its median. The likelihood then sets the softness.
    Only `free` inputs are warped. The answer is None if it is known that none is.
    """
    if is_transforming():
        return _proposal(inputs, free)
    return _remembered_proposal(inputs, tuple(free.tolist()))


def _proposal(inputs: Inputs, free: Any) -> tuple[Any, ...] | None:
    # A plain stand-in for the others keeps their tracers out of the decision.
    plain = dist.Normal(validate_args=False)
    pairs = zip(inputs.distributions, may_warp(inputs) & free, strict=True)
    laws = [law if is_candidate else plain for law, is_candidate in pairs]
    q = from_scores(laws, np.tile(_SCORES[:, None], len(laws)))
    xp = array_module(q)
    median = q[3]
    width = q[4] - q[2]
    below = median - q[1]
    above = q[5] - median
    skewed = xp.maximum(below, above) > _LEAST_SKEW * xp.minimum(below, above)
    heavy = q[6] - q[0] > _LEAST_TAIL * width
    distance = xp.where(skewed, below * above / xp.where(skewed, above - below, 1), 0)
    softness = xp.where(skewed, xp.abs(distance) / 4, width)
    active = (skewed | heavy) & (softness > 0)
    if is_concrete(active) and not active.any():
        return None
    return active, median, median - distance, softness


# A study fits at every step, and most laws' quantiles take milliseconds.
_remembered_proposal = remembered(_proposal)


def with_power_laws(warp: Warp | None, x: Float[np.ndarray, "n d"], scaling: Scaling) -> Warp:
    """`warp`, and a bend about zero for each other input whose runs `x` have one sign.

    Its softness starts at the input's mean, half way between the identity and the logarithm.
    """
    zero = -np.asarray(scaling.centre / scaling.scale)
    may_bend = np.all(np.sign(x) == -np.sign(zero), axis=0) & (np.abs(zero) < _FURTHEST_ZERO)
    may_bend &= zero != 0  # As for a category's code.
    own: Any = may_bend, np.where(may_bend, zero, 0.0), np.where(may_bend, np.abs(zero), 1.0)
    if warp is None:
        return Warp(*own)
    return jax.tree.map(partial(np.where, warp.active), warp, Warp(*own))


def warped_inputs(warp: Warp | None, inputs: Inputs | None, dim: int) -> tuple[bool, ...]:
    """The inputs whose integrals must allow for a warp."""
    if warp is None or inputs is None:
        return (False,) * dim
    return tuple((warp.active if is_concrete(warp.active) else may_warp(inputs)).tolist())
