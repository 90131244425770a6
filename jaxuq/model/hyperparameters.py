"""`Hyperparameters`: all that a fit finds of one output, as a pytree in the user's units.

Its leaves are the numbers that a search moves. What a fit chose once, such as the terms of a sparse
trend or a transform, is in its `Structure`, which JAX takes as static. `read_back.py` reads them
from a model, and `fitting/given.py` makes a likelihood or a model of them.
"""

import dataclasses
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxuq.checks import Numbers, array_module, as_floats, is_concrete, require_choice
from jaxuq.display import Displayed, Sheet
from jaxuq.gp.kernels import Kernel, as_public
from jaxuq.gp.links import Identity, Transform
from jaxuq.gp.metric import Categories, Warp
from jaxuq.gp.output import Scaling
from jaxuq.gp.own_kernels import require_correlation, with_float_fields
from jaxuq.gp.trends import DEGREES, Trend
from jaxuq.inputs.levels import Labels
from jaxuq.numerics.pytrees import Module

Shape = tuple[int, ...]
# The fields whose numbers must be above zero, and those that may also be zero.
_POSITIVE = ("length_scale", "process_std", "widening", "softness", "direction_scale")
_NOT_NEGATIVE = ("noise_std", "gradient_noise_std")
_NUMERIC = (*_POSITIVE, *_NOT_NEGATIVE, "rho", "positions", "directions")


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """What hyperparameters hold besides their leaves. It compares and hashes by value.

    Attributes:
        names, labels, output_name: by which labelled runs are read, if they are known.
        x: the standardisation in which the next three are stated; None if there are none.
        trend: the terms of a sparse trend.
        warp, categories: but for their softnesses and the places of the categories that were run.
        is_calibrated: as in `Model`.
    """

    names: tuple[str, ...] | None = None
    labels: Labels | None = None
    output_name: str | None = None
    x: Scaling | None = None
    trend: Trend | None = None
    warp: Warp | None = None
    categories: Categories | None = None
    link: Transform = dataclasses.field(default_factory=Identity)
    is_calibrated: bool = False

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        leaves, layout = jax.tree.flatten(self.__getstate__())
        return layout, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Hyperparameters(Displayed, Module):
    """One output's hyperparameters: a pytree whose leaves are real numbers in your units.

    Take them from `model.hyperparameters`, or make your own, and pass them to `uq.log_likelihood`
    or to `uq.fit`. What is None is no leaf. With several fidelity levels, each level above the
    cheapest is ρ times the one below plus a difference, and its entries are that difference's. If
    the model is of a transform of the output, the stds and ρ are those of the transform.

    Args:
        length_scale: `(d,)`, or `(levels, d)`. For a warped input, the value at its median.
        process_std: the prior standard deviation about the trend: `()`, or `(levels,)`.
        kernel: a `uq.Kernel`, or the name of one. The fields of your own are leaves too.
        trend: "zero", "constant", "linear" or "quadratic". A model's may be "sparse".
        rho: `(levels − 1,)`.
        noise_std: one number, or one for each level or run. None for exact data.
        gradient_noise_std: of the slopes: one number, `(d,)`, `(levels, d)` or `(n, d)`.
        widening: a calibrated model's factor on every posterior variance. The likelihood does not
            depend on it.
        softness, positions, directions, direction_scale: a model's, if it has them. The first has
            one number for each warped input, and the second the places of the categories that were
            run. `directions` is `(d, r)`, and `direction_scale` has each level's length scale along
            them.

    Example:
        >>> h = uq.Hyperparameters(length_scale=[2.0, 5.0], process_std=3.0, kernel="matern52")
        >>> print(jax.tree.map(lambda leaf: 2 * leaf, h).length_scale)
        [ 4. 10.]
    """

    length_scale: Float[Numbers, "*levels d"]
    process_std: Float[Numbers, "*levels"]
    _: dataclasses.KW_ONLY
    kernel: Any = "squared_exponential"
    trend: str = eqx.field(static=True, default="constant")
    rho: Float[Numbers, " levels-1"] | None = None
    noise_std: Float[Numbers, "..."] | None = None
    gradient_noise_std: Float[Numbers, "..."] | None = None
    widening: Float[Numbers, ""] | None = None
    softness: Float[Numbers, " warped"] | None = None
    positions: Float[Numbers, " categories"] | None = None
    directions: Float[Numbers, "d r"] | None = None
    direction_scale: Float[Numbers, "levels r"] | None = None
    _structure: Structure = eqx.field(static=True, default=Structure())

    def __post_init__(self) -> None:
        self.kernel = with_float_fields(as_public(self.kernel, "hyperparameters.kernel"))
        for name in _NUMERIC:
            # A JAX array stays on its device.
            if not isinstance(value := getattr(self, name), jax.Array | None):
                setattr(self, name, as_floats(value, f"hyperparameters.{name}"))

    def replace(self, **changes: Any) -> "Hyperparameters":
        """A copy with other values for some fields.

        Args:
            changes: the new values, by the names of the arguments above.

        Returns:
            New `Hyperparameters`.
        """
        for name in changes:
            require_choice(name, (*_NUMERIC, "kernel", "trend"), "The hyperparameter to replace")
        return dataclasses.replace(self, **changes)

    def _sheet(self) -> Sheet:
        leaves = jax.tree.leaves_with_path(self)
        rows = [(jax.tree_util.keystr(path).lstrip("."), leaf) for path, leaf in leaves]
        title = f"kernel: {type(self.kernel).__name__}, trend: {self.trend}"
        if not isinstance(link := self._structure.link, Identity):
            title += f", transform: {link.label}"
        return Sheet(title, rows=rows)


