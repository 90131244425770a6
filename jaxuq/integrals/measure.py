"""What an integral is over: the inputs, matched to a model's columns, with some held at a value.

A `Measure` splits the random inputs into independent pieces, each a single input or a correlated
group, since that is what lets an integral of a product kernel factorise.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxuq.checks import Numbers, as_floats, is_concrete, require_choice, warn
from jaxuq.distributions.columns import from_scores, lacks_moment, stack_alike, to_scores
from jaxuq.distributions.marginals import Marginal, QuadratureRule
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.pboxes import PBox
from jaxuq.inputs.points import held_code
from jaxuq.model.model import Model, columns_in, require_model
from jaxuq.numerics.cubature import normal_cubature
from jaxuq.numerics.pytrees import Node

Columns = tuple[int, ...]
Points = Float[np.ndarray, "m d"]
# Each of the a rows gives a value to each of the h held inputs.
HeldValues = Float[Numbers, "a h"]
# The normal scores of an input's 10 % and 90 % quantiles.
_BULK = np.array([[-1.28], [1.28]])
# The model extrapolates if one of those lies past the runs by this fraction of their range.
_MARGIN = 0.25


class Measure(Node):
    """What to integrate over. Columns are the model's; `order[k]` is column k's input.

    The `skipped` columns are left for the caller to integrate.
    """

    inputs: Inputs
    held: dict[int, Float[Numbers, ""]]
    order: Columns = eqx.field(static=True)
    skipped: Columns = eqx.field(static=True, default=())

    @classmethod
    def read(cls, model: Model, inputs: Inputs, at: Mapping[str, Any] | None) -> "Measure":
        """Check a user's arguments, and match the inputs to the model's columns by name."""
        require_model(model)
        order = columns_in(model, inputs)
        names = [inputs.names[index] for index in order]
        if at is not None and not isinstance(at, Mapping):
            raise TypeError(f"at must map names to values; got {type(at).__name__}.")
        held = {}
        for name, value in (at or {}).items():
            require_choice(name, names, "A name in at")
            number = as_floats(held_value(inputs, name, value), f"at[{name!r}]")
            if number.ndim or (is_concrete(number) and not np.isfinite(number)):
                raise ValueError(f"at[{name!r}] must be one finite number; use jax.vmap for many.")
            held[names.index(name)] = number
        for name, spec in zip(inputs.names, inputs.specs, strict=True):
            if isinstance(spec, PBox) and names.index(name) not in held:
                raise ValueError(
                    f"Input {name!r} is a p-box, so it has no one distribution. Give it one by "
                    f"inputs.replace{spec.remedy}."
                )
            if spec is not None and names.index(name) not in held:
                raise ValueError(
                    f"Input {name!r} is {spec.label}, not a random variable, so it cannot be "
                    f"integrated over. Hold it with at={{{name!r}: value}}{spec.remedy}."
                )
        return cls(inputs, held, order)

    def require_moments(self, model: Model) -> None:
        powers = model.mixture.outputs.posterior.trend.powers
        if not is_concrete(powers):
            return
        for column, degree in enumerate(np.asarray(powers).max(axis=(0, 1), initial=0).tolist()):
            if column not in self.held:
                require_moment(self.inputs, self.inputs.names[self.order[column]], 2 * degree)

    def warn_if_unseen(self, model: Model) -> None:
        """Where the values are concrete, warn of inputs whose bulk lies well outside the runs."""
        if not is_concrete(model):
            return
        output = model.mixture.outputs
        unseen = []
        t, real = (np.asarray(a)[0] for a in (output.posterior.runs.t, output.posterior.runs.real))
        x = np.asarray(output.x.centre)[0] + np.asarray(output.x.scale)[0] * t[real]
        for column, (low, high) in enumerate(zip(x.min(axis=0), x.max(axis=0), strict=True)):
            source = self.held.get(column, self._laws([column])[0])
            is_constant = model.labels is not None and model.labels[column] is not None
            is_constant &= self.order[column] != self.inputs.scatter
            if (low < high or is_constant) and is_concrete(source):
                bulk = source if column in self.held else from_scores([source], _BULK)
                if np.any(
                    np.abs(bulk - (low + high) / 2)
                    > (0.5 + _MARGIN) * (high - low) + 1e-9 * abs(high)
                ):
                    name = self.inputs.names[self.order[column]]
                    unseen.append(f"{name!r} (runs from {low:.4g} to {high:.4g})")
        if unseen:
            message = f"The model extrapolates in {', '.join(unseen)}. Add runs there."
            warn(message)

    def holding(self, values: Float[Numbers, " h"]) -> "Measure":
        """With other values of the held inputs, in the model's order."""
        return replace(self, held=dict(zip(sorted(self.held), values, strict=True)))

    def split(self) -> tuple["Measure", "Measure"] | None:
        """The part that no JAX transformation is tracing, and the rest; None if all is traced."""
        pieces = [tuple(map(self.order.index, group)) for group in self.groups()]
        linked = set(sum(self._linked(), ()))
        is_copula_fixed = is_concrete(self.inputs.copula_correlation) and not linked & set(
            self.held
        )
        fixed = [
            column
            for piece in pieces
            if is_concrete(self._laws(piece)) and (is_copula_fixed or piece[0] not in linked)
            for column in piece
        ]
        if not fixed:
            return None
        rest = tuple(column for column in range(len(self.order)) if column not in fixed)
        known = jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else 0.0, self.inputs)
        return Measure(known, {}, self.order, rest), replace(self, skipped=tuple(fixed))

    def groups(self) -> list[tuple[int, ...]]:
        """The independent sets of random inputs, as indices into `inputs`, in its order."""
        held = {self.order[column] for column in self.held}
        linked = [tuple(i for i in group if i not in held) for group in self.inputs.linked]
        alone = set(self.order) - held - set(sum(linked, ()))
        return sorted([group for group in linked if group] + [(index,) for index in alone])

    def marginals(self, labels: tuple[Any, ...]) -> list[tuple[Columns, Marginal]]:
        """The independent inputs, stacked where their laws are alike and their labels equal."""
        taken = {*self.held, *self.skipped, *sum(self._linked(), ())}
        alone = [column for column in range(len(self.order)) if column not in taken]
        stacks = stack_alike(self._laws(alone), [labels[column] for column in alone])
        return [
            (tuple(alone[i] for i in rows), jax.vmap(Marginal.of)(laws)) for rows, laws in stacks
        ]

    def cubatures(self) -> list[tuple[Columns, QuadratureRule]]:
        """A rule for each correlated group, conditional on its held members."""
        return [(self._random(g), self._cubature(g)) for g in self._linked() if self._random(g)]

    def _cubature(self, group: Columns) -> QuadratureRule:
        assert self.inputs.copula_correlation is not None
        held = [column for column in group if column in self.held]
        random = self._random(group)
        rows = np.array([self.order[column] for column in (*held, *random)])
        root = jnp.linalg.cholesky(self.inputs.copula_correlation[np.ix_(rows, rows)])
        nodes, weights = normal_cubature(len(random))
        h = len(held)
        scores = nodes @ root[h:, h:].T
        if held:
            known = to_scores(self._laws(held), jnp.stack([self.held[c] for c in held])[None])
            scores += (root[h:, :h] @ jnp.linalg.solve(root[:h, :h], known[0]))[None]
        return QuadratureRule(from_scores(self._laws(random), scores), jnp.sqrt(weights))

    def _linked(self) -> list[Columns]:
        return [tuple(sorted(map(self.order.index, group))) for group in self.inputs.linked]

    def _random(self, group: Columns) -> Columns:
        return tuple(column for column in group if column not in (*self.held, *self.skipped))

    def _laws(self, columns: Any) -> list[Any]:
        return [self.inputs.distributions[self.order[column]] for column in columns]


def held_value(inputs: Inputs, name: str, value: Any) -> Any:
    """A category may be held by its label."""
    labels = getattr(inputs.distributions[inputs.names.index(name)], "labels", ())
    return held_code(value, labels, f"at[{name!r}]")


def require_moment(inputs: Inputs, name: str, power: int) -> None:
    """A trend grows without bound, so a heavy tail can make the output's variance infinite."""
    if power and lacks_moment(inputs.distributions[inputs.names.index(name)], power):
        raise ValueError(
            f"Input {name!r} has no finite moment of order {power}, so with this trend the "
            "output has no finite variance. Use trend='constant'."
        )
