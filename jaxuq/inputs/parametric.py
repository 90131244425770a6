"""The inputs' distribution as a function of the design variables and the intervals.

A nominal point gives each design variable its nominal value and each interval a value, and has
zeros for the other inputs. About it the inputs scatter: the random ones by their own laws, and the
design variables by their tolerances. A search compares many nominal points on one sample of
standard normal variables, which `ParametricInputs.made` maps to the inputs about each.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float

from jaxuq.distributions.atoms import Discrete, atom_at, atom_score
from jaxuq.distributions.columns import TABLE_SCORES, quantile_table
from jaxuq.distributions.strata import Strata
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.ranges import Grid, Interval

Point = Float[np.ndarray, " d"]
Nominals = Float[np.ndarray, "s d"]
# A held input is passed to samplers as a normal one, with a std of this fraction of its size.
_HELD_SPREAD = 1e-15
# Each stratum costs time at every step of a search. Inputs that do not fit are sampled with the
# continuous ones, and the importance sample at the optimum corrects them.
_MOST_STRATA = 64
# So many strata each get a whole sample. More share as much among them.
FULL_STRATA = 2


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
        return self.inputs.columns(Interval)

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
        return self.inputs.columns() + self.toleranced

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
        """Of the ranges of some design variables or intervals."""
        return np.array([self.inputs.specs[c].high - self.inputs.specs[c].low for c in columns])

    def made(
        self, nominals: Float[np.ndarray, "... d"], u: Float[np.ndarray, "... uncertain"]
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
        return nominals + scatter * np.where(self._is_relative, np.abs(nominals), 1)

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
        scatter = (x - nominal) / np.where(self._is_relative, np.abs(nominal), 1)
        columns = zip(scatter.T[self.uncertain], self._quantiles.T, strict=True)
        scores = [np.interp(values, table, TABLE_SCORES) for values, table in columns]
        for place, law in self._discrete:
            scores[place] = atom_score(*law, x[:, self.uncertain[place]])
        return np.linalg.solve(self._copula_root, scores).T

    def sensitivity(
        self, nominals: Float[np.ndarray, "... d"], x: Float[np.ndarray, "... d"]
    ) -> Float[np.ndarray, "... d"]:
        """The derivative of each input of `made` in its own nominal value."""
        return np.where(self._is_relative, x / np.where(self._is_relative, nominals, 1), 1)

    def held_at(self, nominal: Point) -> dict[str, float]:
        return {self.inputs.names[column]: nominal[column] for column in self.held}

    def inputs_at(self, nominal: Point) -> Inputs:
        """With each design variable and interval replaced by its distribution about `nominal`."""
        names = self.inputs.names
        laws = {names[c]: self.inputs.specs[c].law(nominal[c]) for c in self.toleranced}
        return holding(self.inputs.replace(laws), self.held_at(nominal))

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


def holding(inputs: Inputs, values: dict[str, float]) -> Inputs:
    """With some inputs all but constant, for code that takes random ones only."""
    is_discrete = dict(zip(inputs.names, inputs.is_discrete, strict=True))
    return inputs.replace(
        {
            name: float(v) if is_discrete[name] else dist.Normal(v, _HELD_SPREAD * abs(v) + 1e-100)
            for name, v in values.items()
        }
    )
