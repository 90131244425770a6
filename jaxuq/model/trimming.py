"""A model without the padding that a large pool would pay for at every point."""

from dataclasses import replace

import jax
import numpy as np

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
    if (size, terms, degree) == (posterior.size, active.shape[1], trend.recurrence.shape[1]):
        return mixture
    smaller = trim(jax.device_get(posterior), size, terms, degree)
    return replace(mixture, outputs=replace(mixture.outputs, posterior=jax.device_put(smaller)))
