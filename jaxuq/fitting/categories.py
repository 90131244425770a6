"""Where a fit first places each category, and which values the runs have missed."""

import numpy as np
from jaxtyping import Float
from scipy.stats import rankdata

from jaxuq.checks import Numbers, is_concrete, warn
from jaxuq.distributions.atoms import Discrete, nearest_level
from jaxuq.gp.metric import Categories
from jaxuq.inputs.joint import Inputs

# A category with no run lies so far from the rest that no length scale links it to them.
_UNSEEN = 1e6
# Keeps the regression solvable, however few the runs.
_RIDGE = 0.1
# With so many values of a number run, those between and near them can be predicted.
_ENOUGH_VALUES = 4
# Values that were not run deserve a warning if they have this much of the probability.
_MISSED = 0.05


def first_categories(
    inputs: Inputs | None, t: Float[Numbers, "n d"], y: Float[Numbers, " n"]
) -> Categories | None:
    """In the order of their effects on `y` in a linear model. None if there are none."""
    counts = np.array([len(labels or ()) for labels in (inputs and inputs.labels) or ()])
    if not counts.any():
        return None
    codes = np.arange(counts.max())
    is_seen = codes < counts[:, None]
    effects = np.tile(codes, (len(counts), 1)).astype(float)
    if is_concrete(t, y):
        is_at = (np.asarray(t)[:, :, None] == codes) & is_seen
        is_seen = is_at.any(axis=0)
        terms = np.column_stack([is_at[:, is_seen], np.asarray(t)[:, counts == 0]])
        normal = terms.T @ terms + _RIDGE * np.eye(terms.shape[1])
        effects[is_seen] = np.linalg.solve(normal, terms.T @ (y - y.mean()))[: is_seen.sum()]
    positions = _UNSEEN * (1.0 + codes) * (counts > 0)[:, None]
    for row, effect, seen in zip(positions, effects, is_seen, strict=True):
        if seen.any():  # The ranks keep two categories with the same effect apart.
            row[seen] = (
                _standardised(effect[seen]) + _standardised(rankdata(effect[seen], "ordinal"))
            ) / 2
    return Categories(counts > 0, positions, is_seen)


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


def warn_of_missed_values(inputs: Inputs, x: Float[np.ndarray, "n d"]) -> None:
    for name, law, column in zip(inputs.names, inputs.distributions, x.T, strict=True):
        if not isinstance(law, Discrete) or not is_concrete(law):
            continue
        values, probabilities = np.asarray(law.values), np.asarray(law.probabilities)
        is_run = np.isin(np.arange(len(values)), nearest_level(values, column))
        missed = np.flatnonzero(~is_run & (probabilities > 0))
        is_sparse = is_run.sum() < _ENOUGH_VALUES and probabilities[missed].sum() > _MISSED
        if len(missed) and (law.labels or is_sparse):
            likeliest = missed[np.argsort(-probabilities[missed])][:_ENOUGH_VALUES]
            shown = [law.labels[k] if law.labels else float(values[k]) for k in likeliest]
            message = f"No run has {name!r} at {shown}, so the model can only guess there."
            warn(message)
