"""Design variables: values that the engineer chooses, made exactly or with a tolerance.

The optimiser sets a variable's *nominal* value. What is *made*, and what the simulator gets, is
that plus a random deviation. So one surrogate over the made values serves every design.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike, Float

from jaxuq.checks import Numbers, array_module
from jaxuq.display import abridged
from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.columns import from_scores
from jaxuq.distributions.discrete import categorical, discrete
from jaxuq.distributions.parameters import Optional, as_bounds, as_positive, constructor, require
from jaxuq.distributions.validation import checked, checked_input
from jaxuq.inputs.ranges import Span

# The surrogate covers the range plus the tolerance out to this normal score, 99.4 % on each side.
_COVERED_SCORE = 2.5


class DesignVariable(Span):
    """An input whose nominal value is to be chosen within [low, high].

    Attributes:
        deviation: the distribution of what is made less the nominal value. None if it is exact.
        relative: whether the deviation is a fraction of the nominal value's size.
        choices: the only values that it may take, for `uq.design_choice`.
    """

    label: ClassVar[str] = "a design variable"
    remedy: ClassVar[str] = ", or use goals.RobustDesign or goals.Minimum"
    deviation: dist.Distribution | None
    relative: bool = eqx.field(static=True)
    choices: Discrete | None = None

    def deviations(self, scores: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The deviation at each normal score, or zeros if there is no tolerance."""
        if self.deviation is None:
            return np.zeros(len(scores))
        return from_scores([self.deviation], scores[:, None])[:, 0]

    def made(self, nominal: Numbers, deviations: Numbers) -> Numbers:
        """What is made of the `nominal` value, for these `deviations`."""
        return nominal + deviations * (abs(nominal) if self.relative else 1)

    def law(self, nominal: float) -> dist.Distribution:
        """The distribution of what is made at this `nominal` value. It needs a tolerance."""
        law: Any = self.deviation
        scale = abs(nominal) if self.relative else 1.0
        if isinstance(law, dist.Normal):
            return dist.Normal(nominal + scale * law.loc, scale * law.scale)
        return dist.TransformedDistribution(law, dist.transforms.AffineTransform(nominal, scale))

    def cover(self) -> dist.Distribution:
        """Uniform over the range and nearly all of its tolerance, or else over the choices."""
        if self.choices is not None:
            return self.choices
        ends = array_module(self).array([self.low, self.high])
        made = self.made(ends, self.deviations(_COVERED_SCORE * np.array([-1.0, 1.0])))
        return dist.Uniform(*made, validate_args=False)

    def summary(self) -> tuple[str, str]:
        kind, extent = super().summary()
        if self.choices is None:
            return kind, extent
        return kind, abridged(self.choices.labels or [f"{v:.6g}" for v in self.choices.values])

    def _details(self) -> str:
        if self.deviation is None:
            return ""
        low, high = self.deviations(np.array([-1.96, 1.96])) * (100 if self.relative else 1)
        return f", 95 % made within {low:+.3g} to {high:+.3g}{' %' * self.relative}"


@constructor
def design_variable(
    low: ArrayLike,
    high: ArrayLike,
    *,
    std: Optional = None,
    cov: Optional = None,
    deviation: dist.Distribution | None = None,
) -> DesignVariable:
    """A value to be chosen. It is made exactly, unless it has a tolerance.

    Give at most one of `std`, `cov` and `deviation`. The simulator gets what is made.

    Args:
        low, high: the range of the nominal value.
        std: the standard deviation of a normal tolerance.
        cov: the same, as a fraction of the nominal value.
        deviation: any distribution of what is made less the nominal value.

    Returns:
        An entry for `uq.Inputs`.

    Example:
        >>> thickness = uq.design_variable(2.0, 5.0, std=0.1)
        >>> print(thickness.low, thickness.high, thickness.deviation.scale)
        2.0 5.0 0.1
    """
    if sum(given is not None for given in (std, cov, deviation)) > 1:
        raise TypeError("Give at most one of std=, cov= and deviation=.")
    lower, upper = as_bounds(low, high)
    require(cov is None or lower * upper > 0, "cov needs bounds on one side of zero")
    if std is not None:
        deviation = dist.Normal(0.0, as_positive(std, "std"))
    if cov is not None:
        deviation = dist.Normal(0.0, as_positive(cov, "cov"))
    law = None if deviation is None else checked(deviation, "deviation")
    return DesignVariable(lower, upper, law, cov is not None)


@constructor
def design_choice(choices: Sequence[float] | Sequence[str]) -> DesignVariable:
    """A design variable that is chosen from a list, and made exactly.

    Args:
        choices: numbers as for `uq.discrete`, or labels as for `uq.categorical`.

    Returns:
        An entry for `uq.Inputs`.

    Example:
        >>> inputs = uq.Inputs({"section": uq.design_choice(["IPE 200", "HEA 160"])})
        >>> inputs.labelled([[0.0]])
        [{'section': 'IPE 200'}]
    """
    require(not isinstance(choices, str) and len(choices) > 1, "choices must list two or more")
    is_text = any(isinstance(choice, str) for choice in choices)
    make: Any = categorical if is_text else discrete
    law: Any = checked_input(make(choices), "choices")
    return DesignVariable(law.values[0], law.values[-1], None, False, law)
