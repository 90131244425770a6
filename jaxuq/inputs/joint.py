"""Named inputs and their joint distribution."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float
from scipy.special import ndtri

from jaxuq.checks import (
    array_module,
    as_count,
    as_generator,
    as_key,
    as_points,
    require_choice,
    require_x64,
    to_device,
)
from jaxuq.inputs.columns import from_scores, log_densities, to_scores
from jaxuq.inputs.copula import Groups, nataf, read_correlation
from jaxuq.inputs.plans import PLANS
from jaxuq.inputs.validation import checked

MAX_INPUTS = 200
Correlation = ArrayLike | Mapping[tuple[str, str], ArrayLike] | None


class Inputs(eqx.Module):
    """The simulator's uncertain inputs, by name and in order. An immutable pytree.

    Args:
        distributions: a continuous scalar distribution for each name.
        correlation: Pearson correlations of the inputs themselves, as a matrix or as
            `{("a", "b"): 0.5}`. They are met by a Gaussian copula (the Nataf model).
        copula_correlation: instead, the correlations of the inputs' normal scores.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    distributions: tuple[dist.Distribution, ...]
    copula_correlation: Float[Array, "d d"] | None
    linked: Groups = eqx.field(static=True, repr=False)

    def __init__(
        self,
        distributions: Mapping[str, dist.Distribution],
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
        laws = tuple(checked(law, f"Input {name!r}") for name, law in distributions.items())
        matrix: Any = None
        linked: Groups = ()
        if copula_correlation is not None:
            matrix, linked = read_correlation(copula_correlation, names, "copula_correlation")
        elif correlation is not None:
            matrix, linked = read_correlation(correlation, names, "correlation")
            matrix = nataf(matrix, laws, names, linked) if linked else None
        self.names, self.distributions, self.linked = names, laws, linked
        self.copula_correlation = jnp.asarray(matrix) if linked else None

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> dist.Distribution:
        if name not in self.names:
            raise KeyError(f"No input is named {name!r}; the inputs are {list(self.names)}.")
        return self.distributions[self.names.index(name)]

    def replace(self, changes: Mapping[str, dist.Distribution]) -> "Inputs":
        """A copy with other distributions for some inputs. The copula stays as it is."""
        laws = list(self.distributions)
        for name, law in changes.items():
            require_choice(name, self.names, "The input to replace")
            laws[self.names.index(name)] = checked(law, f"Input {name!r}")
        return eqx.tree_at(lambda inputs: inputs.distributions, self, tuple(laws))

    def sample(self, n: int, seed: int | Array = 0) -> Float[Array, "n d"]:
        """`n` independent random points. `seed` is an integer or a JAX key."""
        shape = (as_count(n, "n"), len(self))
        if isinstance(seed, jax.Array):
            return self.from_normal(jax.random.normal(as_key(seed), shape))
        return self.from_normal(as_generator(seed).standard_normal(shape))

    def design(self, n: int, seed: int = 0, *, method: str = "lhs") -> Float[Array, "n d"]:
        """`n` points that fill the distribution evenly: "lhs", "sobol" or "hammersley"."""
        require_choice(method, PLANS, "method")
        cube = PLANS[method](as_count(n, "n"), len(self), as_generator(seed))
        return self.from_normal(ndtri(cube))

    def from_normal(self, u: ArrayLike) -> Float[Array, "n d"]:
        """Map independent standard normal points to the inputs."""
        scores = self._points(u, "u")
        if self.linked:
            scores = scores @ self._copula_root().T
        return to_device(from_scores(self.distributions, scores))

    def to_normal(self, x: ArrayLike) -> Float[Array, "n d"]:
        """Map points to independent standard normal ones: the inverse of `from_normal`."""
        return to_device(self._decorrelate(to_scores(self.distributions, self._points(x, "x"))))

    def log_prob(self, x: ArrayLike) -> Float[Array, " n"]:
        """The joint log density at each point."""
        points = self._points(x, "x")
        total = log_densities(self.distributions, points).sum(axis=1)
        if self.linked:
            scores, root = to_scores(self.distributions, points), self._copula_root()
            coupling = (scores**2 - self._decorrelate(scores) ** 2).sum(axis=1) / 2
            total = total + coupling - array_module(root).log(root.diagonal()).sum()
        return to_device(total)

    def _copula_root(self) -> Any:
        return array_module(self.copula_correlation).linalg.cholesky(self.copula_correlation)

    def _decorrelate(self, scores: Any) -> Any:
        if not self.linked:
            return scores
        root = self._copula_root()
        return scores @ array_module(root).linalg.inv(root).T

    def _points(self, values: ArrayLike, name: str) -> Any:
        require_x64()
        return as_points(values, len(self), self.names, name)


def require_inputs(inputs: Any) -> None:
    if not isinstance(inputs, Inputs):
        raise TypeError(f"inputs must be a uq.Inputs({{...}}); got {type(inputs).__name__}.")
