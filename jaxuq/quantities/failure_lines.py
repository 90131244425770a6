"""The reliability index as a function of the design, by line sampling in several directions.

Unlike those of `reliability/lines.py`, these lines are laid on the host, where their number can
follow the failure regions that are found. Each failure region gets parallel lines along its own
direction. The space is split into cells, one for each direction, and a line counts only within its
cell. So the sum is unbiased whatever the directions are, and counts no overlap twice.

A line that meets no limit state goes on past its end with the output's overall slope. The index is
then finite, and has a gradient, however deep a design lies on either side.

Discrete inputs are summed: each of their strata has its own lines. The index
may then be flat between the designs at which one starts to fail. Its gradient there is a guide.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp

from jaxuq.inputs.parametric import FULL_STRATA, Nominals, ParametricInputs
from jaxuq.quantities.failure_directions import Planes, distinct, find_planes
from jaxuq.quantities.linearisation import (
    Linearisation,
    Response,
    Responses,
    Sampling,
    Term,
    normal_sample,
)
from jaxuq.reliability.lines import REACH

Values = Float[np.ndarray, " r"]
# For each direction. They only have to locate the optimum, where more lines correct them.
_LINES = 32
# The same in each of many strata.
_LEAST_LINES = 8
# Nodes on each line, with one at its middle. A band of failure that is narrower may be missed.
_NODES = 21
# The same with less than full effort.
_ROUGH_NODES = 11
# Half the width of the difference that refines a root and gives its slope.
_HALF_STEP = 0.02
# A line that grazes the limit state gets this slope at least, as a fraction of the overall one.
_LEAST_SLOPE = 0.02
# An output that the scatter does not move is given this slope, as a fraction of its range.
_FLATTEST = 1e-6
# With less effort than this, as for a first look at many designs, only one region is sought.
_EFFORT_TO_SCAN = 0.2
# The weights sum to about one. Far more comes of a sliver of failure, and would mislead a search.
_MOST_WEIGHT = 20.0
# With strata, the index is given a slope of at least one unit over the output's whole range.
_LEAST_RATE = 1.0
# Past this index the strata's derivatives sum to one, which the squares' round-off would hide.
_DEEP_INDEX = 1e3


class LinesAim(NamedTuple):
    """Holds what `aim_lines` found: the planes, and each output's slope at each case."""

    planes: Planes
    slopes: Float[np.ndarray, "s outputs"]


@dataclass(frozen=True)
class _Cases:
    """Every nominal point in every stratum, with the strata running fastest."""

    space: ParametricInputs
    nominals: Nominals

    def __len__(self) -> int:
        return len(self.nominals) * len(self.space.strata)

    @property
    def dim(self) -> int:
        """If every input is summed, the lines run along a variable that moves nothing."""
        return max(len(self.space.strata.sampled), 1)

    def made(
        self, case: Int[np.ndarray, "..."], u: Float[np.ndarray, "... n"]
    ) -> Float[np.ndarray, "... d"]:
        """Return the inputs of these cases, where the sampled ones have the normal scores `u`."""
        strata = self.space.strata
        nominal, stratum = np.divmod(case, len(strata))
        scores = strata.joined(strata.scores[stratum], u[..., : len(strata.sampled)])
        return self.space.made(self.nominals[nominal], scores)


class _CellLines(NamedTuple):
    """Holds lines u = foot + t × direction. A line's cell holds all t above `low`."""

    case: Int[np.ndarray, " r"]
    foot: Float[np.ndarray, "r n"]
    direction: Float[np.ndarray, "r n"]
    low: Values

    def take(self, rows: np.ndarray) -> "_CellLines":
        return _CellLines(*(part[rows] for part in self))

    def at(self, t: Float[np.ndarray, "r m"]) -> Float[np.ndarray, "r m n"]:
        return self.foot[:, None] + t[..., None] * self.direction[:, None]


def aim_lines(
    space: ParametricInputs, responses: Responses, nominals: Nominals, effort: float
) -> LinesAim:
    """The planes that stand for each case's failure regions, and each output's slope there."""
    found = []
    slopes = []
    cases = _Cases(space, nominals)
    for response in responses:
        g = partial(_output_at, cases, response)
        planes, slope = find_planes(g, len(cases), cases.dim, effort >= _EFFORT_TO_SCAN)
        found.append(planes)
        slopes.append(np.maximum(slope, _FLATTEST * response.scale))
    planes = Planes(*map(np.concatenate, zip(*found, strict=True)))
    return LinesAim(distinct(planes), np.column_stack(slopes))


