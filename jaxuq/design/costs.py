"""A user's objective and constraints: what they read of a design, and their derivatives in it."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.design.moments import MeanAndVariance
from jaxuq.design.paths import MeanLifetime
from jaxuq.design.quantity import Quantity
from jaxuq.design.reliability import ReliabilityIndex
from jaxuq.design.statistics import DesignMoments

Function = Callable[[DesignMoments], Any]
Functions = tuple[Function, ...]  # The objective, then the constraints.
Constraints = Mapping[str, Function] | Sequence[Function]
# Past this reliability index, float64 has no failure probability but 0 or 1.
_SURE_INDEX = 40.0
# Enough halvings to find a shift of up to 10⁶ to round-off.
_BISECTIONS = 70
# Random values at which the functions are tried, to learn which quantities each depends on.
_TRIALS = 8


class CostValues(NamedTuple):
    """The costs, and their derivatives in the quantities' values and in the design itself."""

    costs: Float[np.ndarray, "*s f"]
    slopes: Float[np.ndarray, "*s f q"]
    direct: Float[np.ndarray, "*s f v"]


class Costs:
    """The objective, and each constraint's violation, as functions of the quantities' q values.

    A constraint on reliability alone may be written in β, in pf or in its logarithm, and the last
    two are flat wherever failure is certain. So its cost is instead how far all its indices would
    have to rise for it to be met. Every spelling then gives the same search.

    Attributes:
        quantities: those that matter, each with its place among the values.
        uses, uses_design: which values, and which design variables, each cost depends on.
        is_reliability: which are constraints that depend on a reliability index.
        is_shift: which costs are such a rise.
    """

    def __init__(self, functions: Functions, names: tuple[str, ...], output_count: int) -> None:
        self._functions = functions
        self._names = names
        self._output_count = output_count
        self._known: list[Quantity] = []
        self._reads = [self._record(function) for function in functions]
        ends = np.cumsum([0, *(quantity.size for quantity in self._known)])
        self._places = list(map(slice, ends[:-1], ends[1:]))
        self.size = int(ends[-1])
        self.is_index = np.zeros(self.size, bool)
        self.is_variance = np.zeros(self.size, bool)
        for quantity, place in zip(self._known, self._places, strict=True):
            self.is_index[place] = isinstance(quantity, ReliabilityIndex)
            self.is_variance[place.stop - 1] = isinstance(quantity, MeanAndVariance)
        self.as_written = jax.jit(self._as_written)
        self.uses, self.uses_design = self._dependence()
        self.quantities = [
            (quantity, place)
            for quantity, place in zip(self._known, self._places, strict=True)
            if self.uses[:, place].any()
        ]
        self.is_reliability = (self.uses & self.is_index).any(axis=1)
        self.has_indices = bool(self.is_reliability.any())
        self.has_moments = any(isinstance(each, MeanAndVariance) for each, _ in self.quantities)
        self.is_reliability[0] = False
        uses_more = (self.uses & ~self.is_index).any(axis=1) | self.uses_design.any(axis=1)
        is_alone = self.is_reliability & ~uses_more
        failed, safe = (
            np.asarray(self.as_written(np.full(self.size, index), np.ones(len(names))))
            for index in (-_SURE_INDEX, _SURE_INDEX)
        )
        self.is_shift = is_alone & ~(failed >= 0) & (safe > 0)
        self._linearise = jax.jit(self._with_derivatives)

    def __len__(self) -> int:
        return len(self._functions)

    def at(self, values: Float[np.ndarray, "s q"], designs: Float[np.ndarray, "s v"]) -> CostValues:
        rows = np.array([self._linearise(*pair) for pair in zip(values, designs, strict=True)])
        slopes = np.nan_to_num(rows[..., 1:], posinf=0, neginf=0)
        return CostValues(rows[..., 0], slopes[..., : self.size], slopes[..., self.size :])

    def only_sign_matters(self) -> Bool[np.ndarray, " k"]:
        """Which outputs serve as limit states, and as nothing else."""
        signs: set[int] = set()
        others: set[int] = set()
        for quantity, _ in self.quantities:
            is_limit_state = isinstance(quantity, ReliabilityIndex | MeanLifetime)
            (signs if is_limit_state else others).update(quantity.outputs)
        return np.isin(np.arange(self._output_count), list(signs - others))

    def _record(self, function: Function) -> list[int]:
        """What it reads, in order. A function that it makes anew in each call is no key to that."""
        reads = []

        def read(quantity: Quantity) -> Array:
            if quantity not in self._known:
                self._known.append(quantity)
            reads.append(self._known.index(quantity))
            return jnp.ones(quantity.size)

        def call(design: Array) -> Array:
            return _one_number(
                function, DesignMoments(read, self._named(design), self._output_count)
            )

        jax.eval_shape(call, np.ones(len(self._names)))
        return reads

    def _named(self, design: Float[Array, " v"]) -> dict[str, Array]:
        return dict(zip(self._names, design, strict=True))

    def _call(self, position: int, values: Float[Array, " q"], design: Float[Array, " v"]) -> Array:
        parts = (values[self._places[read]] for read in self._reads[position])
        m = DesignMoments(lambda _: next(parts), self._named(design), self._output_count)
        return _one_number(self._functions[position], m)

    def _as_written(self, values: Float[Array, " q"], design: Float[Array, " v"]) -> Array:
        """The objective and the margins."""
        return jnp.stack([self._call(position, values, design) for position in range(len(self))])

    def _dependence(self) -> tuple[Bool[np.ndarray, "f q"], Bool[np.ndarray, "f v"]]:
        """By trial, since a function reads whole arrays of which it may pick one entry."""
        rng = np.random.default_rng(0)
        size = self.size + len(self._names)
        trials = np.exp(rng.uniform(-1, 1, (_TRIALS, size)) * np.geomspace(1, 15, _TRIALS)[:, None])

        def call(point: np.ndarray) -> np.ndarray:
            return np.asarray(self.as_written(point[: self.size], point[self.size :]))

        uses = np.zeros((len(self), size), bool)
        is_defined = np.zeros(len(self), bool)
        for trial in trials:
            before = call(trial)
            is_defined |= np.isfinite(before)
            for entry, wild in np.ndindex(size, 3):
                after = call(np.where(np.arange(size) == entry, (np.nan, 1e30, -1e30)[wild], trial))
                uses[:, entry] |= (after != before) & ~(np.isnan(after) & np.isnan(before))
        for position in np.flatnonzero(~is_defined):
            for read in self._reads[position]:
                uses[position, self._places[read]] = True
        return uses[:, : self.size], uses[:, self.size :]

    def _with_derivatives(
        self, values: Float[Array, " q"], design: Float[Array, " v"]
    ) -> Float[Array, "f 1+q+v"]:
        rows = []
        for position in range(len(self)):
            function = partial(self._call, position)
            if self.is_shift[position]:
                row = _shift(partial(function, design=design), values, self.uses[position])
                rows.append(jnp.pad(row, (0, len(design))))
            else:
                value, slopes = jax.value_and_grad(function, (0, 1))(values, design)
                rows.append((-1 if position else 1) * jnp.hstack([value, *slopes]))
        return jnp.stack(rows)


