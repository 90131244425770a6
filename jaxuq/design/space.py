"""The designs to choose from, the scenarios to withstand, and what is made of each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float

from jaxuq.distributions.atoms import Discrete, atom_at, atom_score
from jaxuq.distributions.columns import TABLE_SCORES, quantile_table
from jaxuq.inputs.box import Box
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Grid, Interval
from jaxuq.numerics.plans import box_points
from jaxuq.scoring.choices import Choices

Point = Float[np.ndarray, " d"]
# Points of the intervals' box, corners among them, from which the search for the worst case starts.
_SCENARIOS = 64
# A held input is passed to samplers as a normal one, with a std of this fraction of its size.
_HELD_SPREAD = 1e-15
# A run within this fraction of the held inputs' ranges speaks for a site.
_NEAR = 0.05


@dataclass(frozen=True, eq=False)
class DesignSpace:
    """A design is the variables' nominal values. A scenario is the values of the intervals.

    A site is both together: a point of the inputs, with zeros for all the others.
    """

    inputs: Inputs
    low: Float[np.ndarray, " v"]
    high: Float[np.ndarray, " v"]
    scenarios: Float[np.ndarray, "a intervals"]

    @classmethod
    def of(cls, inputs: Inputs, rng: np.random.Generator) -> "DesignSpace":
        require_kinds(inputs, "goals.RobustDesign", DesignVariable, Interval, Grid, Process)
        variables = [inputs.specs[column] for column in inputs.columns(DesignVariable)]
        if not variables:
            raise ValueError("No input is a uq.design_variable, so there is nothing to choose.")
        low, high = np.array([[v.low, v.high] for v in variables]).T
        ends = np.reshape([inputs.specs[c].cut(0) for c in inputs.columns(Interval)], (-1, 2))
        unit = (
            np.unique(box_points(_SCENARIOS, len(ends), rng), axis=0)
            if len(ends)
            else np.empty((1, 0))
        )
        return cls(inputs, low, high, ends[:, 0] + unit * np.diff(ends)[:, 0])

    @cached_property
    def columns(self) -> list[int]:
        return self.inputs.columns(DesignVariable)

    @cached_property
    def intervals(self) -> list[int]:
        return self.inputs.columns(Interval)

    @cached_property
    def toleranced(self) -> list[int]:
        return [c for c in self.columns if self.inputs.specs[c].deviation is not None]

    @cached_property
    def held(self) -> list[int]:
        return sorted({*self.columns, *self.intervals} - {*self.toleranced})

    @cached_property
    def uncertain(self) -> list[int]:
        return self.inputs.columns() + self.toleranced

    @cached_property
    def box(self) -> Box:
        """Of the designs."""
        laws = tuple(self.inputs.distributions[column] for column in self.columns)
        return Box(tuple(self.named(self.low)), self.low, self.high, laws)

    @cached_property
    def choices(self) -> Choices:
        return Choices(self.box)

    @property
    def has_grids(self) -> bool:
        return bool(self.inputs.columns(Grid))

    @property
    def has_scatter(self) -> bool:
        """If not, every point of a sample is the site itself."""
        return bool(self.uncertain) or self.has_grids

    def widths(self, columns: list[int]) -> Float[np.ndarray, " c"]:
        """Of the ranges of some design variables or intervals."""
        return np.array([self.inputs.specs[c].high - self.inputs.specs[c].low for c in columns])

    def named(self, design: Any) -> dict[str, Any]:
        return {self.inputs.names[c]: design[i] for i, c in enumerate(self.columns)}

    def sites(
        self, designs: Float[np.ndarray, "*s v"], scenarios: Float[np.ndarray, "a h"]
    ) -> Float[np.ndarray, "sites d"]:
        """Every design in every scenario, with the scenarios running fastest."""
        designs = np.atleast_2d(designs)
        sites = np.zeros((len(designs), len(scenarios), len(self.inputs)))
        sites[..., self.columns] = designs[:, None]
        sites[..., self.intervals] = scenarios
        return sites.reshape(-1, len(self.inputs))

    def made(
        self, sites: Float[np.ndarray, "... d"], u: Float[np.ndarray, "... uncertain"]
    ) -> Float[np.ndarray, "... d"]:
        """The inputs as manufactured and loaded, from standard normal variables.

        A search asks for thousands of small batches, so the quantiles are read from a table.
        """
        place = (u @ self._copula_root.T - TABLE_SCORES[0]) / (TABLE_SCORES[1] - TABLE_SCORES[0])
        row = place.astype(int).clip(0, len(TABLE_SCORES) - 2)
        columns = np.arange(len(self.uncertain))
        below = self._quantiles[row, columns]
        fraction = (place - row).clip(0, 1)
        scatter = np.zeros((*u.shape[:-1], len(self.inputs)))
        scatter[..., self.uncertain] = below + fraction * (
            self._quantiles[row + 1, columns] - below
        )
        for place, law in self._discrete:  # The table would give values between theirs.
            scatter[..., self.uncertain[place]] = atom_at(*law, u[..., place])
        return sites + scatter * np.where(self._is_relative, np.abs(sites), 1)

    def scores(self, site: Point, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m uncertain"]:
        """The inverse of `made`, as far as its table reaches."""
        scatter = (x - site) / np.where(self._is_relative, np.abs(site), 1)
        columns = zip(scatter.T[self.uncertain], self._quantiles.T, strict=True)
        scores = [np.interp(values, table, TABLE_SCORES) for values, table in columns]
        for place, law in self._discrete:
            scores[place] = atom_score(*law, x[:, self.uncertain[place]])
        return np.linalg.solve(self._copula_root, scores).T

    def about(self, site: Point) -> "Scatter":
        return Scatter(self, site)

    def sensitivity(
        self, sites: Float[np.ndarray, "... d"], x: Float[np.ndarray, "... d"]
    ) -> Float[np.ndarray, "... d"]:
        """The derivative of each input of `made` in its own nominal value."""
        return np.where(self._is_relative, x / np.where(self._is_relative, sites, 1), 1)

    def held_at(self, site: Point) -> dict[str, float]:
        return {self.inputs.names[column]: site[column] for column in self.held}

    def inputs_at(self, site: Point) -> Inputs:
        """With each design variable and interval replaced by its distribution at this site."""
        names = self.inputs.names
        laws = {names[c]: self.inputs.specs[c].law(site[c]) for c in self.toleranced}
        return holding(self.inputs.replace(laws), self.held_at(site))

    @cached_property
    def _discrete(self) -> list[tuple[int, tuple[np.ndarray, np.ndarray]]]:
        """Their places among the uncertain inputs, with their values and probabilities."""
        laws = (self.inputs.distributions[column] for column in self.uncertain)
        return [
            (place, (np.asarray(law.values), np.asarray(law.probabilities)))
            for place, law in enumerate(laws)
            if isinstance(law, Discrete)
        ]

    @cached_property
    def _is_relative(self) -> Bool[np.ndarray, " d"]:
        return np.array([getattr(spec, "relative", False) for spec in self.inputs.specs])

    @cached_property
    def _quantiles(self) -> Float[np.ndarray, "scores uncertain"]:
        """Of the random inputs, and of the tolerances' deviations."""
        laws = [self.inputs.distributions[column] for column in self.inputs.columns()]
        laws += [self.inputs.specs[column].deviation for column in self.toleranced]
        return np.asarray(quantile_table(laws))

    @cached_property
    def _copula_root(self) -> Float[np.ndarray, "uncertain uncertain"]:
        if self.inputs.copula_correlation is None:
            return np.eye(len(self.uncertain))
        correlation = np.asarray(self.inputs.copula_correlation)
        return np.linalg.cholesky(correlation[np.ix_(self.uncertain, self.uncertain)])


