"""`uq.select`: the best points of a pool, without scoring most of them in full.

The search keeps the k best points so far. Each block of the pool passes through the screens of
`bounds.py`, which drop the points that cannot beat the k-th, and only the rest are scored exactly.
A batch repeats the search for one point at a time, with the Kriging believer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from jaxuq.checks import Numbers, as_count, warn, whole
from jaxuq.model.model import Model, require_model
from jaxuq.numerics.compiling import compiled, compiled_for_speed
from jaxuq.scoring.blocks import Devices
from jaxuq.scoring.bounds import Screen, screens
from jaxuq.scoring.criterion import Criterion, PrunableCriterion, as_criterion
from jaxuq.scoring.pools import Source, open_pool
from jaxuq.scoring.scoring import exact_scores, is_traceable, prepare, score, score_shape
from jaxuq.tracing import host_only

Indices = Int[np.ndarray, " k"]
Points = Float[np.ndarray, "n d"]
# Points scored in full before any screen, to have a score to beat.
_FIRST_SAMPLE = 1024
# The chunk for points that pass the screens. They are few, and a chunk is scored whole.
_FEW_POINTS = 512
# Survivors moved at a time. It divides every size of block.
_PAGE = 512
# A screen that lets more than this fraction through costs more than it saves, and is skipped.
_FEW_PRUNED = 0.7
# It is tried again every so many blocks, since the score to beat only gets better.
_RETRY_EVERY = 8
# Points this near, as a fraction of each input's size in the runs, are one point but for round-off.
_ROUND_OFF = 1e-13


def select(
    model: Model, pool: Any, criterion: Any, k: int = 1, *, batch: bool = False, prune: bool = True
) -> Int[Numbers, " k"]:
    """The indices of the `k` best points, best first. Ties go to the lower index.

    Args:
        model, pool, criterion: as in `uq.score`. A NaN score counts as the worst.
        k: how many points.
        batch: False gives the plain top k, which often lie together. True picks one at a time,
            each as if the earlier picks had been run and had returned their predictions. Its
            points are distinct, and those that a model without noise has run come last.
        prune: rule points out by cheap bounds where the criterion allows. The result is the same.

    Returns:
        `k` indices into the pool. A batch has fewer, with a warning, if the pool has fewer
        distinct points.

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
    if batch:
        return _select_batch(model, pool, criterion, k, prune)
    if not is_traceable(pool):
        return best_of(model, pool, criterion, k, prune)[0]
    scores = whole(score(model, pool, criterion))
    _require_one_score(scores.shape[1:])
    count = as_count(k, "k", most=len(scores))
    return jnp.argsort(-scores if criterion.larger_is_better else scores)[:count]


@host_only(name="batch=True", instead="batch=False with Model.believe")
def _select_batch(model: Model, pool: Any, criterion: Criterion, k: int, prune: bool) -> Indices:
    with Devices(pool).in_use() as devices:
        source = open_pool(pool, model, devices)
        count = _count_wanted(k, source)
        picks = _batch(model, criterion, source, devices, prune, count)
    if len(picks) < count:
        message = f"The batch has {len(picks)} of k = {count} points: the pool only repeats those."
        warn(message)
    return picks


@host_only(name="Selecting from a uq.Pool or a file", instead="an array as the pool")
def best_of(
    model: Model, pool: Any, criterion: Criterion, k: int, prune: bool = True
) -> tuple[Indices, Float[np.ndarray, " k"]]:
    """The plain top k of `select`, and their scores."""
    with Devices(pool).in_use() as devices:
        source = open_pool(pool, model, devices)
        count = _count_wanted(k, source)
        return _Search(model, criterion, source, devices, prune).best(count)