def checked(h: Hyperparameters, argument: str, dim: int, levels: int, runs: int) -> Hyperparameters:
    """Refuse leaves that do not suit these runs, by name. Traced values pass unchecked."""
    if not isinstance(h.kernel, Kernel):
        raise TypeError(f"{argument}.kernel must be a uq.Kernel; got {h.kernel!r}.")
    require_correlation(h.kernel, f"{argument}.kernel")
    if h._structure.trend is None or h.trend != "sparse":
        require_choice(h.trend, DEGREES, f"{argument}.trend, if not a fitted model's,")
    data = f"{runs} runs of {dim} inputs" + f" at {levels} fidelity levels" * (levels > 1)
    for name, shapes in _shapes(h, dim, levels, runs).items():
        value = getattr(h, name)
        shape = None if value is None else np.shape(value)
        if shape not in shapes:
            wanted = " or ".join(map(str, dict.fromkeys(shapes)))
            raise ValueError(f"{argument}.{name} has shape {shape}, but {data} need {wanted}.")
        if value is not None and is_concrete(value):
            numbers = as_floats(value, f"{argument}.{name}")
            if not is_in_range(name, numbers):
                sign = " and positive" * (name in _POSITIVE)
                sign += " and not negative" * (name in _NOT_NEGATIVE)
                raise ValueError(f"{argument}.{name} must be finite{sign}; got {numbers}.")
    return h.replace()  # Leaves that `jax.tree.map` made may be lists or whole numbers.


def _shapes(h: Hyperparameters, dim: int, levels: int, runs: int) -> dict[str, list[Shape | None]]:
    """What each field may be."""
    by_level = (levels,) * (levels > 1)
    warp, categories = h._structure.warp, h._structure.categories
    rank = np.shape(h.directions)[-1:] if h.directions is not None else None
    return {
        "length_scale": [(*by_level, dim)],
        "process_std": [by_level],
        "rho": [(levels - 1,) if levels > 1 else None],
        "noise_std": [None, (), by_level, (runs,)],
        "gradient_noise_std": [None, (), (dim,), (*by_level, dim), (runs, dim)],
        "widening": [None, ()],
        "softness": [None if warp is None else (int(warp.active.sum()),)],
        "positions": [None if categories is None else (int(categories.is_seen.sum()),)],
        "directions": [None, (dim, *(rank or (1,)))],
        "direction_scale": [(levels, *rank) if rank and levels > 1 else None],
    }


def is_in_range(name: str, value: Float[Numbers, "..."]) -> Any:
    """Whether every number of the field `name` is one that it can hold."""
    xp = array_module(value)
    is_good = xp.isfinite(value)
    if name in _POSITIVE:
        is_good &= value > 0
    if name in _NOT_NEGATIVE:
        is_good &= value >= 0
    return xp.all(is_good)


def numeric_fields(h: Hyperparameters) -> dict[str, Float[Numbers, "..."]]:
    """Its leaves by name, but for the kernel's."""
    return {name: value for name in _NUMERIC if (value := getattr(h, name)) is not None}
