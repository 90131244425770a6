"""The rules of models."""

from dataclasses import dataclass

from jaxuq.draft_rules import _rule


@dataclass(frozen=True)
class OfModels:
    """A section of `IntervalRules`."""

    # --- The quantile of a model's errors: `Model.coverage_factor`.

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

    # --- The intervals of the mean and the variance: `integrals/intervals.py`.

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
    # Where one point holds much of a quadrature sum, the rule has only begun to find a peak. The
    # sum is then off by at least so many times its largest term.
    largest_terms: float = _rule(5.0, off=0.0)

    # --- The intervals of Sobol indices and Shapley effects.

    # The variance that the predictor does not explain could belong to any input, so this multiple
    # of its share is added to each half-width.
    unexplained_share: float = _rule(1.0, off=0.0)
    # A wrong sign spoils a pair of points at either end. So the half-width of an effect on failure
    # has this multiple of the share of points that the model may misclassify.
    misclassified_share: float = _rule(2.0, off=0.0)
