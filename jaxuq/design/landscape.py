"""The costs of designs on a model, and their gradients."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.design.costs import Costs, Entry
from jaxuq.design.space import DesignSpace
from jaxuq.inputs.parametric import Nominals, Point
from jaxuq.model.model import Model
from jaxuq.quantities.linearisation import Response, Responses, Sampling, Term, gradients_of


class Evaluation(NamedTuple):
    """The quantities' `values` and the `costs` at some nominal points. See `CostValues`.

    Attributes:
        terms: the linearisation of the values, each with the place of those that it is about.
    """

    nominals: Nominals
    values: Float[np.ndarray, "s q"]
    costs: Float[np.ndarray, "s f"]
    slopes: Float[np.ndarray, "s f q"]
    direct: Float[np.ndarray, "s f v"]
    terms: list[tuple[slice, Term]]


class Landscape:
    """Evaluates the costs and their gradients at nominal points, on one model.

    The quantities come from small fixed samples, which `match` corrects about one design.
    """

    def __init__(self, space: DesignSpace, model: Model, costs: Costs) -> None:
        self.space = space
        self.costs = costs
        self.responses = [Response(output) for output in model.outputs()]
        # For each scenario that was matched, a gain and an offset for each value.
        self._corrections: dict[bytes, Float[np.ndarray, "2 q"]] = {}

    def responses_of(self, entry: Entry) -> Responses:
        return [self.responses[output] for output in entry.outputs]

    def aim(self, nominals: Nominals, effort: float) -> list[Any]:
        """What places each quantity's sample at these nominal points."""
        return [
            entry.quantity.aim(self.space, self.responses_of(entry), nominals, effort)
            for entry in self.costs.entries
        ]

    def evaluate(
        self, nominals: Nominals, effort: float, aims: list[Any] | None = None
    ) -> Evaluation:
        """`aims` may be those of other nominal points nearby, one for each of these."""
        values = np.ones((len(nominals), self.costs.size))
        terms = []
        for entry, aim in zip(self.costs.entries, aims or self.aim(nominals, effort), strict=True):
            quantity, outputs, place = entry
            found = quantity.linearise(
                self.space, self.responses_of(entry), nominals, Sampling(effort, aim)
            )
            values[:, place] = found.values
            terms += [(place, term._replace(output=outputs[term.output])) for term in found.terms]
        if self._corrections:
            first = next(iter(self._corrections.values()))
            rows = [self._corrections.get(self._key(nominal), first) for nominal in nominals]
            gain, offset = np.stack(rows, axis=1)
            values = gain * values + offset
            terms = [
                (place, term._replace(weights=term.weights * gain[:, place, None]))
                for place, term in terms
            ]
        return Evaluation(
            nominals, values, *self.costs.at(values, nominals[:, self.space.columns]), terms
        )

    def gradients(self, evaluation: Evaluation, columns: list[int]) -> Float[np.ndarray, "s f c"]:
        """The costs' gradients in some `columns`: the design variables', or the ranges'."""
        space = self.space
        nominals = evaluation.nominals
        direct = np.zeros((*evaluation.costs.shape, nominals.shape[1]))
        direct[..., space.columns] = evaluation.direct
        gradients = direct[..., columns]
        for place, term in evaluation.terms:
            of_values = gradients_of(term, self.responses[term.output], space, nominals, columns)
            gradients += evaluation.slopes[..., place] @ of_values
        return gradients

    def match(self, nominals: Nominals, wanted: Mapping[int, Float[np.ndarray, " q"]]) -> None:
        """From now on give the `wanted` values at those of the nominal points."""
        self._corrections = {}
        sampled = self.evaluate(nominals, 1.0).values
        # A variance is scaled down but shifted up, so that it stays positive and bounded.
        is_variance = self.costs.is_variance
        for row, values in wanted.items():
            ratio = np.divide(values, sampled[row], out=np.ones(len(values)), where=is_variance)
            gain = ratio.clip(1e-6, 1)
            offset = values - gain * sampled[row]
            offset = np.where(is_variance, np.maximum(offset, 0), offset)
            self._corrections[self._key(nominals[row])] = np.stack([gain, offset])

    def _key(self, nominal: Point) -> bytes:
        return nominal[self.space.imprecise].tobytes()
