"""A mixture without its padding, for when that would cost more than a compilation of its own.

Padding lets all candidates share compiled code. But a large pool pays for it at every point, and
the moments cost the cube of the padded size.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Int

from jaxuq.gp.output import Output
from jaxuq.gp.padding import resize
from jaxuq.model.mixture import Mixture
from jaxuq.numerics.memory import remembered

# With more points than this, what trimming saves is worth a compilation.
LARGE_POOL = 32_768
# Rows are kept in steps of an eighth of an octave, and at least this many, so that a growing model
# compiles only now and then.
_LEAST_ROW_STEP = 16
# Likewise for the terms of a trend, whose degree goes in steps of two.
_TERM_STEP = 8


def trimmed(mixture: Mixture) -> Mixture:
    """For a large pool. It predicts the same, to round-off."""
    smaller = _trimmed_outputs(mixture.outputs)
    return mixture if smaller is None else replace(mixture, outputs=smaller)


@remembered
def _trimmed_outputs(outputs: Output) -> Output | None:
    """None if there is nothing to cut. Cutting takes as long as 50,000 means of a small model."""
    posterior = outputs.posterior
    trend = posterior.trend
    rows, used, highest = _sizes_in_use(outputs)
    step = max(2 ** int(np.log2(rows)) // 8, _LEAST_ROW_STEP)
    size = min(rows + -rows % step, posterior.size)
    terms = min(used + -used % _TERM_STEP, len(trend))
    degree = min(highest + highest % 2, trend.recurrence.shape[1])
    if (size, terms, degree) == (posterior.size, len(trend), trend.recurrence.shape[1]):
        return None
    return jax.device_put(_cut(jax.device_get(outputs), size, terms, degree))


def lean_groups(mixture: Mixture) -> tuple[list[Mixture], Int[np.ndarray, " members"]]:
    """The members, grouped by the size and the rule that they need, and each one's place.

    No padding is left, so this suits code that is compiled for one model and run many times.
    """
    mixture = jax.device_get(mixture)
    is_constant = ~np.any(mixture.outputs.posterior.trend.powers, axis=(1, 2))
    is_rough = getattr(mixture.outputs.posterior.kernel, "rate", 0.0) > 0
    kinds = is_constant + 2 * is_rough
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    with jax.core.eval_context():  # Or the members would be traced, and integrated at every step.
        stacks = [_cut(stack, *_sizes_in_use(stack)) for stack in map(mixture.take, groups)]
    mixtures = [Mixture(stack, np.ones((1, len(stack.y.scale)))) for stack in stacks]
    return mixtures, np.argsort(np.concatenate(groups))


def _sizes_in_use(stacked: Output) -> tuple[int, int, int]:
    """The most rows, the most terms and the highest degree that any member needs."""
    runs, trend = jax.device_get((stacked.posterior.runs, stacked.posterior.trend))
    terms = int(np.max(np.nonzero(trend.active)[1], initial=-1)) + 1
    return int(np.max(runs.rows_in_use)), terms, int(trend.powers.max(initial=0))


def _cut(stacked: Output, size: int, terms: int, degree: int) -> Output:
    """Keep `size` rows, `terms` terms and this `degree`. All that is cut off must be padding."""
    resized = resize(stacked.posterior, size)
    posterior = replace(
        resized,
        trend=resized.trend.first(terms, degree),
        weights=resized.weights[..., : size + terms],
        trend_factor=resized.trend_factor[..., :terms, : size + terms],
    )
    return replace(stacked, posterior=posterior)
