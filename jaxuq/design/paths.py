"""The mean lifetime and the expected worst-case loss, as functions of the design."""

import abc
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuq.design.quantity import (
    Linearised,
    Quantity,
    Responses,
    Sampling,
    Sites,
    Term,
    normal_sample,
)
from jaxuq.design.space import DesignSpace
from jaxuq.inputs.paths import Layout
from jaxuq.integrals.critical import FirstFailure, PathRule, WorstLoss
from jaxuq.scoring.pairs import Pairs, locate

# Paths of the fixed sample. It only has to locate the optimum, where a larger one corrects it.
_PATHS = 128


class SiteLayout(Layout):
    """A sample is a point of the inputs with the random ones filled in, and then the terms ξ."""

    def split(self, u: Float[np.ndarray, "n dim"]) -> tuple[np.ndarray, np.ndarray]:
        return u[:, : len(self.inputs)], u[:, len(self.inputs) :]


@lru_cache(maxsize=8)
def site_layout(space: DesignSpace, time: str | None) -> SiteLayout:
    layout = Layout.of(space.inputs_at(space.sites(space.low, space.scenarios)[0]), time)
    return SiteLayout(*(getattr(layout, field.name) for field in fields(layout)))


def paths_at(
    space: DesignSpace, layout: SiteLayout, sites: Sites, count: int, seed: int
) -> Float[np.ndarray, "s*count d+terms"]:
    """The same `count` samples at each site, one site after another."""
    dim = len(space.uncertain) + layout.modes.shape[-1]
    u, terms = np.hsplit(
        np.resize(normal_sample(count, dim, seed), (count, dim)), [len(space.uncertain)]
    )
    x = space.made(sites[:, None], u).reshape(-1, sites.shape[1])
    return np.hstack([x, np.tile(terms, (len(sites), 1))])


class PathMean(Quantity):
    """The mean over paths of what a `PathRule` reads from each."""

    time: str | None = None

    @abc.abstractmethod
    def rule(self, layout: Layout) -> PathRule: ...

    def check(self, space: DesignSpace) -> None:
        self.rule(site_layout(space, self.time))

    def aim(self, space: DesignSpace, responses: Responses, sites: Sites, effort: float) -> Any:
        if not all(responses[k].model.has_closed_form for k in self.outputs):
            raise ValueError("A lifetime or a loss needs a model with no transform or pieces.")
        layout = site_layout(space, self.time)
        pairs = [Pairs(responses[k].model.on_host(), layout, _PATHS) for k in self.outputs]
        return pairs, self.rule(layout)

    def linearise(
        self, space: DesignSpace, responses: Responses, sites: Sites, sampling: Sampling
    ) -> Linearised:
        pairs, rule = sampling.aim
        layout = site_layout(space, self.time)
        shape = len(sites), int(sampling.effort * _PATHS)
        rows = paths_at(space, layout, sites, shape[1], sampling.seed)
        critical = locate(pairs, rule, rows)
        points = dict(zip(self.outputs, critical.points(layout, rows), strict=True))
        mean = np.column_stack([responses[k].values(x) for k, x in points.items()])
        values, slopes, _ = rule.read(critical, mean, 0 * mean)
        terms = [
            Term(k, x.reshape(*shape, -1), slope.reshape(shape)[:, None] / shape[1])
            for (k, x), slope in zip(points.items(), slopes.T, strict=True)
        ]
        return Linearised(values.reshape(shape).mean(axis=1, keepdims=True), terms)


@dataclass(frozen=True)
class MeanLifetime(PathMean):
    outputs: tuple[int, ...]
    system: str
    time: str | None = None

    def check(self, space: DesignSpace) -> None:
        Layout.in_time(space.inputs, self.time)

    def rule(self, layout: Layout) -> FirstFailure:
        return FirstFailure(layout.times, self.system)


@dataclass(frozen=True)
class ExpectedLoss(PathMean):
    outputs: tuple[int, ...]
    kinds: tuple[str, ...]
    targets: tuple[Any, ...]
    weights: tuple[Any, ...]

    def rule(self, layout: Layout) -> WorstLoss:
        rule = WorstLoss.of(self.kinds, self.targets, self.weights, layout.grid)
        rule.require_outputs(len(self.outputs))
        return rule
