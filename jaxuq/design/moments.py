"""An output's mean and variance as a design search sees them.

The search averages over a fixed sample, and does not call the integrator at each step. For ten
inputs the closed form of one posterior takes dozens of times as long, and a study makes thousands
of steps. The sample's points are needed anyway, for the variance of the answer and the gain of a
run. At the optimum the integrator corrects it.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxuq.design.paths import paths_at, site_layout
from jaxuq.design.quantity import (
    Linearised,
    Quantity,
    Responses,
    Sampling,
    Sites,
    Term,
    normal_sample,
)
from jaxuq.design.space import DesignSpace, Point
from jaxuq.design.strata import FULL_STRATA, strata_of
from jaxuq.estimate import Estimate
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.moments import LEAST_VARIANCE

# Of the fixed sample. It only has to locate the optimum.
_POINTS = 256
# The same in each of many strata.
_LEAST_POINTS = 16


@dataclass(frozen=True)
class MeanAndVariance(Quantity):
    """Of the model's own mean. With grids they are also over the grids' points."""

    outputs: tuple[int]
    size: ClassVar[int] = 2

    def linearise(
        self, space: DesignSpace, responses: Responses, sites: Sites, sampling: Sampling
    ) -> Linearised:
        count = int(sampling.effort * _POINTS)
        if space.has_grids:
            layout = site_layout(space, None)
            points = len(layout.grid)
            index = np.arange(1, 2 * count, 2) * points // (2 * count)
            index = np.random.default_rng(sampling.seed).permutation(index)
            rows = paths_at(space, layout, sites, count, sampling.seed)
            x = layout.points(rows, np.tile(index, len(sites))[:, None])
            x = x.reshape(len(sites), count, -1)
            shares = np.full(count, 1 / count)
        else:
            strata = strata_of(space)
            count = strata.share(count, FULL_STRATA, _LEAST_POINTS)
            u = normal_sample(count, len(strata.sampled), sampling.seed)
            x = space.made(sites[:, None], np.vstack(strata.joined(strata.scores[:, None], u)))
            shares = strata.weights.repeat(len(u)) / len(u)
        y = responses[self.outputs[0]].values(x if space.has_scatter else x[:, :1])
        y = np.broadcast_to(y, x.shape[:2])
        deviations = y - (y @ shares)[:, None]
        values = np.column_stack([y @ shares, np.maximum(deviations**2 @ shares, LEAST_VARIANCE)])
        weights = np.stack([np.ones_like(y), 2 * deviations], axis=1) * shares
        return Linearised(values, [Term(self.outputs[0], x, weights)])

    def refined(self, space: DesignSpace, responses: Responses, site: Point) -> Estimate:
        if space.has_grids:  # A process is not independent of its grid, as the closed form needs.
            return super().refined(space, responses, site)
        model = responses[self.outputs[0]].model
        measure = Measure.read(model, space.inputs_at(site), space.held_at(site))
        measure.require_moments(model)
        values = integrator(model, measure).predictor_moments()
        return Estimate(values, values, values)
