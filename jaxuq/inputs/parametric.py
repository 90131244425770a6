"""The inputs' distribution as a function of the design variables and the intervals.

A nominal point gives each design variable its nominal value and each interval a value, and has
zeros for the other inputs. After those come the values of the p-boxes' parameters. About it the
inputs scatter: the random ones by their own laws, and the design variables by their tolerances. A
search compares many nominal points on one sample of standard normal variables, which
`ParametricInputs.made` maps to the inputs about each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int

from jaxuq.distributions.atoms import Discrete, atom_at, atom_score
from jaxuq.distributions.columns import TABLE_SCORES, quantile_table
from jaxuq.distributions.strata import Strata
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.pboxes import PBox
from jaxuq.inputs.ranges import Fuzzy, Grid, Interval

Point = Float[np.ndarray, " nominal"]
Nominals = Float[np.ndarray, "s nominal"]
# A held input is passed to samplers as a normal one, with a std of this fraction of its size.
_HELD_SPREAD = 1e-15
# Each stratum costs time at every step of a search. Inputs that do not fit are sampled with the
# continuous ones, and the importance sample at the optimum corrects them.
_MOST_STRATA = 64
# So many strata each get a whole sample. More share as much among them.
FULL_STRATA = 2
# The quantile tables of p-boxes that are kept, at 8 kB each. A search meets a few hundred.
_MOST_TABLES = 2048


@dataclass(frozen=True, eq=False)
class ParametricInputs:
    """Sorts the columns of `inputs` by their part, and places samples about nominal points."""

    inputs: Inputs

    @cached_property
    def columns(self) -> list[int]:
        """Those of the design variables."""
        return self.inputs.columns(DesignVariable)

    @cached_property
    def intervals(self) -> list[int]:
        """Those of the intervals, and of any fuzzy numbers."""
        return self.inputs.columns(Interval, Fuzzy)

    @cached_property
    def ranges(self) -> dict[int, tuple[str, Interval | Fuzzy]]:
        """`Inputs.ranges` with their names, by their places in a nominal point."""
        named = list(self.inputs.ranges.items())
        after = range(len(self.inputs), len(self.inputs) + len(named) - len(self.intervals))
        return dict(zip([*self.intervals, *after], named, strict=True))

    @cached_property
    def imprecise(self) -> list[int]:
        """The places of the `ranges`."""
        return list(self.ranges)

    @property
    def size(self) -> int:
        """That of a nominal point."""
        return len(self.inputs) + len(self.ranges) - len(self.intervals)

    @cached_property
    def toleranced(self) -> list[int]:
        return [c for c in self.columns if self.inputs.specs[c].deviation is not None]

    @cached_property
    def held(self) -> list[int]:
        """The columns that keep their nominal values exactly."""
        return sorted({*self.columns, *self.intervals} - {*self.toleranced})

    @cached_property
    def uncertain(self) -> list[int]:
        """The columns that scatter, in the order of the normal variables that `made` takes."""
        return self._random + self.toleranced

    @cached_property
    def strata(self) -> Strata:
        """The combinations of the discrete inputs among the `uncertain`, which are summed."""
        return Strata.of([self.inputs.distributions[c] for c in self.uncertain], _MOST_STRATA)

    @property
    def has_grids(self) -> bool:
        return bool(self.inputs.columns(Grid))

    @property
    def has_scatter(self) -> bool:
        """If not, every point of a sample is the nominal point itself."""
        return bool(self.uncertain) or self.has_grids

    def widths(self, columns: list[int]) -> Float[np.ndarray, " c"]:
        """Of the ranges of some design variables, intervals or parameters."""
        return np.array([self.span(column).high - self.span(column).low for column in columns])

    def span(self, column: int) -> Any:
        """The design variable, the interval or the parameter at this place of a nominal point."""
        return self.ranges[column][1] if column in self.ranges else self.inputs.specs[column]

    def nominals_at(self, values: Float[np.ndarray, "s h"]) -> Nominals:
        """The nominal points that have these values of the `ranges`, and else zeros."""
        nominals = np.zeros((len(values), self.size))
        nominals[:, self.imprecise] = values
        return nominals

    def values_at(self, nominal: Point) -> dict[str, float]:
        """Those of the `ranges`, by name."""
        return {name: float(nominal[place]) for place, (name, _) in self.ranges.items()}

    def made(
        self, nominals: Float[np.ndarray, "... nominal"], u: Float[np.ndarray, "... uncertain"]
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
        centres = nominals[..., : len(self.inputs)]
        x = centres + scatter * np.where(self._is_relative, np.abs(centres), 1)
        for column, places in self._parameters.items():
            tables, which = self._tables(column, nominals[..., places])
            rows, shares = (part[..., self.uncertain.index(column)] for part in (row, fraction))
            x[..., column] = (1 - shares) * tables[which, rows] + shares * tables[which, rows + 1]
        return x

    def in_strata(
        self, nominals: Nominals, u: Float[np.ndarray, "#s #c m sampled"]
    ) -> Float[np.ndarray, "s c m d"]:
        """`made` in each of the c strata, from normal variables for the inputs that are sampled."""
        scores = self.strata.joined(self.strata.scores[:, None], u)
        return self.made(nominals[:, None, None], scores)

    def scores(
        self, nominal: Point, x: Float[np.ndarray, "m d"]
    ) -> Float[np.ndarray, "m uncertain"]:
        """The inverse of `made`, as far as its table reaches."""
        centre = nominal[: len(self.inputs)]
        scatter = (x - centre) / np.where(self._is_relative, np.abs(centre), 1)
        tables = self._quantiles.T.copy()
        for column, places in self._parameters.items():
            tables[self.uncertain.index(column)] = self._table(column, *nominal[places])
        columns = zip(scatter.T[self.uncertain], tables, strict=True)
        scores = [np.interp(values, table, TABLE_SCORES) for values, table in columns]
        for place, law in self._discrete:
            scores[place] = atom_score(*law, x[:, self.uncertain[place]])
        return np.linalg.solve(self._copula_root, scores).T

    def shifts(
        self, nominals: Nominals, x: Float[np.ndarray, "s m d"], place: int, step: float
    ) -> tuple[int, Float[np.ndarray, "s m"]]:
        """Which input of `made` moves when a `place` of the nominal points does, and how far."""
        if place < len(self.inputs):
            rate = x[..., place] / nominals[:, [place]] if self._is_relative[place] else 1.0
            return place, np.broadcast_to(step * rate, x.shape[:2])
        column = next(column for column, places in self._parameters.items() if place in places)
        places = self._parameters[column]
        span = self.span(place)
        found = []
        for nominal, values in zip(nominals, x[..., column], strict=True):
            # Past the end of its range, a parameter may make no distribution.
            sign = 1 if nominal[place] < float(span.low + span.high) / 2 else -1
            table = self._table(column, *nominal[places])
            moved = self._table(column, *(nominal[places] + sign * step * np.equal(places, place)))
            found.append(np.interp(values, table, sign * (moved - table)))
        return column, np.array(found)

    def held_at(self, nominal: Point) -> dict[str, float]:
        return {self.inputs.names[column]: nominal[column] for column in self.held}

    def inputs_at(self, nominal: Point) -> Inputs:
        """With each design variable and interval replaced by its distribution about `nominal`."""
        names = self.inputs.names
        laws = {names[c]: self.inputs.specs[c].law(nominal[c]) for c in self.toleranced}
        members = self.inputs.member(self.values_at(nominal))
        return holding(members.replace(laws), self.held_at(nominal))

    @cached_property
    def _random(self) -> list[int]:
        return sorted(self.inputs.columns() + self.inputs.columns(PBox))

    @cached_property
    def _parameters(self) -> dict[int, list[int]]:
        """For the column of each p-box, the places of its parameters in a nominal point."""
        places = count(len(self.inputs))
        columns = self.inputs.columns(PBox)
        return {c: [next(places) for _ in self.inputs.specs[c].ranges] for c in columns}

    @cached_property
    def _table(self) -> Callable[..., Float[np.ndarray, " scores"]]:
        """The quantiles of the p-box in a column, for some values of its parameters."""
        specs = self.inputs.specs
        return lru_cache(_MOST_TABLES)(lambda c, *values: specs[c].quantiles(np.array(values)))

    def _tables(
        self, column: int, values: Float[np.ndarray, "... p"]
    ) -> tuple[Float[np.ndarray, "members scores"], Int[np.ndarray, "..."]]:
        """The tables of the distinct members that `values` name, and which is whose."""
        rows = values.reshape(-1, values.shape[-1])
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        tables = np.array([self._table(column, *row) for row in distinct.tolist()])
        return tables.reshape(len(distinct), len(TABLE_SCORES)), which.reshape(values.shape[:-1])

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
        laws = [self.inputs.distributions[column] for column in self._random]
        laws += [self.inputs.specs[column].deviation for column in self.toleranced]
        return np.asarray(quantile_table(laws))

    @cached_property
    def _copula_root(self) -> Float[np.ndarray, "uncertain uncertain"]:
        if self.inputs.copula_correlation is None:
            return np.eye(len(self.uncertain))
        correlation = np.asarray(self.inputs.copula_correlation)
        return np.linalg.cholesky(correlation[np.ix_(self.uncertain, self.uncertain)])


def holding(inputs: Inputs, values: dict[str, float]) -> Inputs:
    """With some inputs all but constant, for code that takes random ones only."""
    is_discrete = dict(zip(inputs.names, inputs.is_discrete, strict=True))
    return inputs.replace(
        {
            name: float(v) if is_discrete[name] else dist.Normal(v, _HELD_SPREAD * abs(v) + 1e-100)
            for name, v in values.items()
        }
    )
