"""A model without the padding and the repeats that a large pool would pay for at every point."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.gp.padding import trim
from jaxuq.model.mixture import Mixture

# With more points than this, what trimming saves is worth a compilation.
LARGE_POOL = 32_768
# Rows are kept in steps of an eighth of an octave, and at least this many, so that a growing model
# compiles only now and then.
_LEAST_ROW_STEP = 16
# Likewise for the terms of a trend, whose degree goes in steps of two.
_TERM_STEP = 8


def trimmed(mixture: Mixture) -> Mixture:
    """It predicts the same, to round-off."""
    posterior = mixture.outputs.posterior
    runs, trend = jax.device_get((posterior.runs, posterior.trend))
    active = trend.active
    rows = int(np.max(runs.rows_in_use))
    step = max(2 ** int(np.log2(rows)) // 8, _LEAST_ROW_STEP)
    size = min(rows + -rows % step, posterior.size)
    used = int(np.max(np.nonzero(active)[1], initial=-1)) + 1
    terms = min(used + -used % _TERM_STEP, active.shape[1])
    highest = int(trend.powers.max(initial=0))
    degree = min(highest + highest % 2, trend.recurrence.shape[1])
    if mixture.members > 1:
        mixture = replace(mixture, weights=jax.device_put(_without_repeats(mixture)))
    if (size, terms, degree) == (posterior.size, active.shape[1], trend.recurrence.shape[1]):
        return mixture
    smaller = trim(jax.device_get(posterior), size, terms, degree)
    return replace(mixture, outputs=replace(mixture.outputs, posterior=jax.device_put(smaller)))


def _without_repeats(mixture: Mixture) -> Float[np.ndarray, "k members"]:
    """The weights, with that of each repeated member moved to its first copy."""
    posterior = mixture.outputs.posterior
    marks = jax.device_get((posterior.weights, posterior.variance, posterior.metric))
    table = np.column_stack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(marks)])
    weights = np.asarray(mixture.weights)
    merged = np.zeros_like(weights)
    for process, rows in enumerate(np.split(table, len(weights))):
        first_copies = np.all(rows[:, None] == rows[None], axis=2).argmax(axis=1)
        np.add.at(merged[process], first_copies, weights[process])
    return merged
