"""Whether a model deserves trust, judged on runs left out."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import bdtr

from jaxuq.display import Displayed, Sheet, as_text
from jaxuq.estimate import Number

_LEAST_Q2, _LEAST_RUNS_PER_INPUT = 0.9, 2


@dataclass(frozen=True, repr=False)
class Validation(Displayed):
    """Leave-one-out checks; floats, or arrays of length k for several outputs.

    The hyperparameters saw every run, so these figures lean to the hopeful side.

    Attributes:
        rmse: the root-mean-square error, in the output's units.
        q2: the share of the runs' variance that is predicted. 1 is perfect; NaN if they are equal.
        coverage: the share of the runs within their 95 % intervals.
        doubts: in plain words, each reason not to trust the model.
    """

    rmse: Number
    q2: Number
    coverage: Number
    doubts: tuple[str, ...]

    @property
    def trusted(self) -> bool:
        """Whether there are no doubts."""
        return not self.doubts

    def _sheet(self) -> Sheet:
        figures = {"leave-one-out RMSE": self.rmse, "Q²": self.q2, "coverage": self.coverage}
        return Sheet(rows=[[k, as_text(v, 4)] for k, v in figures.items()], notes=self.doubts)


def validate(
    y: Float[np.ndarray, "n *k"],
    mean: Float[np.ndarray, "n *k"],
    variance: Float[np.ndarray, "n *k"],
    noise_std: Number,
    dim: int,
) -> Validation:
    count, square_error, spread = len(y), np.mean((y - mean) ** 2, axis=0), np.var(y, axis=0)
    spread = np.where(np.ptp(y, axis=0) > 0, spread, np.nan)
    covered = np.sum((y - mean) ** 2 <= 1.96**2 * variance, axis=0)
    # No model can predict the noise, so it is not held against this one.
    missed = (square_error - np.square(noise_std)) / spread
    doubts = []
    if count <= _LEAST_RUNS_PER_INPUT * dim + 1:
        doubts.append(f"{count} runs are too few to check a model of {dim} inputs. Add runs.")
    for k, (share, inside) in enumerate(
        zip(np.atleast_1d(missed), np.atleast_1d(covered), strict=True)
    ):
        which = f"output {k}" if y.ndim > 1 else "the output"
        if np.isnan(share):
            doubts.append(f"In these runs {which} never varies, so there is nothing to check.")
        elif share > 1 - _LEAST_Q2:
            doubts.append(
                f"The model misses {share:.0%} of the variation of {which}. Add runs, or pass "
                "noise='fit' if the simulator is noisy."
            )
        if bdtr(inside, count, 0.95) < 0.01:
            doubts.append(
                f"The 95 % intervals of {which} hold only {inside} of {count} runs, so they are "
                "too narrow. Fit with method='ensemble'."
            )
    return Validation(
        np.sqrt(square_error), 1 - square_error / spread, covered / count, tuple(doubts)
    )
