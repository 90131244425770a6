"""Constants, discrete and categorical inputs: ours, NumPyro's and SciPy's."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike, Float

from jaxuq.checks import Numbers, array_module, as_floats, is_concrete
from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.parameters import as_constant, as_parameter, constructor, require

# Each value is a node of every integral.
MAX_VALUES = 4096
# Each category has a hyperparameter, and needs runs of its own.
MAX_CATEGORIES = 50
# A distribution with endless values is cut where less than this lies beyond.
_LOST_TAIL = 1e-15
# Probabilities may miss a sum of one by this much, as thirds that were typed to three digits do.
_SUM_ERROR = 0.005


@constructor
def constant(value: ArrayLike) -> dist.Distribution:
    """An input that does not vary. A bare number in `uq.Inputs` is the same.

    Args:
        value: what the simulator gets.

    Returns:
        A NumPyro distribution with that one value.

    Example:
        >>> print(uq.Inputs({"span": uq.constant(3.0), "depth": 0.2}).sample(1))
        [[3.  0.2]]
    """
    return as_constant(value)


@constructor
def discrete(values: ArrayLike, probabilities: ArrayLike | None = None) -> dist.Distribution:
    """A number that takes one of a few values, such as a count of bolts.

    Args:
        values: up to 4,096 different numbers, in any order. Near ones are taken to act alike.
        probabilities: one for each, with a sum of one; by default equal.

    Returns:
        A NumPyro distribution.

    Example:
        >>> print(f"{uq.discrete([4, 6, 8], [0.5, 0.3, 0.2]).mean:.1f}")
        5.4
    """
    is_text = any(isinstance(leaf, str) for leaf in jax.tree.leaves(values))
    require(not is_text, "values must be numbers; for labels use uq.categorical")
    numbers = as_floats(values, "values")
    require(numbers.ndim == 1, f"values must be a list of numbers; got shape {numbers.shape}")
    require(0 < len(numbers) <= MAX_VALUES, f"it needs 1 to {MAX_VALUES:,} values")
    require(abs(numbers) < np.inf, "values must be finite")
    shares = _read_probabilities(probabilities, len(numbers))
    xp = array_module(numbers)
    order = xp.argsort(numbers)
    require(xp.diff(numbers[order]) > 0, "values must all differ")
    shares = array_module(numbers, shares).asarray(shares)
    return Discrete(as_parameter(numbers[order]), as_parameter(shares[order]))


@constructor
def categorical(labels: Sequence[str], probabilities: ArrayLike | None = None) -> dist.Distribution:
    """One of several kinds that have no order, such as a material.

    In arrays, and so to a Python simulator, it is its label's place in the list: 0, 1, 2… Decks and
    tables have the label. A model learns from the runs how alike the kinds are.

    Args:
        labels: up to 50 different texts, each on one line.
        probabilities: one for each, with a sum of one; by default equal.

    Returns:
        A NumPyro distribution.

    Example:
        >>> inputs = uq.Inputs({"material": uq.categorical(["wood", "steel"], [0.6, 0.4])})
        >>> inputs.labelled([[1.0]])
        [{'material': 'steel'}]
    """
    require(not isinstance(labels, str), "labels must be a list, such as ['wood', 'steel']")
    texts = tuple(map(str, labels))
    require(0 < len(texts) <= MAX_CATEGORIES, f"it needs 1 to {MAX_CATEGORIES} labels")
    for text in texts:
        is_plain = text.isprintable() and text == text.strip() != ""
        require(is_plain, f"the label {text!r} is empty, or has a line break or an outer space")
        require(texts.count(text) == 1, f"it has the label {text!r} twice")
    shares = _read_probabilities(probabilities, len(texts))
    return Discrete(as_parameter(np.arange(len(texts))), as_parameter(shares), texts)


def _read_probabilities(given: ArrayLike | None, count: int) -> Float[Numbers, " count"]:
    shares = np.full(count, 1 / count) if given is None else as_floats(given, "probabilities")
    require(shares.shape == (count,), f"it needs {count} probabilities; got shape {shares.shape}")
    require(shares >= 0, "probabilities must not be negative or NaN")
    require(abs(shares.sum() - 1) < _SUM_ERROR, f"probabilities must sum to 1; got {shares.sum()}")
    return shares / shares.sum()


def from_numpyro(law: dist.Distribution) -> dist.Distribution:
    """A discrete scalar one. It is differentiable in its parameters if its values are known."""
    if isinstance(law, dist.CategoricalProbs | dist.CategoricalLogits):
        return categorical([str(code) for code in range(law.probs.shape[-1])], law.probs)
    if law.has_enumerate_support:
        with jax.core.eval_context():
            values = np.asarray(law.enumerate_support(), float)
        return discrete(values, jnp.exp(law.log_prob(values.astype(int))))
    if not is_concrete(law):
        raise ValueError(f"{type(law).__name__} cannot be traced. List its values in uq.discrete")
    with jax.core.eval_context():
        lowest = getattr(law.support, "lower_bound", -np.inf)
        first = max(lowest, np.floor(float(law.mean)) - MAX_VALUES // 2)
        values = first + np.arange(MAX_VALUES)
        return _likely(values, np.exp(law.log_prob(values.astype(int))))


def from_scipy_discrete(law: Any) -> dist.Distribution:
    """A frozen one, or a table of values."""
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):
        return discrete(family.xk + law.support()[0] - family.xk[0], family.pk)
    median = law.median()
    require(np.ndim(median) == 0, "it has a shape; give each scalar input its own entry")
    require(np.isfinite(median), "SciPy finds its parameters impossible")
    values = max(law.support()[0], median - MAX_VALUES // 2) + np.arange(MAX_VALUES)
    return _likely(values, law.pmf(values))


def _likely(values: np.ndarray, masses: np.ndarray) -> dist.Distribution:
    require(
        masses.sum() > 1 - 1e-9,
        f"it spreads over more than {MAX_VALUES:,} values; use a continuous distribution",
    )
    beyond = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])
    kept = (beyond > _LOST_TAIL) & (masses > 0)
    return discrete(values[kept], masses[kept])
