"""A user's objective and constraints: what they read of a design, and their derivatives in it."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxuq.design.space import DesignSpace
from jaxuq.design.statistics import DesignMoments
from jaxuq.quantities.quantity import Quantity

Function = Callable[[DesignMoments], Any]
Functions = tuple[Function, ...]  # The objective, then the constraints.
Constraints = Mapping[str, Function] | Sequence[Function]
# Past this reliability index, float64 has no failure probability but 0 or 1.
_SURE_INDEX = 40.0
# Enough halvings to find a shift of up to 10⁶ to round-off.
_BISECTIONS = 70
# Random values at which the functions are tried, to learn which quantities each depends on.
_TRIALS = 8


class Entry(NamedTuple):
    """A quantity of some of the model's `outputs`, and the `place` of its numbers among all."""

    quantity: Quantity[Any]
    outputs: tuple[int, ...]
    place: slice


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
        entries: the quantities that some cost depends on.
        uses, uses_design: which values, and which design variables, each cost depends on.
        is_reliability: which are constraints that depend on a reliability index.
        is_shift: which costs are such a rise.
    """

    def __init__(self, functions: Functions, names: tuple[str, ...], output_count: int) -> None:
        self._functions = functions
        self._names = names
        self._output_count = output_count
        self._known: list[Entry] = []
        self.size = 0
        self._reads = [self._record(function) for function in functions]
        self.is_index = np.zeros(self.size, bool)
        self.is_variance = np.zeros(self.size, bool)
        for quantity, _, place in self._known:
            self.is_index[place] = quantity.is_reliability_index
            self.is_variance[place.stop - 1] = quantity.ends_in_variance
        self.as_written = jax.jit(self._as_written)
        self.uses, self.uses_design = self._dependence()
        self.entries = [entry for entry in self._known if self.uses[:, entry.place].any()]
        self.is_reliability = (self.uses & self.is_index).any(axis=1)
        self.has_indices = bool(self.is_reliability.any())
        self.has_moments = any(entry.quantity.ends_in_variance for entry in self.entries)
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
        for quantity, outputs, _ in self.entries:
            (signs if quantity.is_of_limit_states else others).update(outputs)
        return np.isin(np.arange(self._output_count), list(signs - others))

    def _record(self, function: Function) -> list[slice]:
        """The places of what it reads, in order. Later calls follow that, and compare nothing."""
        reads = []

        def read(quantity: Quantity[Any], outputs: tuple[int, ...]) -> Array:
            entry = next((each for each in self._known if each[:2] == (quantity, outputs)), None)
            if entry is None:
                entry = Entry(quantity, outputs, slice(self.size, self.size + quantity.size))
                self._known.append(entry)
                self.size += quantity.size
            reads.append(entry.place)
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
        parts = (values[place] for place in self._reads[position])
        m = DesignMoments(lambda *_: next(parts), self._named(design), self._output_count)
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
            for place in self._reads[position]:
                uses[position, place] = True
        return uses[:, : self.size], uses[:, self.size :]

    def _with_derivatives(
        self, values: Float[Array, " q"], design: Float[Array, " v"]
    ) -> Float[Array, "f 1+q+v"]:
        """Return a row for each cost: its value, then its slopes in the values and the design."""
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


def costs_in(space: DesignSpace, functions: Functions, output_count: int) -> Costs:
    """Return the functions as `Costs`, or raise if they do not suit these inputs and outputs.

    It needs no model, so a study finds a fault after its first run.
    """
    costs = _remembered_costs(functions, space.box.names, output_count)
    for quantity, outputs, _ in costs.entries:
        quantity.check(space, len(outputs))
    return costs


_remembered_costs = lru_cache(maxsize=8)(Costs)


def by_name(constraints: Constraints) -> dict[Any, Function]:
    """Key the constraints by their names, or by their positions in a list."""
    if callable(constraints):
        raise TypeError("constraints must be a list or a dictionary of functions.")
    return dict(constraints if isinstance(constraints, Mapping) else enumerate(constraints))


def as_functions(objectives: Functions, constraints: Constraints) -> Functions:
    """Check a user's functions, and list them with the objectives first."""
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
