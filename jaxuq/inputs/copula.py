"""The Gaussian copula: reading a correlation, and Nataf's conversion to normal scores.

Under this copula the inputs' normal scores Φ⁻¹(F(x)) are jointly normal. A user usually knows the
Pearson correlation of the inputs themselves, which differs from that of the scores unless the
inputs are normal. `nataf` finds the one from the other (Liu and Der Kiureghian, 1986).

Inputs that a chain of correlations links form a *group*. Groups are independent of each other, so
each is one factor of an integral.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from scipy.sparse.csgraph import connected_components

from jaxuq.checks import Numbers, as_floats, is_concrete, require_choice
from jaxuq.distributions.columns import TABLE_SCORES, TABLE_WEIGHTS, lacks_moment, quantile_table
from jaxuq.numerics.compiling import compiled

# Correlated inputs are integrated together, by a rule whose accuracy falls with their number.
MAX_GROUP = 30
# Where Mehler's series is cut. Skewed inputs and strong correlations need the most terms.
_HERMITE_TERMS = 40
# A fixed count, so that the solution can be traced and differentiated, which SciPy's cannot.
# `nataf` checks that it converged.
_NEWTON_STEPS = 20
Groups = tuple[tuple[int, ...], ...]


def read_correlation(
    correlation: Any, names: Sequence[str], argument: str
) -> tuple[Float[Numbers, "d d"], Groups]:
    """Read a matrix or `{(name, name): value}`, and return the matrix and its groups.

    A traced matrix cannot be inspected, so it links every input. Errors name the `argument`.
    """
    if isinstance(correlation, Mapping):
        matrix, linked = _from_pairs(correlation, names, argument)
    else:
        matrix = as_floats(_by_name(correlation, names, argument), argument)
        if matrix.shape != (len(names),) * 2:
            raise ValueError(f"{argument} must have shape {(len(names),) * 2}; got {matrix.shape}.")
        linked = np.asarray(matrix != 0) if is_concrete(matrix) else np.ones(matrix.shape, bool)
    count, labels = connected_components(linked, directed=False)
    members = (tuple(np.flatnonzero(labels == label).tolist()) for label in range(count))
    groups = tuple(group for group in members if len(group) > 1)
    if (largest := max(map(len, groups), default=0)) > MAX_GROUP:
        raise ValueError(f"{argument} links {largest} inputs, over the limit of {MAX_GROUP}.")
    if is_concrete(matrix):
        _require_entries(np.asarray(matrix), names, argument)
        require_definite(np.asarray(matrix), names, groups, argument)
    return matrix, groups


def _by_name(table: Any, names: Sequence[str], argument: str) -> Any:
    """Put a data frame's axes in the order of `names`. One without labels follows the other."""
    if not hasattr(table, "columns"):
        return table
    axes = {"rows": list(getattr(table, "index", ())), "columns": list(table.columns)}
    orders = []
    for axis, labels in axes.items():
        if labels != list(range(len(labels))):
            if unclear := [name for name in names if labels.count(name) != 1]:
                raise ValueError(
                    f"The {axis} of {argument} must name each input once, and do not {unclear}; "
                    f"they are {labels}. Or give a plain matrix, or a dictionary of pairs."
                )
            orders.append([labels.index(name) for name in names])
    cells = np.asarray(table)
    if not orders or (len(orders) == 1 and len(cells) != len(cells.T)):
        return cells
    return cells[np.ix_(orders[0], orders[-1])].tolist()


def _from_pairs(
    pairs: Mapping[tuple[str, str], Any], names: Sequence[str], argument: str
) -> tuple[Float[Numbers, "d d"], Bool[np.ndarray, "d d"]]:
    """Build the matrix from pairs, and mark those that were given, even if they are zero."""
    matrix: Any = np.eye(len(names))
    linked = np.zeros(matrix.shape, bool)
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"Each key of {argument} is a pair of two names; got {pair!r}.")
        for name in pair:
            require_choice(name, names, f"A name in {argument}")
        entry = np.zeros_like(linked)
        i, j = map(names.index, pair)
        entry[i, j] = entry[j, i] = True
        if (linked & entry).any():
            raise ValueError(f"{argument} gives the pair {pair!r} twice.")
        linked |= entry
        matrix = matrix + entry * as_floats(value, f"{argument}[{pair!r}]")
    return matrix, linked


