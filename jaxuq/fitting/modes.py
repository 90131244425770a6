"""How many principal components of a field get hyperparameters of their own.

The others are still interpolated, with the prior of the last. So the count is the one whose model
best predicts whole fields that are left out.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.fitting.fitter import Fit, Fitter
from jaxuq.fitting.setups import Setup
from jaxuq.model.field import mode_errors
from jaxuq.model.reduction import Reduction, Snapshots

# Each mode costs a fit, and a part of every prediction.
MOST_MODES = 32
# Modes are tried so many at a time, since one that cannot be predicted may precede one that can.
_BLOCK = 4
# More modes must cut the squared error by this share. The error at runs left out is too small for
# a mode that is all noise, since its length scales have seen them, so any mode seems to gain a bit.
_LEAST_GAIN = 0.05
# A squared error of this share of the field's variance is five digits, which no answer needs.
_NEGLIGIBLE = 1e-10


def choose_modes(
    snapshots: Snapshots,
    fitter: Fitter,
    set_up: Callable[[Float[np.ndarray, "n r"]], Setup],
    starts: int | None = None,
) -> tuple[Reduction, Fit]:
    """The reduction that cross-validation chooses, and the fit of its scores."""
    axes = snapshots.principal_axes()[:, :MOST_MODES]
    if axes.shape[1] == 0:  # The field does not vary.
        axes = Reduction.of(snapshots, 1).axes
    scores = Reduction(snapshots, axes).scores
    negligible = _NEGLIGIBLE * np.trace(snapshots.gram) / len(scores)
    fits: list[Fit] = []
    errors: list[float] = []
    of_modes = 0.0
    for start in range(0, axes.shape[1], _BLOCK):
        before = min(errors, default=np.inf)
        fits.append(fitter.fit(set_up(scores[:, start : start + _BLOCK]), starts))
        mixture = jax.device_get(fitter.model(fits[-1]).mixture)
        for mode in map(mixture.take, mixture.best_members):
            of_modes += float(np.mean(mode_errors(mode) ** 2))
            of_rest = Reduction(snapshots, axes[:, : len(errors) + 1]).rest_error(mode)
            errors.append(of_modes + of_rest)
        # Further modes leave the error of these, so they can gain no more than the difference.
        has_room = of_modes < (1 - _LEAST_GAIN) * min(errors) and min(errors) > negligible
        if not has_room or min(errors) > (1 - _LEAST_GAIN) * before:
            break
    count = 1 + int(np.argmax(np.array(errors) <= min(errors) / (1 - _LEAST_GAIN) + negligible))
    plain = [process for fit in fits for process in fit.plain][:count]
    chosen = Fit(set_up(scores[:, :count]), plain, [None] * count)
    return Reduction(snapshots, axes[:, :count]), chosen
