"""Where in the ranges of the inputs the failure probability is least and greatest, or may be.

The reliability index is a smooth function of the ranges' values by the lines of `failure_lines.py`,
which also give its gradient. So descents from the best of many probes find an extreme between the
corners too. The lines only have to locate it: an importance sample there gives its value.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxuq.inputs.parametric import ParametricInputs
from jaxuq.interval_rules import rules
from jaxuq.model.model import Model
from jaxuq.numerics.descent import descend
from jaxuq.quantities.extremes import Cuts
from jaxuq.quantities.failure_lines import aim_lines, index_by_lines
from jaxuq.quantities.linearisation import (
    Linearisation,
    Response,
    Responses,
    Sampling,
    gradients_of,
)
from jaxuq.reliability.region import CAUTION

Values = Float[np.ndarray, "s h"]
# Descents for each bound and cut, since the index may have several local extremes.
_STARTS = 3
# Starts, and the extremes that they reach, are one if no range differs by this share of its width.
_APART = 0.2
# The lines err by up to about this much in the probability's logarithm. So a local extreme that
# comes as close to the best is sampled too.
_CLOSE = 0.25
# `descend` stops at a ten-millionth of its scale. This makes that 0.001 of the index.
_INDEX_SCALE = 1e4
# The runs of least and of greatest margin add so many probes each, since a narrow extreme is
# likelier at one of them than at any fixed point.
_RUN_PROBES = 8
# The probes only rank the starts.
_PROBE_EFFORT = 0.5
# Of the two bounds, in their order: the least probability is at the greatest index.
SIGNS = (-1, 1)


class _SystemMargin(Response):
    """A system's margin, with each output moved by `stds` of the model's error."""

    def __init__(self, model: Model, system: str, stds: float) -> None:
        self._host = model.on_host()
        self._join = np.min if system == "series" else np.max
        self._stds = stds
        self.scale = 1.0

    def values(self, x: Float[np.ndarray, "*m d"]) -> Float[np.ndarray, "*m"]:
        mean, std = self._host.margins(x.reshape(-1, x.shape[-1]))
        margins = (mean + self._stds * std) / self._host.scales
        return self._join(margins, axis=1).reshape(x.shape[:-1])


@dataclass(frozen=True)
class BoundSearch:
    """The search on one model. `effort` scales the lines of its descents."""

    space: ParametricInputs
    cuts: Cuts
    model: Model
    system: str
    effort: float

    def places(self) -> Values:
        """For each cut and bound: its best local extremes, and where a model may hide it."""
        cuts = self.cuts
        if not cuts.names:
            return cuts.probes[:1]
        probes = np.unique(np.vstack([cuts.probes, self._at_runs()]), axis=0)
        inside = cuts.contain(probes)
        responses: Responses = [Response(output) for output in self.model.outputs()]
        if self.system != "series" and len(responses) > 1:  # The lines join outputs in series.
            responses = [_SystemMargin(self.model, self.system, 0.0)]
        indices = self._indices(responses, probes, _PROBE_EFFORT).values[:, 0]
        found = []
        for sign in SIGNS:
            order = np.argsort(sign * indices, kind="stable")
            for cut, is_inside in enumerate(inside):
                starts = self._apart(probes[order[is_inside[order]]], cut)[:_STARTS]
                found.append(self._extremes(responses, starts, sign, cut))
            if rules().rival_regions:
                cautious = [_SystemMargin(self.model, self.system, -sign * CAUTION)]
                merit = sign * self._indices(cautious, probes, _PROBE_EFFORT).values[:, 0]
                found.append(probes[np.where(inside, merit, np.inf).argmin(axis=1)])
        return np.unique(np.vstack(found), axis=0)

    def _extremes(self, responses: Responses, starts: Values, sign: int, cut: int) -> Values:
        """The distinct local extremes that come close to the best, from that one on."""

        def signed(values: Values) -> tuple[Float[np.ndarray, " s"], Values]:
            indices, terms = self._indices(responses, values, self.effort)
            at = self.space, self.space.nominals_at(values), self.space.imprecise
            slopes = sum(gradients_of(term, responses[term.output], *at) for term in terms)
            return sign * indices[:, 0], sign * np.asarray(slopes)[:, 0]

        low, high = self.cuts.low[cut], self.cuts.high[cut]
        points, merit = descend(signed, starts, low, high, _INDEX_SCALE)
        # In the tail, log pf changes by about β for each unit of β.
        is_close = (merit - merit.min()) * max(abs(merit.min()), 1) < _CLOSE
        return self._apart(points[np.argsort(merit)[: is_close.sum()]], cut)

    def _indices(self, responses: Responses, values: Values, effort: float) -> Linearisation:
        nominals = self.space.nominals_at(values)
        aim = aim_lines(self.space, responses, nominals, effort)
        return index_by_lines(self.space, responses, nominals, Sampling(effort, aim))

    def _apart(self, ranked: Values, cut: int) -> Values:
        """Each point that lies apart from all that are kept before it."""
        least = _APART * (self.cuts.high[cut] - self.cuts.low[cut])
        kept = ranked[:1]
        for point in ranked[1:]:
            if np.all(np.any(np.abs(point - kept) > least, axis=1)):
                kept = np.vstack([kept, point])
        return kept

    def _at_runs(self) -> Values:
        """Probes whose intervals have the values of the runs with the most extreme margins."""
        cuts = self.cuts
        host = self.model.on_host()
        x = host.run_points()
        order = np.argsort(_SystemMargin(self.model, self.system, 0.0).values(x))
        rows = np.append(order[:_RUN_PROBES], order[-_RUN_PROBES:])
        probes = cuts.probes[: len(rows)].copy()
        probes[:, : len(self.space.intervals)] = x[rows][:, self.space.intervals]
        return probes.clip(cuts.low.min(axis=0), cuts.high.max(axis=0))
