"""The rules of quantities."""

import math
from dataclasses import dataclass

from jaxuq.draft_rules import _rule


@dataclass(frozen=True)
class OfQuantities:
    """A section of `IntervalRules`."""

    # Importance weights are skewed, and a sample stops growing when its error happens to look
    # small. So Student's interval of the replicates holds too seldom. This takes it to 99 %.
    skew_allowance: float = _rule(1.5, off=1.0)
    # Where the simulator crashes, a failure probability, a quantile or a statistic knows nothing.
    unknown_where_crashed: bool = _rule(True, off=False)
    # Along a long limit state the posterior's errors cancel, but a model that rounds off kinks errs
    # the same way all along it. So neither side of a failure probability's interval is narrower
    # than this many times the probability that the model expects to misclassify there.
    misclassified_floor: float = _rule(2.0, off=0.0)
    # Rough draws nearly all raise a small pf, so their quantile never tests whether the predicted
    # failures are real. The wider they spread, the more of those with an unsure sign are doubted.
    unsure_failures: bool = _rule(True, off=False)
    # If the importance sample has all but missed a region that subset simulation found, the upper
    # end of pf is what subset simulation allows.
    missed_region: bool = _rule(True, off=False)
    # Far from its runs a model returns to their mean, so an early one can be sure that nothing
    # fails. Before this many times the first design's runs, pf has the rule of three instead.
    designs_before_safety: int = _rule(4, off=0)
    # So it has if all the runs are equal.
    doubt_constant_margin: bool = _rule(True, off=False)
    # A model that rounds off a peak errs the same way all along a quantile's contour. So no
    # half-width is below this share of the model's mean std there.
    contour_floor: float = _rule(0.8, off=0.0)
    # The far end of a tail's interval reaches to the tail of the output with its error added, which
    # counts regions that may be extreme.
    hidden_tail: bool = _rule(True, off=False)
    # With discrete inputs, a small error in the probability can take a quantile across a gap.
    quantile_across_gaps: bool = _rule(True, off=False)
    # A lifetime or a loss allows, on one side, for another point of a path being the critical one.
    contender_risk: bool = _rule(True, off=False)
    # The replicates of a failure curve can agree to the last sample, and each be off by this many.
    curve_resolution: int = _rule(1, off=0)
    # A loss waits for so many runs for each term of a model in which every input interacts with
    # every grid. With fewer it can miss that a grid matters, and be sure of too low a worst case.
    runs_per_grid_term: int = _rule(2, off=0)
    # A density over time widens its histories' errors to what leaving each run out shows.
    curve_cross_validation: bool = _rule(True, off=False)
    # A density's band holds this many times what halving the kernel's width changes. That takes off
    # 3/4 of the smoothing's error, and at a kink only half.
    smoothing_errors: float = _rule(2.0, off=0.0)
    # A design's costs are at least as unsure as each quantity's own interval makes them.
    intervals_at_design: bool = _rule(True, off=False)
    # At a design, an importance sample overrules the lines if its pf is higher by this many times
    # their sampling errors.
    lines_disagreement: float = _rule(2.0, off=math.inf)
    # A design backs off from a limit on reliability by this many times the error, since the error
    # changes with the design.
    back_off: float = _rule(1.1, off=1.0)