def index_by_lines(
    space: ParametricInputs, responses: Responses, nominals: Nominals, sampling: Sampling
) -> Linearisation:
    """β = −Φ⁻¹(pf), where pf is the probability that any of the outputs is at or below zero."""
    index, terms = _of_cases(_Cases(space, nominals), responses, sampling)
    weights = space.strata.weights
    if len(weights) == 1:
        return Linearisation(index, terms)
    indices = index.reshape(len(nominals), -1)
    index, shares = _over_strata(indices, weights)
    rates = sum(term.weights.sum(axis=2) * responses[term.output].scale for term in terms)
    shares = _off_the_plateau(shares, indices, np.reshape(rates, indices.shape), weights)
    return Linearisation(index, [_gathered(term, shares) for term in terms])


def _of_cases(cases: _Cases, responses: Responses, sampling: Sampling) -> Linearisation:
    """The index of each case. Roots are bracketed between nodes, and refined by Newton's steps."""
    planes, slopes = sampling.aim
    count = cases.space.strata.share(int(sampling.effort * _LINES), FULL_STRATA, _LEAST_LINES)
    along = np.linspace(-REACH, REACH, _NODES if sampling.effort >= 1 else _ROUGH_NODES)
    lines = _lay_lines(planes, normal_sample(count, cases.dim, sampling.seed))

    def margins(lines: _CellLines, t: Float[np.ndarray, "r m"]) -> Float[np.ndarray, "r m k"]:
        """Each output over its slope, which is about the distance to its limit state."""
        x = cases.made(lines.case[:, None], lines.at(t))
        values = np.dstack([response.values(x) for response in responses])
        return values / slopes[lines.case, None]

    at_nodes = margins(lines, along[None])
    g = at_nodes.min(axis=2)
    fails = g <= 0
    row, node = np.nonzero(fails[:, :-1] != fails[:, 1:])
    crossed = lines.take(row)
    t = along[node] + np.diff(along)[node] * g[row, node] / (g[row, node] - g[row, node + 1])
    steepness = np.empty(0)
    mode = np.empty(0, int)
    for _ in range(2 * bool(len(row))):  # Newton's steps, kept between the two nodes.
        beside = margins(crossed, t[:, None] + _HALF_STEP * np.array([-1, 1]))
        mode = beside.sum(axis=1).argmin(axis=1)
        before, after = beside.min(axis=2).T
        sign = np.where(fails[row, node], 1, -1)
        steepness = np.maximum(sign * (after - before) / (2 * _HALF_STEP), _LEAST_SLOPE)
        t = np.clip(t - sign * (before + after) / 2 / steepness, along[node], along[node + 1])

    # The other lines are continued from their node that is nearest to the limit state.
    (rest,) = np.nonzero(fails.all(axis=1) | ~fails.any(axis=1))
    nearest = np.abs(g[rest]).argmin(axis=1)
    beyond = REACH + np.abs(g[rest, nearest])
    masses = _masses(lines, fails, row, node, t)
    logs = np.log(masses, where=masses > 0, out=np.full_like(masses, -np.inf))
    np.logaddexp.at(logs, (lines.case[rest], 1 * fails[rest, 0]), log_ndtr(-beyond))
    rarer = logs.argmin(axis=1)
    log_rarer = np.minimum(logs.min(axis=1) - np.log(count), np.log(0.5))
    index = (2 * rarer - 1) * ndtri_exp(np.nan_to_num(log_rarer, neginf=log_ndtr(-REACH)))

    counts = np.append(crossed.low < t, fails[rest, 0] == rarer[lines.case[rest]])
    roots = lines.take(np.append(row, rest)[counts])
    # dβ = −dpf / φ(β), and each root moves by δg over the steepness.
    exponent = (index[roots.case] ** 2 - np.append(t, beyond)[counts] ** 2) / 2
    weights = np.exp(np.minimum(exponent, 50)) / count
    weights /= np.append(steepness, np.ones(len(rest)))[counts]
    total = np.bincount(roots.case, weights, len(cases))
    weights /= np.maximum(total / _MOST_WEIGHT, 1)[roots.case]
    mode = np.append(mode, at_nodes[rest, nearest].argmin(axis=1))[counts]
    u = roots.at(np.append(t, along[nearest])[counts, None])[:, 0]
    x = cases.made(roots.case, u)
    weights /= slopes[roots.case, mode]
    centres = cases.made(np.arange(len(cases)), np.zeros(cases.dim))
    terms = [
        Term(output, *_by_case(centres, roots.case, x, weights, mode == output, 2 * count))
        for output in range(len(responses))
    ]
    return Linearisation(index[:, None], terms)


def _output_at(
    cases: _Cases, response: Response, case: np.ndarray, u: np.ndarray
) -> Float[np.ndarray, "r m"]:
    return response.values(cases.made(case[:, None], u))


