"""The base classes of learning criteria, which are also called acquisition functions.

Each class promises more than the one before. A `Criterion` may use the whole model. A
`PredictionCriterion` needs only a point's mean and variance. A `PrunableCriterion` also lets
`uq.select` rule points out by bounds on those two.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxuq.gp.output import Prediction
from jaxuq.model.model import Model

Scores = Float[Array, "m *k"]


class Criterion(eqx.Module):
    """Rates candidates. A pytree, so changing one of its numbers compiles nothing."""

    @property
    def larger_is_better(self) -> bool:
        return True

    def bind(self, model: Model) -> "Criterion":
        """Do the work that depends on the model but not on the candidates."""
        return self

    @abc.abstractmethod
    def at(self, model: Model, x: Float[Array, "m d"]) -> Scores:
        """The scores of a chunk of points, after `bind`."""


class PredictionCriterion(Criterion):
    """A function of each point's predicted mean and variance alone."""

    @abc.abstractmethod
    def __call__(self, prediction: Prediction) -> Scores:
        """The score of each predicted point."""

    def at(self, model: Model, x: Float[Array, "m d"]) -> Scores:
        return self(model.mixture.predict(x))


class PrunableCriterion(PredictionCriterion):
    """A criterion that never gets worse as the variance grows, so that it can be bounded."""

    @abc.abstractmethod
    def best_mean(self, low: Scores, high: Scores) -> Scores:
        """The mean within [low, high] that would score best."""


class Custom(PredictionCriterion):
    """Your own JAX function of a `Prediction`. A bare function stands for `Custom(function)`.

    It must treat each point on its own, since a pool is scored in chunks. Each new function
    object compiles anew, so define it once.

    Args:
        function: maps a `Prediction` of m points to m scores.
        maximise: whether larger scores are better.

    Example:
        >>> lower_bound = uq.criteria.Custom(lambda p: p.mean - 2 * p.std, maximise=False)
        >>> print(lower_bound(uq.Prediction(jnp.array([5.0]), jnp.array([4.0]))))
        [1.]
    """

    function: Callable[[Prediction], Scores] = eqx.field(static=True)
    maximise: bool = eqx.field(static=True, default=True)

    @property
    def larger_is_better(self) -> bool:
        return self.maximise

    def __call__(self, prediction: Prediction) -> Scores:
        scores = self.function(prediction)
        if getattr(scores, "shape", ())[:1] != prediction.mean.shape[:1]:
            raise ValueError("A criterion must return an array with one score per point.")
        return scores


def as_criterion(criterion: Any) -> Criterion:
    """Read the argument `criterion`, which may be a bare function of a `Prediction`."""
    if isinstance(criterion, Criterion):
        return criterion
    if not callable(criterion) or isinstance(criterion, type):
        raise TypeError(
            "criterion must be an instance, such as uq.criteria.U(), or a function of the "
            f"prediction; got {criterion!r}."
        )
    return Custom(criterion)
