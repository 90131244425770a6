"""The constructors of constant, discrete and categorical inputs. Each makes a `Discrete`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike, Float

from jaxuq.checks import Numbers, array_module, as_floats, is_concrete
from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.parameters import as_constant, as_parameter, constructor, require
from jaxuq.distributions.shares import one_for_each

Probabilities = ArrayLike | Mapping[Any, ArrayLike] | None
# Each value is a node of every integral.
MAX_VALUES = 4096
# Each category has a hyperparameter, and needs runs of its own.
MAX_CATEGORIES = 50
# Probabilities may miss a sum of one by this much, as thirds that were typed to three digits do.
_SUM_ERROR = 0.005
_AS_LIST = "it takes a list and then its probabilities, so for a dictionary d give list(d), d"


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
def discrete(values: ArrayLike, probabilities: Probabilities = None) -> dist.Distribution:
    """A number that takes one of a few values, such as a count of bolts.

    Args:
        values: up to 4,096 different numbers, in any order. Near ones are taken to act alike.
        probabilities: one for each, with a sum of one; by default equal. A dictionary or a Series
            is matched by its labels.

    Returns:
        A NumPyro distribution.

    Example:
        >>> print(f"{uq.discrete([4, 6, 8], [0.5, 0.3, 0.2]).mean:.1f}")
        5.4
    """
    require(not isinstance(values, Mapping), _AS_LIST)
    is_text = any(isinstance(leaf, str) for leaf in jax.tree.leaves(values))
    require(not is_text, "values must be numbers; for labels use uq.categorical")
    numbers = as_floats(values, "values")
    require(numbers.ndim == 1, f"values must be a list of numbers; got shape {numbers.shape}")
    require(0 < len(numbers) <= MAX_VALUES, f"it needs 1 to {MAX_VALUES:,} values")
    require(abs(numbers) < np.inf, "values must be finite")
    matched = one_for_each(probabilities, values, "probabilities", _as_number)
    shares = _read_probabilities(matched, len(numbers))
    xp = array_module(numbers)
    order = xp.argsort(numbers)
    require(xp.diff(numbers[order]) > 0, "values must all differ")
    shares = array_module(numbers, shares).asarray(shares)
    return Discrete(as_parameter(numbers[order]), as_parameter(shares[order]))


@constructor
def categorical(labels: Sequence[str], probabilities: Probabilities = None) -> dist.Distribution:
    """One of several kinds that have no order, such as a material.

    In arrays, and so to a Python simulator, it is its label's place in the list: 0, 1, 2… Decks and
    tables have the label. A model learns from the runs how alike the kinds are.

    Args:
        labels: up to 50 different texts, each on one line.
        probabilities: as in `uq.discrete`.

    Returns:
        A NumPyro distribution.

    Example:
        >>> inputs = uq.Inputs({"material": uq.categorical(["wood", "steel"], [0.6, 0.4])})
        >>> inputs.labelled([[1.0]])
        [{'material': 'steel'}]
    """
    require(not isinstance(labels, str), "labels must be a list, such as ['wood', 'steel']")
    require(not isinstance(labels, Mapping), _AS_LIST)
    texts = tuple(map(str, labels))
    require(0 < len(texts) <= MAX_CATEGORIES, f"it needs 1 to {MAX_CATEGORIES} labels")
    for text in texts:
        is_plain = text.isprintable() and text == text.strip() != ""
        require(is_plain, f"the label {text!r} is empty, or has a line break or an outer space")
        require(texts.count(text) == 1, f"it has the label {text!r} twice")
    shares = _read_probabilities(one_for_each(probabilities, labels, "probabilities"), len(texts))
    return Discrete(as_parameter(np.arange(len(texts))), as_parameter(shares), texts)


def _as_number(label: Any) -> Any:
    """Read a label as a number if it is one, since the keys in a study file are text."""
    try:
        return float(label) if is_concrete(label) else None
    except (TypeError, ValueError):
        return label


def _read_probabilities(given: ArrayLike | None, count: int) -> Float[Numbers, " count"]:
    """Check the probabilities and make them sum to one exactly. By default they are equal."""
    shares = np.full(count, 1 / count) if given is None else as_floats(given, "probabilities")
    require(shares.shape == (count,), f"it needs {count} probabilities; got shape {shares.shape}")
    require(shares >= 0, "probabilities must not be negative or NaN")
    require(abs(shares.sum() - 1) < _SUM_ERROR, f"probabilities must sum to 1; got {shares.sum()}")
    return shares / shares.sum()
