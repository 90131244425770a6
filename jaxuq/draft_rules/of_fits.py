"""The rules that widen a model's posterior while it is fitted."""

from dataclasses import dataclass

from jaxuq.draft_rules import _rule


@dataclass(frozen=True)
class OfFits:
    """A section of `IntervalRules`."""

    # The likelihood's process variance is too small if the kernel is wrong. So a candidate's
    # variance grows by the mean of error² / variance over the runs left out, if that is above one.
    cross_validation_widening: bool = _rule(True, off=False)
    # On a plan with few levels, a run left out still has neighbours at its own level. So whole
    # levels are left out too, and the worst of these cross-validations counts.
    leave_levels_out: bool = _rule(True, off=False)
    # Runs that helped to choose a trend's terms or a form's directions are predicted too well even
    # when left out. So the variance grows by an estimate of that selection bias.
    selection_widening: bool = _rule(True, off=False)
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
