"""The costs of designs on a model, and their gradients."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuq.design.costs import Costs
from jaxuq.design.quantity import Sampling, Sites, Term
from jaxuq.design.response import Response
from jaxuq.design.space import DesignSpace, Point
from jaxuq.model.model import Model

# Of finite differences, as a fraction of a range. A fit's round-off of 1e-8 costs as much as this.
_STEP = 1e-4


class Evaluation(NamedTuple):
    """The quantities' `values` and the `costs` at some sites. See `CostValues`.

    Attributes:
        terms: the linearisation of the values, each with the place of those that it is about.
    """

    sites: Sites
    values: Float[np.ndarray, "s q"]
    costs: Float[np.ndarray, "s f"]
    slopes: Float[np.ndarray, "s f q"]
    direct: Float[np.ndarray, "s f v"]
    terms: list[tuple[slice, Term]]


class Landscape:
    """The quantities come from small fixed samples, which `match` corrects about one design."""

    def __init__(self, space: DesignSpace, model: Model, costs: Costs) -> None:
        self.space = space
        self.costs = costs
        self.responses = [Response(output) for output in model.outputs()]
        # For each scenario that was matched, a gain and an offset for each value.
        self._corrections: dict[bytes, Float[np.ndarray, "2 q"]] = {}

    def aim(self, sites: Sites, effort: float) -> list[Any]:
        quantities = self.costs.quantities
        return [
            quantity.aim(self.space, self.responses, sites, effort) for quantity, _ in quantities
        ]

    def evaluate(self, sites: Sites, effort: float, aims: list[Any] | None = None) -> Evaluation:
        """`aims` may be those of other sites nearby, one for each of these."""
        values = np.ones((len(sites), self.costs.size))
        terms = []
        for (quantity, place), aim in zip(
            self.costs.quantities, aims or self.aim(sites, effort), strict=True
        ):
            found = quantity.linearise(self.space, self.responses, sites, Sampling(effort, aim))
            values[:, place] = found.values
            terms += [(place, term) for term in found.terms]
        if self._corrections:
            first = next(iter(self._corrections.values()))
            rows = [self._corrections.get(self._key(site), first) for site in sites]
            gain, offset = np.stack(rows, axis=1)
            values = gain * values + offset
            terms = [
                (place, term._replace(weights=term.weights * gain[:, place, None]))
                for place, term in terms
            ]
        return Evaluation(
            sites, values, *self.costs.at(values, sites[:, self.space.columns]), terms
        )

    def gradients(self, evaluation: Evaluation, columns: list[int]) -> Float[np.ndarray, "s f c"]:
        """Of the costs, in some columns of the sites: the design variables', or the intervals'.

        The model is differenced, which takes less time than its gradient in all the inputs does,
        and compiles nothing more.
        """
        space = self.space
        sites = evaluation.sites
        direct = np.zeros((*evaluation.costs.shape, sites.shape[1]))
        direct[..., space.columns] = evaluation.direct
        gradients = direct[..., columns]
        steps = _STEP * space.widths(columns)
        moves = np.vstack([0 * sites[0], steps[:, None] * np.eye(sites.shape[1])[columns]])
        for place, (output, x, weights) in evaluation.terms:
            counts = weights.any(axis=1)
            sensitivity = space.sensitivity(sites[:, None], x)[counts]
            y = self.responses[output].values(x[counts][:, None] + moves * sensitivity[:, None])
            at_points = np.zeros((*counts.shape, len(columns)))
            at_points[counts] = (y[:, 1:] - y[:, :1]) / steps
            gradients += evaluation.slopes[..., place] @ weights @ at_points
        return gradients

    def match(self, sites: Sites, wanted: Mapping[int, Float[np.ndarray, " q"]]) -> None:
        """From now on give the `wanted` values at those of the sites."""
        self._corrections = {}
        sampled = self.evaluate(sites, 1.0).values
        # A variance is scaled down but shifted up, so that it stays positive and bounded.
        is_variance = self.costs.is_variance
        for row, values in wanted.items():
            ratio = np.divide(values, sampled[row], out=np.ones(len(values)), where=is_variance)
            gain = ratio.clip(1e-6, 1)
            offset = values - gain * sampled[row]
            offset = np.where(is_variance, np.maximum(offset, 0), offset)
            self._corrections[self._key(sites[row])] = np.stack([gain, offset])

    def _key(self, site: Point) -> bytes:
        return site[self.space.intervals].tobytes()