def _batch(
    model: Model, criterion: Criterion, source: Source, devices: Devices, prune: bool, count: int
) -> Indices:
    """Pick points one by one, each time conditioning the model on its own prediction there.

    That does not rule a pick out, since the rest may score worse where the model is sure. So picks
    are barred, and so are the model's exact runs until nothing else is left.
    """
    model = devices.replicate(model)
    sizes = np.abs(np.asarray(model.x)).max(axis=0)
    sizes[sizes == 0] = 1
    known = _exact_runs(model)
    picked = np.empty((0, model.dim))
    picks: list[int] = []
    while len(picks) < count:
        is_barred = partial(_is_among, sizes, np.vstack([known, picked]))
        best, _ = _Search(model, criterion, source, devices, prune, is_barred).best(1)
        if len(best):
            picks.append(best[0])
            picked = np.vstack([picked, source.point(best[0])])
            if len(picks) < count:
                model = model.believe(picked[-1:])
        elif len(known):
            known = known[:0]
        else:
            break
    return np.array(picks)


def _exact_runs(model: Model) -> Points:
    """The points at which another run would tell nothing."""
    if np.asarray(model.noise_std).any():
        return np.empty((0, model.dim))
    return model.on_host().run_points()


def _is_among(sizes: Float[np.ndarray, " d"], others: Points, x: Points) -> Bool[np.ndarray, " n"]:
    """Whether each row of `x` is one of `others`, up to round-off in inputs of these `sizes`."""
    gaps, _ = KDTree(others / sizes).query(x / sizes, p=np.inf, distance_upper_bound=_ROUND_OFF)
    return np.isfinite(gaps)


def _count_wanted(k: int, source: Source) -> int:
    return as_count(k, f"k, for a pool of {source.size:,} points,", most=source.size)


def _require_one_score(shape: tuple[int, ...]) -> None:
    if shape:
        raise ValueError(
            f"The criterion gives {shape} scores per point, but select needs one. "
            "Pass model.output(i), or a function that combines the outputs."
        )


def _best_scores(state: tuple[Screen, PrunableCriterion], x: Float[Array, "m d"]) -> Array:
    screen, criterion = state
    return screen.best_score(criterion, x)


class _Survivors(NamedTuple):
    """The points of a block that are not yet ruled out: the first `count` of `rows`.

    `places` says where each stood in its block, and is None if none has moved.
    """

    rows: Float[Array, "block d"]
    places: Int[Array, " block"] | None
    count: Any


class _Search:
    """One pass over a pool. It ranks by merit: the score, signed so that larger is better.

    Blocks stay on the devices. Only counts, and points that beat the best so far, come to the host.
    A point that `is_barred` is dropped there, so that it never sets the score to beat.
    """

    def __init__(
        self,
        model: Model,
        criterion: Criterion,
        source: Source,
        devices: Devices,
        prune: bool,
        is_barred: Callable[[Points], Bool[np.ndarray, " n"]] | None = None,
    ) -> None:
        self._is_barred = is_barred
        self._source = source
        self._devices = devices
        self._state = model, bound = prepare(model, criterion, source, devices)
        _require_one_score(score_shape(self._state))
        self._sign = 1 if criterion.larger_is_better else -1
        is_prunable = prune and isinstance(criterion, PrunableCriterion)
        found = screens(model) if is_prunable and source.size > _FIRST_SAMPLE else []
        self._screens = [devices.replicate((screen, bound)) for screen in found]
        self._chunk = devices.chunk_size(model.mixture.outputs.posterior.size)
        self._passed = [0.0] * len(self._screens)
        self._merits = np.empty(0)
        self._indices = np.empty(0, dtype=int)

    def best(self, k: int) -> tuple[Indices, Float[np.ndarray, " k"]]:
        """The indices and the scores of the `k` best points, best first."""
        for number, (start, count, rows) in enumerate(self._source.blocks()):
            left = _Survivors(rows, None, count)
            taken = 0
            if len(self._indices) < k:  # Bounds are of no use until there is a score to beat.
                taken = min(max(k, _FIRST_SAMPLE), count)
                self._admit(left._replace(count=taken), start, 0, k)
            for stage in range(len(self._screens)):
                is_useful = self._passed[stage] < _FEW_PRUNED or number % _RETRY_EVERY == 1
                if is_useful and left.count > taken and len(self._indices) == k:
                    left = self._screen(stage, left, taken)
                    taken = 0
            if left.count > taken:
                self._admit(left, start, taken, k)
        return self._indices, self._sign * self._merits

    def _screen(self, stage: int, left: _Survivors, taken: int) -> _Survivors:
        """Drop the points whose bound at this `stage` falls short of the k-th best merit."""
        state = self._screens[stage]
        chunk = self._devices.chunk_size(state[0].size) if stage == 0 else _FEW_POINTS
        best = self._devices.evaluate(_best_scores, state, left.rows, left.count, chunk)
        kept, _ = _at_least(left, best, self._sign, self._merits[-1], taken)
        count = int(kept.count)
        self._passed[stage] = count / left.count
        return kept._replace(count=count)

    def _admit(self, left: _Survivors, start: int, taken: int, k: int) -> None:
        """Score the survivors past the first `taken` exactly, and merge them with the best."""
        scores = self._devices.evaluate(
            exact_scores, self._state, left.rows, left.count, self._chunk
        )
        least = self._merits[-1] if len(self._indices) == k else -np.inf
        kept, scores = _at_least(left, scores, self._sign, least, taken)
        count = int(kept.count)
        if count == 0:
            return
        places, values = _to_host((kept.places, scores), count)
        if self._is_barred is not None:
            (rows,) = _to_host((kept.rows,), count)
            is_new = ~self._is_barred(rows)
            places = places[is_new]
            values = values[is_new]
        merits = np.append(self._merits, np.where(np.isnan(values), -np.inf, self._sign * values))
        order = np.argsort(-merits, kind="stable")[:k]
        self._merits = merits[order]
        self._indices = np.append(self._indices, start + places.astype(int))[order]