def _over_strata(
    indices: Float[np.ndarray, "s c"], weights: Float[np.ndarray, " c"]
) -> tuple[Float[np.ndarray, "s 1"], Float[np.ndarray, "s c"]]:
    """The index of pf = Σ wᵢ Φ(−βᵢ), and its derivative in each βᵢ."""
    log_weights = np.log(weights, where=weights > 0, out=np.full_like(weights, -np.inf))
    failed, safe = (
        logsumexp(log_weights + log_ndtr(side * indices), axis=1, keepdims=True) for side in (-1, 1)
    )
    index = np.where(failed < safe, -1, 1) * ndtri_exp(np.minimum(failed, safe))
    logs = log_weights + (index**2 - indices**2) / 2
    is_deep = np.abs(index) > _DEEP_INDEX
    return index, np.exp(logs - is_deep * logsumexp(logs, axis=1, keepdims=True))


def _off_the_plateau(
    shares: Float[np.ndarray, "s c"],
    indices: Float[np.ndarray, "s c"],
    rates: Float[np.ndarray, "s c"],
    weights: Float[np.ndarray, " c"],
) -> Float[np.ndarray, "s c"]:
    """Where each stratum is sure to fail or to hold, the nearest to changing lends a slope.

    `rates` say how much each index changes over the output's range.
    """
    rates = rates + 1e-100
    nearest = np.where(weights > 0, np.abs(indices) / rates, np.inf).argmin(axis=1, keepdims=True)
    lack = np.maximum(_LEAST_RATE - np.sum(shares * rates, axis=1, keepdims=True), 0)
    return shares + (np.arange(len(weights)) == nearest) * lack / rates


def _gathered(term: Term, shares: Float[np.ndarray, "s c"]) -> Term:
    """Join the points of each nominal point's strata, each weighted by its stratum's share."""
    x = term.x.reshape(len(shares), -1, term.x.shape[2])
    weights = shares.reshape(-1, 1, 1) * term.weights
    return Term(term.output, x, weights.reshape(len(shares), 1, -1))


def _lay_lines(planes: Planes, sample: Float[np.ndarray, "m n"]) -> _CellLines:
    """A point belongs to the plane that it lies furthest past, so each cell is convex."""
    direction = planes.direction
    feet = sample - (direction @ sample.T)[..., None] * direction[:, None]
    low = np.full(feet.shape[:2], -np.inf)
    is_pair = (planes.case[:, None] == planes.case) & ~np.eye(len(direction), dtype=bool)
    for own, other in zip(*np.nonzero(is_pair), strict=True):
        excess = feet[own] @ direction[other] - planes.distance[other] + planes.distance[own]
        low[own] = np.maximum(low[own], excess / (1 - direction[own] @ direction[other]))
    return _CellLines(
        planes.case.repeat(len(sample)),
        feet.reshape(-1, sample.shape[1]),
        direction.repeat(len(sample), axis=0),
        low.ravel(),
    )


def _masses(
    lines: _CellLines,
    fails: Bool[np.ndarray, "lines nodes"],
    row: np.ndarray,
    node: np.ndarray,
    t: Values,
) -> Float[np.ndarray, "s 2"]:
    """The failed and the safe probability, summed over each case's lines.

    Each root adds or removes the tail beyond it, seen from the middle of its line.
    """
    middle = fails.shape[1] // 2
    low = lines.low[row]
    is_ahead = node >= middle
    tails = np.where(is_ahead, ndtr(-np.maximum(t, low)), np.maximum(ndtr(t) - ndtr(low), 0))
    change = np.bincount(row, np.where(fails[row, node + is_ahead], tails, -tails), len(fails))
    cell = ndtr(-lines.low)
    sides = [cell * fails[:, middle] + change, cell * ~fails[:, middle] - change]
    return np.column_stack([np.bincount(lines.case, side) for side in sides])


def _by_case(
    centres: Nominals,
    case: Int[np.ndarray, " r"],
    x: Float[np.ndarray, "r d"],
    weights: Values,
    is_wanted: Bool[np.ndarray, " r"],
    most: int,
) -> tuple[Float[np.ndarray, "s most d"], Float[np.ndarray, "s 1 most"]]:
    """The roots of most weight at each case, with the weight of the others spread over them."""
    order = np.lexsort((-weights, case))
    order = order[is_wanted[order]]
    rank = np.arange(len(order)) - np.searchsorted(case[order], case[order])
    kept = order[rank < most]
    points = np.tile(centres[:, None], (1, most, 1))
    points[case[kept], rank[rank < most]] = x[kept]
    shares = np.zeros((len(centres), most))
    shares[case[kept], rank[rank < most]] = weights[kept]
    total = np.bincount(case[order], weights[order], len(centres))
    return points, (shares * (total / np.maximum(shares.sum(axis=1), 1e-300))[:, None])[:, None]
