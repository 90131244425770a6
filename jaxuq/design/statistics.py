"""What an objective or a constraint can ask of a design."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxuq.checks import as_count, is_concrete, require_choice
from jaxuq.quantities.failure import ProbabilityOfFailure
from jaxuq.quantities.lifetime import MeanLifetime
from jaxuq.quantities.moments import MeanAndVariance
from jaxuq.quantities.quality_loss import ExpectedLoss
from jaxuq.quantities.quantity import Quantity
from jaxuq.quantities.tails import Quantiles
from jaxuq.reliability.critical_points import Kinds, Profiles, read_characteristics
from jaxuq.reliability.tail_region import read_levels

Outputs = int | Sequence[int] | None


class SystemReliability(NamedTuple):
    """The reliability of several outputs in series, which `DesignMoments.series` returns."""

    reliability_index: Float[Array, ""]
    failure_probability: Float[Array, ""]


class DesignMoments:
    """What an objective or a constraint is given. Only what they use is worked out.

    All is over the random inputs and the tolerances. The properties are scalars, or arrays of k for
    several outputs. `design` has the nominal value of each design variable, by name.
    """

    def __init__(
        self,
        read: Callable[[Quantity[Any], tuple[int, ...]], Array],
        design: dict[str, Array],
        output_count: int,
    ) -> None:
        self.design = design
        self._read = read
        self._output_count = output_count

    @property
    def mean(self) -> Float[Array, "*k"]:
        """Of each output. With grids it is also over their points, as is the variance."""
        return self.of(MeanAndVariance())[..., 0]

    @property
    def variance(self) -> Float[Array, "*k"]:
        """Of each output."""
        return self.of(MeanAndVariance())[..., 1]

    @property
    def std(self) -> Float[Array, "*k"]:
        """The root of `variance`."""
        return jnp.sqrt(self.variance)

    @property
    def reliability_index(self) -> Float[Array, "*k"]:
        """−Φ⁻¹(pf) of each output. It is finite and has a gradient at any design."""
        return jnp.stack(
            [self.of(ProbabilityOfFailure(), k) for k in range(self._output_count)]
        ).squeeze()

    @property
    def failure_probability(self) -> Float[Array, "*k"]:
        """pf, the probability that each output is at or below zero."""
        return ndtr(-self.reliability_index)

    def series(self, outputs: Outputs = None) -> SystemReliability:
        """The series system that fails if any of some outputs does.

        Args:
            outputs: their positions, from 0; by default all.

        Returns:
            Its `reliability_index` and `failure_probability`.
        """
        index = self.of(ProbabilityOfFailure(), outputs)
        return SystemReliability(index, ndtr(-index))

    def quantile(self, level: float) -> Float[Array, "*k"]:
        """The value that each output stays below with the probability `level`.

        Args:
            level: a plain number, as in `goals.Quantile`.

        Returns:
            One number, or k.
        """
        return self._tails(level)[..., 0]

    def tail_mean(self, level: float) -> Float[Array, "*k"]:
        """The mean of each output beyond that quantile (CVaR).

        Args:
            level: as in `quantile`.

        Returns:
            One number, or k.
        """
        return self._tails(level)[..., 1]

    def lifetime(
        self, outputs: Outputs = None, *, system: str = "series", time: str | None = None
    ) -> Float[Array, ""]:
        """The mean time to failure. What outlives the grid counts as failing at its end.

        Args:
            outputs: the positions of the failure modes, from 0; by default all.
            system, time: as in `goals.Lifetime`.

        Returns:
            One number.
        """
        require_choice(system, ("series", "parallel"), "system")
        return self.of(MeanLifetime(system, time), outputs)

    def quality_loss(
        self,
        outputs: Outputs = None,
        *,
        kind: Kinds = "nominal",
        target: Profiles = None,
        weight: Profiles = 1.0,
    ) -> Float[Array, ""]:
        """The expected worst-case loss over the grids.

        Args:
            outputs: the positions of the characteristics, from 0; by default all.
            kind, target, weight: as in `goals.QualityLoss`. They cannot depend on the design.

        Returns:
            One number.
        """
        kinds, targets, weights = map(tuple, read_characteristics(kind, target, weight))
        if not is_concrete(targets, weights):
            raise TypeError("target and weight must be plain numbers, or functions of the grids.")
        return self.of(ExpectedLoss(kinds, targets, weights), outputs)

    def of(self, quantity: Quantity[Any], outputs: Outputs = None) -> Float[Array, "*k"]:
        """Internal: any quantity, of some outputs or by default of all.

        There is an axis for the outputs if each of several has its own answer, and then one for
        the quantity's numbers if it has several.
        """
        chosen = self._chosen(outputs)
        groups = [chosen] if quantity.joins_outputs else [(output,) for output in chosen]
        values = jnp.stack([self._read(quantity, group) for group in groups])
        return values.squeeze()

    def _tails(self, level: float) -> Float[Array, "*k 2"]:
        if (levels := read_levels(level)).ndim:
            raise ValueError(f"level must be one number; got {level!r}.")
        return self.of(Quantiles(float(levels)))

    def _chosen(self, outputs: Outputs) -> tuple[int, ...]:
        """Check a user's `outputs`, and list their positions."""
        given = range(self._output_count) if outputs is None else outputs
        listed: Any = given if hasattr(given, "__len__") else [given]
        chosen = tuple(as_count(k, "Each of outputs", 0, self._output_count - 1) for k in listed)
        if not chosen or len(set(chosen)) < len(chosen):
            raise ValueError(f"outputs must list one or more, each once; got {outputs!r}.")
        return chosen
