"""Where the simulator fails, judged from the runs so far.

A study keeps its next runs away from there, and reports how much of the probability it holds.
"""

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from jaxuq.distributions.columns import to_scores
from jaxuq.inputs.joint import Inputs
from jaxuq.study.record import Points, Record

# Over the inputs. Each can triple an input's weight, so the weights differ by at most 27 times.
_PASSES = 3


def crash_chance(inputs: Inputs, record: Record, level: int, x: Points) -> Float[np.ndarray, " m"]:
    """The probability that a run of `level` fails at each of the points `x`."""
    worked = record.x[record.level == level]
    failed = record.crashes
    crashed = failed.x[failed.fidelity == level]
    if len(crashed) == 0 or len(worked) == 0:
        return np.full(len(x), float(len(crashed) > 0))
    worked, crashed, x = (to_scores(inputs.distributions, each) for each in (worked, crashed, x))
    return CrashMap(worked, crashed).chance(x)


class CrashMap:
    """Inverse-distance weighting (Shepard 1968) of successes and failures, in normal scores.

    A simulator often fails because of one or two inputs. So each input's weight in the distance
    is tuned to predict each run's outcome from the others.
    """

    def __init__(self, succeeded: Points, failed: Points) -> None:
        self._runs = np.vstack([succeeded, failed])
        self._failed = np.arange(len(self._runs)) >= len(succeeded)
        self._scale = np.ones(self._runs.shape[1])
        error = self._leave_one_out_error(self._scale)
        for column in np.tile(np.arange(len(self._scale)), _PASSES):
            # Triple one weight, and keep that if the error falls by a tenth.
            trial = np.where(np.arange(len(self._scale)) == column, 3, 1) * self._scale
            if (trial_error := self._leave_one_out_error(trial)) < 0.9 * error:
                self._scale = trial
                error = trial_error

    def chance(self, scores: Points) -> Float[np.ndarray, " m"]:
        """The probability that a run fails: one at a failed run, zero at a successful one."""
        return self._vote(cdist(scores * self._scale, self._runs * self._scale))

    def _leave_one_out_error(self, scale: Float[np.ndarray, " d"]) -> float:
        distances = cdist(self._runs * scale, self._runs * scale)
        np.fill_diagonal(distances, np.inf)
        return float(np.mean((self._vote(distances) - self._failed) ** 2))

    def _vote(self, distances: Float[np.ndarray, "m n"]) -> Float[np.ndarray, " m"]:
        """Average the runs' outcomes for each row of distances to them."""
        distances = np.maximum(distances, 1e-12)
        # A power above the dimension keeps the many far runs from outvoting the near ones.
        weights = (distances.min(axis=1, keepdims=True) / distances) ** (len(self._scale) + 4)
        return weights @ self._failed / weights.sum(axis=1)
