"""Parametric p-boxes: random inputs whose distribution has a parameter that is only partly known.

Such an input is one of a family of distributions, and nobody knows which. So an answer is bounded
over the parameters' ranges, as it is over an interval (Schöbi and Sudret, 2017). A parameter is
named after its input, as in "load.mean".
"""

from collections.abc import Mapping
from itertools import product
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy.special import ndtr

from jaxuq.checks import Numbers, host_error, is_concrete, is_transforming
from jaxuq.distributions import families
from jaxuq.distributions.columns import TABLE_SCORES, quantile_table
from jaxuq.distributions.parameters import PartlyKnown, Scalar, as_number
from jaxuq.distributions.quantile_maps import FromQuantiles
from jaxuq.inputs.ranges import Fuzzy, Interval, NonRandomInput
from jaxuq.numerics.compiling import compiled

# The families whose parameters only shift and scale them, which leaves a correlation as it is.
_OF_ONE_SHAPE = ("normal", "uniform", "gumbel")


class PBox(NonRandomInput):
    """`family` is a constructor's name, and the two dictionaries hold its arguments."""

    label: ClassVar[str] = "a p-box"
    remedy: ClassVar[str] = ", or use goals.FailureBounds or goals.MomentBounds"
    family: str = eqx.field(static=True)
    ranges: dict[str, Interval | Fuzzy]
    known: dict[str, Scalar]

    @classmethod
    def read(cls, given: PartlyKnown) -> "PBox":
        """Raises `ValueError` unless every corner of the ranges makes a distribution."""
        if not is_concrete(given):
            raise host_error("A p-box", "one of its distributions")
        # Sorted, as JAX sorts a dictionary.
        arguments = dict(sorted(given.arguments.items()))
        ranges = {k: v for k, v in arguments.items() if isinstance(v, Interval | Fuzzy)}
        known = {k: as_number(v, k) for k, v in arguments.items() if k not in ranges}
        pbox = cls(given.family, ranges, known)
        for corner in pbox.corners():
            law = getattr(families, pbox.family).__wrapped__
            try:
                law(**pbox._arguments(corner))
            except ValueError as error:
                raise ValueError(f"{pbox.family}, at an end of its ranges: {error}") from None
        if "cov" in arguments and "mean" in ranges and np.prod(ranges["mean"].cut(0)) < 0:
            raise ValueError(f"{pbox.family}: cov cannot describe a mean of zero; give std")
        return pbox

    @property
    def has_one_shape(self) -> bool:
        return self.family in _OF_ONE_SHAPE

    def corners(self) -> Float[np.ndarray, "corners p"]:
        return np.array(list(product(*(each.cut(0) for each in self.ranges.values()))))

    def law(self, values: Float[Numbers, " p"]) -> dist.Distribution:
        """The member that has these values of its parameters, in the order of `ranges`."""
        return getattr(families, self.family)(**self._arguments(values))

    def quantiles(self, values: Float[np.ndarray, " p"]) -> Float[np.ndarray, " scores"]:
        """That member's, at `TABLE_SCORES`. A search asks for hundreds, so this is compiled."""
        return np.asarray(_quantiles(self, values))

    def cover(self) -> dist.Distribution:
        """Its quantiles go evenly from the least of any corner's to the greatest.

        So it spreads over the range of a mean as an interval does, and has the family's tails.
        """
        if is_transforming():
            raise host_error("A p-box", "one of its distributions, or Inputs made beforehand")
        tables = np.array(list(map(self.quantiles, self.corners())))
        least = tables.min(axis=0)
        blend = least + ndtr(TABLE_SCORES) * (tables.max(axis=0) - least)
        return FromQuantiles(TABLE_SCORES, np.maximum.accumulate(blend))

    def summary(self) -> tuple[str, str]:
        """Its kind and its parameters, in words."""
        ranges = [f"{name} {each.summary()[1]}" for name, each in self.ranges.items()]
        known = [f"{name} {value:.6g}" for name, value in self.known.items()]
        return f"p-box, {self.family.replace('_', ' ')}", "; ".join(ranges + known)

    def _arguments(self, values: Float[Numbers, " p"]) -> dict[str, Any]:
        return self.known | dict(zip(self.ranges, values, strict=True))


@compiled
def _quantiles(pbox: PBox, values: Float[Array, " p"]) -> Float[Array, " scores"]:
    return quantile_table([pbox.law(values)])[:, 0]


def as_pbox(entry: Any) -> Any:
    """What a constructor returned for a range becomes a `PBox`. Any other entry stays."""
    return PBox.read(entry) if isinstance(entry, PartlyKnown) else entry


def ranges_in(entries: Mapping[str, Any]) -> dict[str, Interval | Fuzzy]:
    """All that is only partly known: the intervals and fuzzy numbers, and then the parameters."""
    found = {name: each for name, each in entries.items() if isinstance(each, Interval | Fuzzy)}
    for name, entry in entries.items():
        for parameter, each in entry.ranges.items() if isinstance(entry, PBox) else ():
            if (joined := f"{name}.{parameter}") in entries:
                raise ValueError(
                    f"Input {joined!r} has the name of a p-box's parameter. Rename it."
                )
            found[joined] = each
    return found


def members_at(entries: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The distribution of each p-box, for `values` of the parameters that `ranges_in` names."""
    return {
        name: entry.law([values[f"{name}.{parameter}"] for parameter in entry.ranges])
        for name, entry in entries.items()
        if isinstance(entry, PBox)
    }
