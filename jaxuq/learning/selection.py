"""`uq.select`: the best points of a pool, without scoring most of them in full."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxuq.checks import Numbers, as_count, is_traced
from jaxuq.learning.blocks import chunk_size, evaluate, replicate
from jaxuq.learning.bounds import Screen, screens
from jaxuq.learning.criterion import Criterion, PrunableCriterion, as_criterion
from jaxuq.learning.pools import Source, open_pool
from jaxuq.learning.scoring import bind, exact_scores, score, score_shape
from jaxuq.model.model import Model, require_model

Indices = Int[np.ndarray, " k"]
# Points scored in full before any screen, to have a score to beat.
_FIRST_SAMPLE = 1024
# The chunk for points that pass the screens. They are few, and a chunk is scored whole.
_FEW_POINTS = 256
# A screen that lets more than this fraction through costs more than it saves, and is skipped.
_FEW_PRUNED = 0.7
# It is tried again every so many blocks, since the score to beat only gets better.
_RETRY_EVERY = 8


def select(
    model: Model, pool: Any, criterion: Any, k: int = 1, *, batch: bool = False, prune: bool = True
) -> Int[Numbers, " k"]:
    """The indices of the `k` best points, best first. Ties go to the lower index.

    Args:
        model, pool, criterion: as in `uq.score`. A NaN score counts as the worst.
        k: how many points.
        batch: False gives the plain top k, which often lie together. True picks one at a time,
            each as if the earlier picks had been run and had returned their predictions.
        prune: rule points out by cheap bounds where the criterion allows. The result is the same.

    Returns:
        `k` indices into the pool.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> pool = [[1.0, 1.0], [1.0, -0.5], [1.0, 0.5]]
        >>> print(uq.select(model, pool, uq.criteria.EI(best=3.0), k=2))  # The least a + b
        [1 2]
    """
    require_model(model)
    criterion = as_criterion(criterion)
    if is_traced(model, criterion) or isinstance(pool, jax.core.Tracer):
        if batch:
            raise ValueError("batch=True cannot be used under a JAX transformation.")
        scores = score(model, pool, criterion)
        _require_one_score(scores.shape[1:])
        count = as_count(k, "k", most=len(scores))
        return jnp.argsort(-scores if criterion.larger_is_better else scores)[:count]
    source = open_pool(pool, model)
    count = as_count(k, f"k, for a pool of {source.size:,} points,", most=source.size)
    if not batch:
        return _Search(model, criterion, count, prune).over(source)
    picks: list[int] = []
    while True:
        leaders = _Search(model, criterion, len(picks) + 1, prune).over(source)
        picks.append(next(index for index in leaders if index not in picks))
        if len(picks) == count:
            return np.array(picks)
        model = model.believe(source.point(picks[-1]))


def _require_one_score(shape: tuple[int, ...]) -> None:
    if shape:
        raise ValueError(
            f"The criterion gives {shape} scores per point, but select needs one. "
            "Pass model.output(i), or a function that combines the outputs."
        )


def _best_scores(state: tuple[Screen, PrunableCriterion], x: Float[Array, "m d"]) -> Array:
    screen, criterion = state
    return screen.best_score(criterion, x)


class _Search:
    """Keeps the k best points so far. A merit is a score, signed so that larger is better."""

    def __init__(self, model: Model, criterion: Criterion, k: int, prune: bool) -> None:
        bound = bind(criterion, model)
        self._state = replicate((model, bound))
        self._k = k
        _require_one_score(score_shape(self._state))
        self._sign = 1 if criterion.larger_is_better else -1
        prunable = prune and isinstance(criterion, PrunableCriterion)
        self._screens = (
            [replicate((screen, bound)) for screen in screens(model)] if prunable else []
        )
        self._chunk = (
            _FEW_POINTS if self._screens else chunk_size(model.mixture.outputs.posterior.size)
        )
        self._passed = [0.0] * len(self._screens)
        self._merits = np.empty(0)
        self._leaders = np.empty(0, dtype=int)

    def over(self, source: Source) -> Indices:
        for number, (start, count, rows) in enumerate(source.blocks()):
            index = np.arange(start, start + count)
            if self._screens and len(self._leaders) < self._k:
                # Bounds are of no use until there is a score to beat.
                first = max(self._k, _FIRST_SAMPLE)
                rows = np.asarray(rows)[:count]
                self._admit(rows[:first], index[:first])
                rows = rows[first:]
                index = index[first:]
            for stage in range(len(self._screens)):
                useful = self._passed[stage] < _FEW_PRUNED or number % _RETRY_EVERY == 1
                if useful and len(index):
                    rows, index = self._screen(stage, rows, index)
            self._admit(rows, index)
        return self._leaders

    def _screen(self, stage: int, rows: Any, index: Indices) -> tuple[Any, Indices]:
        state = self._screens[stage]
        count = len(index)
        best = evaluate(_best_scores, state, rows, count, chunk_size(state[0].size) // 4**stage)
        (kept,) = np.nonzero(~(self._sign * np.asarray(best)[:count] < self._merits[-1]))
        self._passed[stage] = len(kept) / count
        return np.asarray(rows).take(kept, axis=0), index[kept]

    def _admit(self, rows: Any, index: Indices) -> None:
        if len(index) == 0:
            return
        scores = evaluate(exact_scores, self._state, rows, len(index), self._chunk)
        merits = self._sign * np.asarray(scores)[: len(index)]
        merits[np.isnan(merits)] = -np.inf
        if len(self._leaders) == self._k:
            better = merits > self._merits[-1]
            merits = merits[better]
            index = index[better]
        merits = np.concatenate([self._merits, merits])
        index = np.concatenate([self._leaders, index])
        order = np.argsort(-merits, kind="stable")[: self._k]
        self._merits = merits[order]
        self._leaders = index[order]
