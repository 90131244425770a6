"""A calibrated model without padding, for code that is compiled for one model and run many times.

Padding lets all candidates share compiled code, but the moments cost the cube of the padded size.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Int

from jaxuq.gp.output import Output
from jaxuq.gp.padding import trim
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model


def lean_groups(model: Model) -> tuple[list[Model], Int[np.ndarray, " members"]]:
    """The members, grouped by the size and the rule that they need, and each one's place."""
    if not model.is_calibrated:
        return [model], np.arange(model.mixture.weights.size)
    mixture = jax.device_get(model.mixture)
    is_constant = ~np.any(mixture.outputs.posterior.trend.powers, axis=(1, 2))
    is_rough = getattr(mixture.outputs.posterior.kernel, "rate", 0.0) > 0
    kinds = is_constant + 2 * is_rough
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    with jax.core.eval_context():  # Or the members would be traced, and integrated at every step.
        stacks = [_trimmed(mixture.take(rows)) for rows in groups]
    mixtures = [Mixture(stack, np.ones((1, len(stack.y.scale)))) for stack in stacks]
    return [replace(model, mixture=each) for each in mixtures], np.argsort(np.concatenate(groups))


def _trimmed(stacked: Output) -> Output:
    posterior = stacked.posterior
    size = int(np.max(posterior.runs.rows_in_use))
    terms = int(np.max(np.nonzero(posterior.trend.active)[1], initial=-1)) + 1
    degree = int(posterior.trend.powers.max(initial=0))
    return replace(stacked, posterior=trim(posterior, size, terms, degree))
