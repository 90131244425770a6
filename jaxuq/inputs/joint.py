"""`Inputs`: the simulator's named inputs and their joint distribution.

The joint distribution is the marginals and a Gaussian copula. Everything random passes through one
map from independent standard normal variables u, the Nataf transformation:

    xₖ = Fₖ⁻¹(Φ((L u)ₖ)),   with L Lᵀ the correlation matrix of the normal scores.

Samples, first designs and reliability methods all choose points u and apply it. `Inputs` is a
pytree whose leaves are the distributions' parameters, so answers can be differentiated in them.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.special import ndtri

from jaxuq.checks import (
    Numbers,
    array_module,
    as_count,
    as_generator,
    as_key,
    host_error,
    is_concrete,
    prefixed,
    require_choice,
    require_x64,
    to_device,
    to_host,
)
from jaxuq.display import Displayed, Sheet
from jaxuq.distributions.atoms import Discrete, level_count
from jaxuq.distributions.classes import Measured, OwnScatter
from jaxuq.distributions.columns import from_scores, log_densities, to_scores
from jaxuq.distributions.validation import checked_input
from jaxuq.inputs.copula import Groups, nataf, read_correlation
from jaxuq.inputs.levels import Labels, constants_of, labels_of
from jaxuq.inputs.pboxes import PBox, as_pbox, members_at, ranges_in
from jaxuq.inputs.points import labelled_points
from jaxuq.inputs.ranges import Fuzzy, Interval, NonRandomInput
from jaxuq.inputs.summary import HEADER, summary
from jaxuq.numerics.plans import PLANS
from jaxuq.numerics.pytrees import Module

# Compiled code has a term for each input. More than this is likelier a transposed table.
MAX_INPUTS = 200
Correlation = ArrayLike | Mapping[tuple[str, str], ArrayLike] | None


class Inputs(Displayed, Module):
    """The simulator's uncertain inputs, by name and in order. An immutable pytree.

    Args:
        distributions: for each name, a scalar distribution (ours, NumPyro's or a frozen one of
            SciPy's), a number for a constant, or an input that is not a random variable: an
            interval, fuzzy number, grid, process or design variable. A distribution that has an
            interval or a fuzzy number for a parameter is a p-box. Plans and samples treat all
            those as spread over their ranges.
        correlation: Pearson correlations of the inputs themselves, as a matrix or as
            `{("a", "b"): 0.5}`. They are met by a Gaussian copula (the Nataf model).
        copula_correlation: instead, the correlations of the inputs' normal scores.

    It iterates over its `names`, and `inputs[name]` gives one input. The other fields are internal.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> list(inputs), inputs.design(20).shape
        (['a', 'b'], (20, 2))
        >>> print(inputs.from_normal([[2.0, 0.0]]))  # a at +2σ, and b at its median
        [[2.  0.5]]
    """

    names: tuple[str, ...] = eqx.field(static=True)
    distributions: tuple[dist.Distribution, ...]
    specs: tuple[Any, ...]  # A `NonRandomInput`, or None for a random variable.
    copula_correlation: Float[Array, "d d"] | None
    linked: Groups = eqx.field(static=True, repr=False)

    def __init__(
        self,
        distributions: Mapping[str, dist.Distribution | NonRandomInput | float],
        *,
        correlation: Correlation = None,
        copula_correlation: Correlation = None,
    ) -> None:
        require_x64()
        if not isinstance(distributions, Mapping) or not all(
            isinstance(name, str) for name in distributions
        ):
            raise TypeError('Inputs takes names and distributions: {"x": uq.normal(0, 1), ...}.')
        if correlation is not None and copula_correlation is not None:
            raise ValueError("Give correlation or copula_correlation, not both.")
        as_count(len(distributions), "The number of inputs", most=MAX_INPUTS)
        names = tuple(distributions)
        laws, specs = _read(distributions, distributions)
        matrix: Any = None
        linked: Groups = ()
        if copula_correlation is not None:
            matrix, linked = read_correlation(copula_correlation, names, "copula_correlation")
        elif correlation is not None:
            matrix, linked = read_correlation(correlation, names, "correlation")
        _require_continuous(names, laws, specs, linked)
        if correlation is not None and linked:
            matrix = nataf(matrix, _correlated_laws(names, laws, specs, linked), names, linked)
        self.names = names
        self.distributions = laws
        self.specs = specs
        self.linked = linked
        self.copula_correlation = jnp.asarray(matrix) if linked else None

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(f"No input is named {name!r}; the inputs are {list(self.names)}.")
        column = self.names.index(name)
        return self.specs[column] or self.distributions[column]

    @property
    def labels(self) -> Labels | None:
        """Internal: see `inputs.levels.Labels`."""
        return labels_of(self.distributions)

    @property
    def is_discrete(self) -> Bool[np.ndarray, " d"]:
        """Internal: which have only a few values in runs, or one."""
        return np.array([labels is not None for labels in self.labels or [None] * len(self)])

    @property
    def scatter(self) -> int | None:
        """Internal: where `uq.scatter` stands, if it does."""
        laws = enumerate(self.distributions)
        return next((column for column, law in laws if isinstance(law, OwnScatter)), None)

    @property
    def ranges(self) -> dict[str, Interval | Fuzzy]:
        """Internal: the intervals and fuzzy numbers, and then the p-boxes' parameters."""
        return ranges_in(dict(zip(self.names, self.specs, strict=True)))

    def member(self, values: Mapping[str, Any]) -> "Inputs":
        """Internal: with each p-box replaced by its distribution for `values` of the `ranges`."""
        laws = members_at(dict(zip(self.names, self.specs, strict=True)), values)
        return self.replace(laws) if laws else self

    def labelled(self, x: ArrayLike) -> list[dict[str, float | str]]:
        """Points as a deck or a table has them.

        Args:
            x: the points, `(n, d)`.

        Returns:
            For each, its values by name. A category is its label.
        """
        if not is_concrete(x):
            raise host_error("Inputs.labelled", "the array itself")
        labels = self.labels or (None,) * len(self)
        return [
            {
                name: known[int(value)] if known else value
                for name, known, value in zip(self.names, labels, point, strict=True)
            }
            for point in np.asarray(self.read_points(x)).tolist()
        ]

    def read_points(self, x: ArrayLike) -> Float[Numbers, "n d"]:
        """Internal: a user's points. A table may have labels, and lack the constants."""
        require_x64()
        labels = self.labels
        constants = None if labels is None else constants_of(self.names, self.distributions)
        return labelled_points(x, len(self), self.names, labels, defaults=constants)

    def columns(self, *kinds: type[NonRandomInput]) -> list[int]:
        """Internal: where the inputs of these kinds stand; with no kinds, the random ones."""
        wanted = kinds or type(None)
        return [column for column, spec in enumerate(self.specs) if isinstance(spec, wanted)]

    def replace(
        self, changes: Mapping[str, dist.Distribution | NonRandomInput | float]
    ) -> "Inputs":
        """A copy with other distributions for some inputs. The copula stays as it is.

        Args:
            changes: the new distributions, by name.

        Returns:
            New `Inputs`, in the same order.
        """
        laws = list(self.distributions)
        specs = list(self.specs)
        for name in changes:
            require_choice(name, self.names, "The input to replace")
        for spec in (spec for name, spec in zip(self, specs, strict=True) if name not in changes):
            if used := set(getattr(spec, "over", ())) & set(changes):
                raise ValueError(f"A process is laid out on {sorted(used)}, so replace it too.")
        everything = {name: changes.get(name, self[name]) for name in self}
        for name, law, spec in zip(changes, *_read(changes, everything), strict=True):
            laws[self.names.index(name)] = law
            specs[self.names.index(name)] = spec
        _require_continuous(self.names, laws, specs, self.linked)
        return eqx.tree_at(lambda i: (i.distributions, i.specs), self, (tuple(laws), tuple(specs)))

    def reordered(self, order: Sequence[int]) -> "Inputs":
        """Internal: the same inputs, with those at the positions `order` in that order."""
        if tuple(order) == tuple(range(len(self))):
            return self
        copula = to_host(self.copula_correlation)
        # By pairs, since a traced matrix would link every input.
        pairs = {
            (self.names[i], self.names[j]): copula[i, j]
            for group in self.linked
            for i, j in combinations(group, 2)
        }
        entries = {self.names[i]: self[self.names[i]] for i in order}
        return Inputs(entries, copula_correlation=pairs or None)

    def sample(self, n: int, seed: int | Array = 0) -> Float[Array, "n d"]:
        """Independent random points.

        Args:
            n: how many.
            seed: an integer or a JAX key.

        Returns:
            An array `(n, d)`, with the columns in the order of `names`.
        """
        shape = (as_count(n, "n"), len(self))
        if isinstance(seed, jax.Array):
            return self.from_normal(jax.random.normal(as_key(seed), shape))
        return self.from_normal(as_generator(seed).standard_normal(shape))

    def design(self, n: int, seed: int = 0, *, method: str = "lhs") -> Float[Array, "n d"]:
        """Points that fill the distribution evenly.

        Args:
            n: how many.
            seed: for the plan's random part.
            method: "lhs" for a Latin hypercube, "sobol" or "hammersley".

        Returns:
            An array `(n, d)`, with the columns in the order of `names`.
        """
        require_choice(method, PLANS, "method")
        cube = PLANS[method](as_count(n, "n"), len(self), as_generator(seed))
        return self.from_normal(ndtri(cube))

    def from_normal(self, u: ArrayLike) -> Float[Array, "n d"]:
        """Map independent standard normal points to the inputs: xₖ = Fₖ⁻¹(Φ((L u)ₖ)).

        L is the Cholesky factor of the copula's correlation matrix.

        Args:
            u: the normal points, `(n, d)`.

        Returns:
            The points in the inputs' units, `(n, d)`.
        """
        require_x64()
        return to_device(self.at_scores(labelled_points(u, len(self), self.names, None, "u")))

    def at_scores(self, u: Float[Numbers, "n d"]) -> Float[Numbers, "n d"]:
        """Internal: `from_normal` without its checks. What is on the host stays there."""
        return from_scores(self.distributions, u @ self._copula_root().T if self.linked else u)

    def to_normal(self, x: ArrayLike) -> Float[Array, "n d"]:
        """Map points to independent standard normal ones: the inverse of `from_normal`.

        Args:
            x: the points in the inputs' units, `(n, d)`.

        Returns:
            The normal points, `(n, d)`.
        """
        return to_device(self._decorrelate(to_scores(self.distributions, self.read_points(x))))

    def log_prob(self, x: ArrayLike) -> Float[Array, " n"]:
        """The joint log density at each point. A discrete input counts by its probability.

        Args:
            x: the points, `(n, d)`.

        Returns:
            An array `(n,)`, with −inf outside the support.
        """
        points = self.read_points(x)
        total = log_densities(self.distributions, points).sum(axis=1)
        if self.linked:
            scores = to_scores(self.distributions, points)
            root = self._copula_root()
            coupling = (scores**2 - self._decorrelate(scores) ** 2).sum(axis=1) / 2
            total = total + coupling - array_module(root).log(root.diagonal()).sum()
        return to_device(total)

    def _sheet(self) -> Sheet:
        entries = zip(self.names, self.distributions, self.specs, strict=True)
        notes = [
            f"correlated: {', '.join(self.names[column] for column in group)}"
            for group in self.linked
        ]
        for name, law in zip(self.names, self.distributions, strict=True):
            notes += [f"{name}: {law.account}"] if isinstance(law, Measured) else []
        return Sheet(
            "", HEADER, [[name, *summary(law, spec)] for name, law, spec in entries], notes
        )

    def _copula_root(self) -> Any:
        """L, the Cholesky factor of the normal scores' correlation matrix."""
        return array_module(self.copula_correlation).linalg.cholesky(self.copula_correlation)

    def _decorrelate(self, scores: Any) -> Any:
        """Turn correlated normal scores into independent ones, u = L⁻¹ scores."""
        if not self.linked:
            return scores
        root = self._copula_root()
        return scores @ array_module(root).linalg.inv(root).T


def _read(given: Mapping[str, Any], everything: Mapping[str, Any]) -> tuple[tuple, tuple]:
    """Check the `given` entries, and return a distribution and a spec for each.

    The spec of a random variable is None. A process looks for its grids in `everything`.
    """
    laws = []
    specs = []
    for name, entry in given.items():
        with prefixed(f"Input {name!r}"):
            read = as_pbox(entry)
            spec = read.among(everything) if isinstance(read, NonRandomInput) else None
        laws.append(checked_input(entry if spec is None else spec.cover(), f"Input {name!r}"))
        specs.append(spec)
    return tuple(laws), tuple(specs)


def _correlated_laws(
    names: Sequence[str], laws: Sequence[dist.Distribution], specs: Sequence[Any], linked: Groups
) -> list[dist.Distribution]:
    """For Nataf's conversion, any member of a p-box will do if they all have one shape."""
    members = list(laws)
    for column in (column for group in linked for column in group):
        if (pbox := specs[column]) is not None:
            if not pbox.has_one_shape:
                raise ValueError(
                    f"Input {names[column]!r} is a p-box whose members differ in shape, so no one "
                    "copula gives them all a correlation. Give copula_correlation instead."
                )
            members[column] = pbox.law(pbox.corners()[0])
    return members


def _require_continuous(
    names: Sequence[str],
    laws: Sequence[dist.Distribution],
    specs: Sequence[NonRandomInput | None],
    linked: Groups,
) -> None:
    """Refuse a correlated input that is no continuous random variable, and a second scatter."""
    if sum(isinstance(law, OwnScatter) for law in laws) > 1:
        raise ValueError("The runs cannot tell two kinds of scatter apart. Give uq.scatter() once.")
    for column in (column for group in linked for column in group):
        if not isinstance(spec := specs[column], PBox | None):
            raise ValueError(f"Input {names[column]!r} is {spec.label}, so it has no correlation.")
        if isinstance(laws[column], Discrete | OwnScatter):
            raise ValueError(
                f"Input {names[column]!r} is constant, discrete or a simulator's scatter, so it "
                "cannot be correlated."
            )


def require_kinds(
    inputs: Inputs, user: str, *kinds: type[NonRandomInput], random: bool = True
) -> None:
    """Refuse any input that is not one of `kinds`, a constant or, if `random`, a random variable.

    `user` names the function or goal that cannot take it, for the message.
    """
    require_inputs(inputs)
    for name, law, spec in zip(inputs.names, inputs.distributions, inputs.specs, strict=True):
        if not (random or level_count(law) == 1 if spec is None else isinstance(spec, kinds)):
            label, remedy = ("random", "") if spec is None else (spec.label, spec.remedy)
            raise ValueError(
                f"Input {name!r} is {label}, which {user} cannot use. Replace it{remedy}."
            )


def require_slopes(inputs: Inputs, user: str) -> None:
    """Refuse discrete inputs, on behalf of a method that follows the output's gradient."""
    for name, law in zip(inputs.names, inputs.distributions, strict=True):
        if 1 < level_count(law) < np.inf:
            raise ValueError(
                f"Input {name!r} is discrete, so {user} has no slope to follow. Make it a constant "
                "at each value in turn, or use goals.FailureProbability."
            )


def require_inputs(inputs: Any) -> None:
    if not isinstance(inputs, Inputs):
        raise TypeError(f"inputs must be a uq.Inputs({{...}}); got {type(inputs).__name__}.")
