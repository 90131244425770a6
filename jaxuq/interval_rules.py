"""Every rule that widens, floors or vetoes an answer, each with a switch.

A Gaussian process's own variance is too small when its kernel or trend is wrong, and a sample's own
error is too small when it has missed something. Each rule here allows for one such fault. The code
that applies it reads it from `rules()`, so a search for its name finds that place, and
`benchmarks/rules.py NAME` measures life without it.
"""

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

    # --- The model's variance.

    # The likelihood's process variance is too small if the kernel is wrong. So the variance grows
    # by the mean of error² / variance over the runs left out, if that is above one. On a plan, a
    # run has neighbours at its own level, so whole levels are left out too.
    cross_validation: bool = _rule(True, off=False)
    # Runs that helped to choose a trend's terms or a form's directions are predicted too well even
    # when left out. So the choice is made again in each fold, and the variance grows to match.
    # The places of categories pay by their number.
    selection_bias: bool = _rule(True, off=False)
    # A polynomial of high degree can follow a bounded response among the runs, and run away beyond
    # them, where no run shows it. So such terms are chosen only if they fit far better than others.
    remote_terms: bool = _rule(True, off=False)
    # The best candidate may be the wrong one. So its variance grows to the squared error that the
    # mixture of all the candidates expects of its mean.
    disagreement: bool = _rule(True, off=False)
    # A wrong model fits exactly where no run is to spare: on a classical plan, in a small piece and
    # at a fidelity level of two runs. What the runs cannot test keeps a variance like the output's.
    untested_terms: bool = _rule(True, off=False)
    # A calibrated variance rests on a handful of candidates and few runs, so its errors have the
    # tails of Student's t with at most so many degrees of freedom. Off is finite, so that it can be
    # sampled, and as good as normal.
    calibrated_freedom: float = _rule(5, off=1e6)
    # σ² is estimated, so no model has more degrees of freedom than it has runs to spare.
    freedom_of_runs: bool = _rule(True, off=False)

    # --- An answer's interval.

    # The posterior takes the response to be equally rough everywhere, which it seldom is. So the
    # jackknife's standard error is the least half-width of the variance.
    jackknife_floor: bool = _rule(True, off=False)
    # The posterior expects its errors to cancel between the runs, but those of a poor model do not.
    # So its moments are as unsure as Monte Carlo on as many runs would leave what it misses,
    # and the variance's lower end does not count on what it misses.
    sampling_floor: bool = _rule(True, off=False)
    # The part of the variance that lies further out than any run would go is a guess, and adds to
    # its half-widths.
    doubted_tail: bool = _rule(True, off=False)
    # What the model does not explain could belong to any input, so its share adds to the half-width
    # of each Sobol index and Shapley effect.
    unexplained_share: bool = _rule(True, off=False)
    # An interval that is worked out where the answer seems to be decided also allows for places
    # that may decide it: a region that the sample missed, a tail, or another point of a path.
    rival_regions: bool = _rule(True, off=False)
    # A first-order error sees neither a mode that the model has all but ruled out, nor that its
    # variance widens a calibration's posterior. So it grows by the gap to the cautious posterior,
    # or by that widening if it is more.
    cautious_posterior: bool = _rule(True, off=False)
    # Where the simulator crashes, a failure probability, a quantile or a statistic knows nothing.
    unknown_where_crashed: bool = _rule(True, off=False)
    # Importance weights are skewed, and a sample stops growing when its error happens to look
    # small. So Student's interval of the replicates holds too seldom. This takes it to 99 %.
    skew_allowance: float = _rule(1.5, off=1.0)
    # Neither the posterior nor a sample's replicates show what was rounded, cut off or smoothed:
    # the last digits of a trend, the steps of a curve, a gap between atoms, a density's kernel.
    discretisation: bool = _rule(True, off=False)
    # A design's costs are at least as unsure as each quantity's own interval makes them.
    intervals_at_design: bool = _rule(True, off=False)
    # A design backs off from a limit on reliability by this many times the error, since the error
    # changes with the design.
    back_off: float = _rule(1.1, off=1.0)

    # --- What a study must run and pass before it stops.

    # The variance draws runs to where the output is extreme, and a poor model never learns that it
    # is wrong in between. So unless the tails are heavy, it places them for the mean alone.
    representative_runs: bool = _rule(True, off=False)
    # Tempering can stay where the model is unsure, and miss the narrow mode where it fits. So a
    # calibration also climbs from its best runs.
    spike_search: bool = _rule(True, off=False)
    # A model of a log-likelihood can rise without bound, and draw all the runs after it. So far out
    # in the priors it may not pass the best run.
    held_extrapolation: bool = _rule(True, off=False)
    # A few runs can miss a step, a failure region or the effect of a grid altogether. So equal
    # outputs, a failure that is ruled out and a worst case are not believed until there are more.
    least_runs: bool = _rule(True, off=False)
    # A stop waits for so many challenges to pass since the last surprise, because the posterior
    # variance cannot show that the model is wrong.
    challenges_to_pass: int = _rule(4, off=0)
    # A challenge that the model mispredicts is a surprise, and those before it count no more. It
    # doubles the model's variance, and until a failure study converges, adds what is not ruled out.
    surprises: bool = _rule(True, off=False)
    # Every other challenge goes past the furthest runs, where the model only extrapolates and a
    # tail can hold much of the variance. The others go in the largest gaps.
    extreme_challenges: bool = _rule(True, off=False)
    # Challenges begin before the tolerance is met, so that they help to meet it, and so that calls
    # are left to learn from a surprise.
    early_challenges: bool = _rule(True, off=False)
    # Safe runs must surround the safe region, until few directions are open to a failure mode in
    # series, or to a part of a quantile's tail, that no run has met.
    series_search: bool = _rule(True, off=False)
    # Failed runs must do the same for a mode in parallel.
    parallel_search: bool = _rule(True, off=False)
    # Any value of an interval can set a bound of a failure probability. So the runs must leave no
    # wide gap along one.
    range_search: bool = _rule(True, off=False)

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
