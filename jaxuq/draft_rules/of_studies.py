"""The rules of studies."""

import math
from dataclasses import dataclass

from jaxuq.draft_rules import _rule


@dataclass(frozen=True)
class OfStudies:
    """A section of `IntervalRules`."""

    # A stop waits for so many challenges to pass since the last surprise, because the posterior
    # variance cannot show that the model is wrong. Half are in the largest gaps, half at extremes.
    challenges_to_pass: int = _rule(4, off=0)
    # A challenge that the model mispredicts is a surprise, and those before it count no more.
    surprises: bool = _rule(True, off=False)
    # The first challenge goes where the output should lie furthest outside those of the runs,
    # since a tail can hold much of the variance.
    challenge_in_tail: bool = _rule(True, off=False)
    # Every other challenge goes past the furthest runs, where the model only extrapolates.
    challenge_past_runs: bool = _rule(True, off=False)
    # Outputs whose kurtosis passes an exponential's have a tail that the runs have only begun to
    # find. It is challenged early, and beyond the run that stands out most.
    heavy_tail_kurtosis: float = _rule(9.0, off=math.inf)
    # After this fraction of its budget, a study with a heavy tail or a failure region is challenged
    # although it has not converged, so that calls are left to learn from a surprise.
    early_challenge_fraction: float = _rule(0.6, off=math.inf)
    # Safe runs must surround the safe region, until only this fraction of the directions is open
    # to a failure mode in series, or to a part of a quantile's tail, that no run has met.
    open_to_series_modes: float = _rule(0.01, off=1.0)
    # Failed runs must do the same for a mode in parallel. Such a mode also bends the limit state,
    # where the other runs lie, so its search may end sooner.
    open_to_parallel_modes: float = _rule(0.25, off=1.0)
    # The same as for series modes, about a design whose constraints ask for a reliability.
    open_around_design: float = _rule(0.02, off=1.0)
    # A quantile with at most this probability beyond it is challenged as a failure region is. One
    # with more lies where the usual challenges look.
    largest_searched_tail: float = _rule(0.05, off=0.0)
    # A worst case over a grid takes so many more challenges, where another could hide. The samples
    # on either side of a target have their worst cases in different places.
    worst_case_challenges: int = _rule(2, off=0)
    # Equal outputs may only mean that the runs have missed a step, so such a study does not stop
    # before it has so many times the runs of its first design.
    first_designs_if_constant: int = _rule(4, off=0)
    # A simulator that hid one mode may well hide another. So until a surprised failure study
    # converges, the upper end of its interval includes the probability that is not ruled out.
    unseen_after_surprise: bool = _rule(True, off=False)
    # The probability that no run has met is at least that which random runs would leave, about
    # 3 / n, because a jump or a peak need not be the ball that the gaps are measured with.
    unseen_of_random_runs: bool = _rule(True, off=False)
