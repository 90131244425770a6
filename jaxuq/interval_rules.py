"""Every rule that widens, floors or vetoes an answer, each with a switch.

A Gaussian process's own variance is too small when its kernel or trend is wrong, and a sample's own
error is too small when it has missed something. Each rule here allows for one such fault. The code
that applies it reads it from `rules()`, so a search for its name finds that place, and
`benchmarks/scoreboard.py run --without NAME` measures life without it.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax

from jaxuq.checks import require_choice


def _rule(default: Any, off: Any) -> Any:
    return field(default=default, metadata={"off": off})


@dataclass(frozen=True)
class IntervalRules:
    """The defaults are the product's. Each field also has a value that switches its rule off."""

    # --- The posterior's variance, while a model is fitted.

    # The likelihood's process variance is too small if the kernel is wrong. So a candidate's
    # variance grows by the mean of error² / variance over the runs left out, if that is above one.
    cross_validation_widening: bool = _rule(True, off=False)
    # On a plan with few levels, a run left out still has neighbours at its own level. So whole
    # levels are left out too, and the worst of these cross-validations counts.
    leave_levels_out: bool = _rule(True, off=False)
    # Runs that helped to choose a trend's terms or a form's directions are predicted too well even
    # when left out. So the variance grows by an estimate of that selection bias.
    selection_bias: bool = _rule(True, off=False)
    # The best candidate may be the wrong one. So its variance grows to the squared error that the
    # mixture of all the candidates expects of its mean.
    disagreement_widening: bool = _rule(True, off=False)
    # On a classical plan a wrong model can fit exactly, so two further members carry the variance
    # of the terms that the runs cannot see. This is their weight in all. A small one with a large
    # variance widens intervals more than it moves the expected variance.
    unseen_weight: float = _rule(0.2, off=0.0)
    # Runs too few to test a plane say little of a piece's scale. So its process variance is at
    # least this share of the whole output's variance.
    small_piece_variance: float = _rule(1.0, off=0.0)
    # With no run to spare, ρ and the trend fit a fidelity level exactly, whatever it holds. So the
    # posterior is widened until that level's own process has the spread of the output.
    untested_level_widening: bool = _rule(True, off=False)
    # Polynomials cannot follow all of the size of a simulator's scatter. This share of what they
    # miss counts as an error of their coefficients.
    scatter_remainder: float = _rule(1.0, off=0.0)
    # A run that surprises a study shows that its model was too sure. These are the factors on the
    # variance after 0, 1, 2, ... surprises. The last serves for any more, so that a study with many
    # can still meet its tolerance.
    surprise_widenings: tuple[float, ...] = _rule((1.0, 2.0, 4.0, 8.0), off=(1.0,))

    # --- The quantile of a model's errors.

    # A calibrated variance rests on a handful of candidates and few runs, so its errors have the
    # tails of Student's t with at most so many degrees of freedom. Off is finite, so that it can be
    # sampled, and as good as normal.
    calibrated_freedom: float = _rule(5, off=1e6)
    # σ² is estimated, so no model has more degrees of freedom than its runs less its trend's terms.
    freedom_of_runs: bool = _rule(True, off=False)
    # In Co-Kriging only the costliest level's runs count, since it has the fewest to judge σ² by.
    freedom_of_costliest_level: bool = _rule(True, off=False)
    # The slopes of one run err together, so they give no more degrees of freedom than the runs do.
    freedom_without_slopes: bool = _rule(True, off=False)

    # --- The intervals of the mean and the variance.

    # A trend that fits to eight digits leaves a residual too small to show the trend's own bias.
    # So this share of the output's variance is added to the posterior variance of the mean.
    trend_bias: float = _rule(1e-16, off=0.0)
    # The posterior takes the response to be equally rough everywhere. At a peak or a jump it is
    # not, and leaving runs out moves the variance further than it expects. That excess widens the
    # variance's interval.
    jackknife_excess: bool = _rule(True, off=False)
    # The fewer runs the excess rests on, the more it widens (Satterthwaite, 1946).
    freedom_of_excess: bool = _rule(True, off=False)
    # A variance that single runs move by more than its half-width has not settled, so the
    # jackknife's standard error is the least half-width.
    jackknife_floor: bool = _rule(True, off=False)
    # E[D] includes the posterior variance, which a peak or a jump inflates everywhere. So the lower
    # end starts nearer to the predictor's variance, by the share of the error that is excess.
    lower_end_for_excess: bool = _rule(True, off=False)
    # For a model in pieces it starts at the predictor's variance, since a piece that may reach
    # further than it does adds to E[D] alone.
    lower_end_for_pieces: bool = _rule(True, off=False)
    # The part of the variance that lies further out than any run would go is a guess. This share
    # of it is added to both half-widths, in quadrature.
    doubted_tail: float = _rule(1.0, off=0.0)
    # A transform was fitted to the growth of the tail, so only its going on is in doubt. For such
    # an output, this share of the growth past the furthest run takes the place of `doubted_tail`.
    doubted_growth: float = _rule(0.5, off=0.0)

    # --- The intervals of Sobol indices and Shapley effects.

    # The variance that the predictor does not explain could belong to any input, so this multiple
    # of its share is added to each half-width.
    unexplained_share: float = _rule(1.0, off=0.0)
    # A wrong sign spoils a pair of points at either end. So the half-width of an effect on failure
    # has this multiple of the share of points that the model may misclassify.
    misclassified_share: float = _rule(2.0, off=0.0)

    # --- Probabilities, quantiles and other statistics.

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

    # --- Lifetimes, losses and densities.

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

    # --- Designs.

    # A design's costs are at least as unsure as each quantity's own interval makes them.
    intervals_at_design: bool = _rule(True, off=False)
    # At a design, an importance sample overrules the lines if its pf is higher by this many times
    # their sampling errors.
    lines_disagreement: float = _rule(2.0, off=math.inf)
    # A design backs off from a limit on reliability by this many times the error, since the error
    # changes with the design.
    back_off: float = _rule(1.1, off=1.0)

    # --- What a study must pass before it stops.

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

    def without(self, *names: str) -> "IntervalRules":
        """These rules, with the named ones switched off."""
        switches = {rule.name: rule.metadata["off"] for rule in fields(self)}
        for name in names:
            require_choice(name, switches, "A rule's name")
        return replace(self, **{name: switches[name] for name in names})


_in_force = [IntervalRules()]


def rules() -> IntervalRules:
    """Those in force. Read a rule where it is applied, and never while a module is imported."""
    return _in_force[-1]


@contextmanager
def switched_off(*names: str) -> Iterator[None]:
    """Within the block, the whole process does without these rules. It is for measuring them."""
    _in_force.append(rules().without(*names))
    jax.clear_caches()  # A compiled program keeps the rules that it was traced under.
    try:
        yield
    finally:
        _in_force.pop()
        jax.clear_caches()