def _require_entries(matrix: Float[np.ndarray, "d d"], names: Sequence[str], what: str) -> None:
    diagonal = np.eye(len(names), dtype=bool)
    valid = np.where(diagonal, np.abs(matrix - 1) < 1e-12, np.abs(matrix) < 1)
    for i, j in np.argwhere(~(valid & (np.abs(matrix - matrix.T) < 1e-12))):
        raise ValueError(
            f"{what} of {names[i]!r} and {names[j]!r} is {matrix[i, j]}. The matrix must be "
            "symmetric and positive definite: ones on the diagonal, the rest between -1 and 1."
        )


def require_definite(
    matrix: Float[np.ndarray, "d d"], names: Sequence[str], groups: Groups, what: str
) -> None:
    """Refuse a correlation matrix that is not positive definite, and name the group at fault."""
    for group in groups:
        if (least := np.linalg.eigvalsh(matrix[np.ix_(group, group)])[0]) <= 1e-12:
            raise ValueError(
                f"{what} of {[names[i] for i in group]} is not positive definite (its smallest "
                f"eigenvalue is {least:.3g}). Weaken the correlations that contradict each other."
            )


def nataf(
    pearson: Float[Numbers, "d d"],
    laws: Sequence[dist.Distribution],
    names: Sequence[str],
    groups: Groups,
) -> Float[Array, "d d"]:
    """The correlation of normal scores that gives the inputs this Pearson correlation."""
    linked = np.concatenate(groups)
    block = np.ix_(linked, linked)
    for i in (i for i in linked if lacks_moment(laws[i], 2)):
        raise ValueError(
            f"Input {names[i]!r} has no finite variance, so no correlation. "
            "Give copula_correlation instead."
        )
    quantiles = quantile_table([laws[i] for i in linked])
    solved, reached = _solve(pearson[block], quantiles)
    copula = jnp.eye(len(names)).at[block].set(solved)
    if not is_concrete(copula):
        return copula
    for i, j in np.argwhere(~(np.abs(reached - pearson[block]) < 1e-6)):
        raise ValueError(
            f"The distributions of {names[linked[i]]!r} and {names[linked[j]]!r} cannot have a "
            f"correlation of {pearson[block][i, j]}; the nearest possible is {reached[i, j]:.3f}."
        )
    require_definite(np.asarray(copula), names, groups, "The copula that gives the correlation")
    return copula


@compiled
def _solve(
    pearson: Float[Array, "b b"], quantiles: Float[Array, "scores b"]
) -> tuple[Float[Array, "b b"], Float[Array, "b b"]]:
    """Solve for each pair's ρ by Newton's method. Also returns the Pearson correlations reached.

    By Mehler's formula, Pearson = Σₖ aₖ bₖ ρᵏ. Here a and b are the coefficients of the two
    standardised inputs in the orthonormal Hermite polynomials of their normal scores.
    """
    hermite = np.polynomial.hermite_e.hermevander(TABLE_SCORES, _HERMITE_TERMS)[:, 1:]
    hermite /= np.sqrt(np.cumprod(np.arange(1.0, _HERMITE_TERMS + 1)))
    x = quantiles - (TABLE_WEIGHTS @ quantiles)[None]
    series = (hermite.T * TABLE_WEIGHTS) @ x / jnp.sqrt(TABLE_WEIGHTS @ x**2)[None]
    products = jnp.pad(series[:, :, None] * series[:, None, :], ((1, 0), (0, 0), (0, 0)))

    def reach(rho: Float[Array, "b b"]) -> Float[Array, "b b"]:
        return jnp.polyval(products[::-1], rho, unroll=1)

    def improve(_: int, rho: Float[Array, "b b"]) -> Float[Array, "b b"]:
        reached, slope = jax.jvp(reach, (rho,), (jnp.ones_like(rho),))
        return jnp.clip(rho + (pearson - reached) / slope, -1, 1)

    rho = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, pearson)
    diagonal = np.eye(len(pearson), dtype=bool)
    return jnp.where(diagonal, 1, rho), jnp.where(diagonal, 1, reach(rho))