@dataclass(frozen=True)
class Scatter:
    """The uncertain inputs alone about one site, with the maps that `Inputs` has."""

    space: DesignSpace
    site: Point
    is_whole: bool = True  # Or else `at_scores` leaves out the inputs that are held.

    def __len__(self) -> int:
        return len(self.space.uncertain)

    @property
    def is_discrete(self) -> Bool[np.ndarray, " uncertain"]:
        return self.space.inputs.is_discrete[self.space.uncertain]

    def at_scores(self, u: Float[np.ndarray, "m uncertain"]) -> Float[np.ndarray, "m d"]:
        x = self.space.made(self.site, u)
        return x if self.is_whole else x[:, self.space.uncertain]

    def to_normal(self, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m uncertain"]:
        return self.space.scores(self.site, x)

    def holds(self, x: Float[np.ndarray, "m d"]) -> Bool[np.ndarray, " m"]:
        """Which points are near enough, in the inputs that are held, to speak for this site."""
        held = self.space.held
        return np.all(np.abs(x - self.site)[:, held] <= _NEAR * self.space.widths(held), axis=1)


def holding(inputs: Inputs, values: dict[str, float]) -> Inputs:
    """With some inputs all but constant, for code that takes random ones only."""
    is_discrete = dict(zip(inputs.names, inputs.is_discrete, strict=True))
    return inputs.replace(
        {
            name: float(v) if is_discrete[name] else dist.Normal(v, _HELD_SPREAD * abs(v) + 1e-100)
            for name, v in values.items()
        }
    )
