"""The output's distribution, from a sample of the surrogate."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.stats import gaussian_kde

from jaxuq.analysis.extremes import Cuts
from jaxuq.checks import as_floats, as_generator, require_choice, require_finite
from jaxuq.inputs.joint import Inputs, require_kinds
from jaxuq.inputs.ranges import Fuzzy, Interval
from jaxuq.model import mixture as mixtures
from jaxuq.model.model import Model, columns_in, require_model

# Sobol points of the model's mean. They resolve a CDF to about 1e-4, so not its far tails.
_SAMPLES = 8192


def output_pdf(
    model: Model, inputs: Inputs, y: ArrayLike, *, at: Mapping[str, float] | None = None
) -> Float[np.ndarray, "*m"]:
    """The density of the model's mean over the inputs, by a kernel estimate from 8,192 points.

    Args:
        model: from `uq.fit`, with one output.
        inputs: their distribution.
        y: the values of the output at which to give the density.
        at: a value for every interval and fuzzy input, and for no other.

    Returns:
        The density, in the shape of `y`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> print(uq.output_pdf(model, inputs, [1.5]).round(2))  # Nearly b's own density, 1 / 3
        [0.33]
    """
    x, inputs, values = _read(model, inputs, y)
    held = [inputs.names[column] for column in inputs.columns(Interval, Fuzzy)]
    for name in at or {}:
        require_choice(name, held, "A name in at")
    if missing := [name for name in held if name not in (at or {})]:
        raise ValueError(f"at must give a value for the interval and fuzzy inputs {missing}.")
    sample = _outputs(model, x, inputs, [(at or {})[name] for name in held])
    if not np.ptp(sample) > 1e-12 * np.abs(sample).max():
        raise ValueError("The output does not vary there, so it has no density.")
    return gaussian_kde(sample)(values.ravel()).reshape(values.shape)


def cdf_bounds(
    model: Model, inputs: Inputs, y: ArrayLike, *, alpha: float = 0.0
) -> tuple[Float[np.ndarray, "*m"], Float[np.ndarray, "*m"]]:
    """The least and greatest P(output ≤ y) over the interval inputs and the α-cut of the fuzzy.

    The extremes are taken over some dozens of points of that box, corners among them.

    Args:
        model: from `uq.fit`, with one output.
        inputs: random, interval and fuzzy.
        y: the values of the output at which to bound the CDF.
        alpha: the membership level, from 0 to 1.

    Returns:
        The lower and the upper CDF of the probability box, each in the shape of `y`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> lower, upper = uq.cdf_bounds(model, inputs.replace({"b": uq.interval(0, 0.5)}), [1.5])
        >>> print(lower.round(2), upper.round(2))  # Φ(0) and Φ(1)
        [0.5] [0.84]
    """
    x, inputs, values = _read(model, inputs, y)
    if not 0 <= alpha <= 1:
        raise ValueError(f"alpha must be from 0 to 1; got {alpha}.")
    probes = Cuts.of(inputs, np.array([alpha]), as_generator(0)).probes
    samples = (_outputs(model, x, inputs, held) for held in set(map(tuple, probes)))
    cdfs = [np.searchsorted(np.sort(sample), values, side="right") / len(x) for sample in samples]
    return np.min(cdfs, axis=0), np.max(cdfs, axis=0)


def _read(model: Model, inputs: Inputs, y: ArrayLike) -> tuple[np.ndarray, Inputs, np.ndarray]:
    require_model(model)
    require_kinds(inputs, "the output's distribution", Interval, Fuzzy)
    if model.output_count > 1:
        raise ValueError("The model has several outputs. Pass model.output(i).")
    inputs = inputs.reordered(columns_in(model, inputs))
    values = as_floats(y, "y")
    require_finite(np.ravel(values), "y")
    return np.array(inputs.design(_SAMPLES, method="sobol")), inputs, values


def _outputs(model: Model, x: np.ndarray, inputs: Inputs, held: Any) -> Float[np.ndarray, " n"]:
    x[:, inputs.columns(Interval, Fuzzy)] = held
    require_finite(x[:1], "at")
    return jax.device_get(mixtures.means(model.mixture, x))