@lru_cache(maxsize=8)
def costs_of(functions: Functions, names: tuple[str, ...], output_count: int) -> Costs:
    """Raises whatever the functions would for so many outputs. It needs no model."""
    return Costs(functions, names, output_count)


def by_name(constraints: Constraints) -> dict[Any, Function]:
    if callable(constraints):
        raise TypeError("constraints must be a list or a dictionary of functions.")
    return dict(constraints if isinstance(constraints, Mapping) else enumerate(constraints))


def as_functions(objectives: Functions, constraints: Constraints) -> Functions:
    functions = *objectives, *by_name(constraints).values()
    if not all(map(callable, functions)):
        raise TypeError("objective and each of constraints must be a function of the moments.")
    return functions


def _one_number(function: Function, m: DesignMoments) -> Float[Array, ""]:
    value = jnp.asarray(function(m), dtype=float)
    if value.shape:
        raise ValueError(
            "The objective and each constraint must give one number. With several outputs, pick "
            "one, as in m.mean[0]."
        )
    return value


def _shift(
    margin: Callable[[Array], Array], values: Float[Array, " q"], is_used: Bool[np.ndarray, " q"]
) -> Float[Array, " 1+q"]:
    """The δ at which margin(β + δ) is zero, and its implicit derivatives."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_met = margin(values + is_used * middle) >= 0
        return jnp.where(is_met, ends[0], middle), jnp.where(is_met, middle, ends[1])

    used = values[np.flatnonzero(is_used)]
    widest = -_SURE_INDEX - used.max(), _SURE_INDEX - used.min()
    shift = jax.lax.fori_loop(0, _BISECTIONS, halve, widest)[1]
    slopes = jnp.nan_to_num(jax.grad(margin)(values + is_used * shift), posinf=0) * is_used
    slopes = jnp.where(slopes.sum() > 0, slopes, is_used)  # As for a margin that is a step.
    return jnp.append(shift, -slopes / slopes.sum())