@compiled_for_speed
def _at_least(
    left: _Survivors, scores: Float[Array, " block"], sign: Any, least: Any, taken: Any
) -> tuple[_Survivors, Float[Array, " block"]]:
    """Move to the front the survivors past the first `taken` whose merit may reach `least`."""
    size = len(scores)
    page = jnp.arange(_PAGE, dtype=jnp.int32)

    # Both loops end with their last page that is in use, so that few survivors cost little.
    def find(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, count = state
        rows = (number * _PAGE).astype(jnp.int32) + page
        merits = sign * jax.lax.dynamic_slice_in_dim(scores, rows[0], _PAGE)
        is_kept = (rows >= taken) & (rows < left.count) & ~(merits < least)
        ranks = count + jnp.cumsum(is_kept, dtype=jnp.int32)
        return order.at[jnp.where(is_kept, ranks - 1, size)].set(rows, mode="drop"), ranks[-1]

    def move(number: Array, moved: Any) -> Any:
        rows = jax.lax.dynamic_slice_in_dim(order, number * _PAGE, _PAGE)
        return jax.tree.map(
            lambda to, source: jax.lax.dynamic_update_slice_in_dim(
                to, source[rows], number * _PAGE, axis=0
            ),
            moved,
            columns,
        )

    start = jnp.zeros(size, jnp.int32), jnp.zeros((), jnp.int32)
    order, count = jax.lax.fori_loop(0, -(-left.count // _PAGE), find, start)
    places = jnp.arange(size, dtype=jnp.int32) if left.places is None else left.places
    columns = left.rows, places, scores
    empty = jax.tree.map(jnp.zeros_like, columns)
    rows, places, scores = jax.lax.fori_loop(0, -(-count // _PAGE), move, empty)
    return _Survivors(rows, places, count), scores


def _to_host(columns: tuple[Any, ...], count: int) -> list[np.ndarray]:
    """Copy the first `count` rows of each array, in pages of one shape that compile once."""
    pages = [_page(columns, first) for first in range(0, count, _PAGE)]
    return [np.concatenate(part)[:count] for part in zip(*pages, strict=True)]


@compiled
def _page(columns: Any, first: Any) -> Any:
    return jax.tree.map(lambda column: jax.lax.dynamic_slice_in_dim(column, first, _PAGE), columns)
