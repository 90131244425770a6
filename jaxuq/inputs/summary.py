"""Each input in a few words and numbers, for display."""

from typing import Any

import numpy as np

from jaxuq.display import abridged
from jaxuq.distributions.atoms import Discrete
from jaxuq.distributions.classes import Measured, OwnScatter
from jaxuq.distributions.columns import TABLE_WEIGHTS, from_scores, lacks_moment, quantile_table
from jaxuq.distributions.own_classes import Wrapped

# The columns of the table that `Inputs` prints.
HEADER = ("input", "kind", "mean", "std", "range")
# The normal scores that bound the central 95 %.
_CENTRAL = np.array([[-1.959964], [1.959964]])
# The names shown for classes whose own would mean little to a user.
_FAMILIES = {
    "FisherF": "F",
    "MixtureGeneral": "Mixture",
    "ScaledBeta": "Beta",
    "Tabulated": "own density",
}


def summary(law: Any, spec: Any) -> list[str]:
    """The row of one input in the table of `Inputs`: the cells under `HEADER`, after the name."""
    if spec is not None:
        kind, extent = spec.summary()
        return [kind, "", "", extent]
    if isinstance(law, OwnScatter):
        return ["scatter", "", "", ""]
    if isinstance(law, Discrete):
        return _of_discrete(law)
    low, high = from_scores([law], _CENTRAL)[:, 0]
    return [_family(law), *_mean_and_std(law), f"95 % in {low:.4g} to {high:.4g}"]


def _of_discrete(law: Discrete) -> list[str]:
    values, shares = np.asarray(law.values), np.asarray(law.probabilities)
    if len(values) == 1 and not law.labels:
        return ["constant", f"{values[0]:.6g}", "0", ""]
    texts = law.labels or [f"{value:.6g}" for value in values]
    extent = abridged([f"{text} ({100 * p:.3g} %)" for text, p in zip(texts, shares, strict=True)])
    if law.labels:
        return ["categorical", "", "", extent]
    mean = shares @ values
    return ["discrete", f"{mean:.5g}", f"{np.sqrt(shares @ (values - mean) ** 2):.4g}", extent]


def _family(law: Any) -> str:
    """The name of a distribution's family as users know it."""
    if isinstance(law, Measured):
        return f"measured, {law.family}"
    name = type(law.original if isinstance(law, Wrapped) else law).__name__
    if name.endswith("TruncatedDistribution"):
        return f"truncated {_family(law.base_dist)}"
    if name == "TransformedDistribution":
        return f"transformed {_family(law.base_dist)}"
    return _FAMILIES.get(name, name)


def _mean_and_std(law: Any) -> tuple[str, str]:
    """Format the mean and the std. They come from quantiles, since many classes lack them."""
    if lacks_moment(law, 1):
        return "none", "none"
    x = quantile_table([law])[:, 0]
    mean = TABLE_WEIGHTS @ x
    std = np.sqrt(TABLE_WEIGHTS @ (x - mean) ** 2)
    shown = mean if abs(mean) > 1e-6 * std else 0  # Anything less is the table's own error.
    return f"{shown:.5g}", "infinite" if lacks_moment(law, 2) else f"{std:.4g}"
