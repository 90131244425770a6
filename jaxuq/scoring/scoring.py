"""`uq.score`: a criterion at every point of a pool.

The pool is streamed through the devices a block at a time. Under a JAX transformation it is one
array instead, and is mapped in chunks, so that the scores can be differentiated.
"""

import os
from collections import deque
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuq.checks import Numbers, is_transforming
from jaxuq.gp import bulk
from jaxuq.inputs.points import points_where_they_lie
from jaxuq.model.model import Model, require_model
from jaxuq.model.trimming import LARGE_POOL, trimmed
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.device_rows import by_rows
from jaxuq.numerics.mapping import map_chunks
from jaxuq.scoring.blocks import Devices
from jaxuq.scoring.criterion import Criterion, Scores, as_criterion
from jaxuq.scoring.pools import Pool, Source, open_pool
from jaxuq.tracing import host_only


def score(
    model: Model, pool: Any, criterion: Any, *, out: np.ndarray | None = None
) -> Float[Numbers, "n *k"]:
    """The criterion at each point, as a NumPy array. Working memory does not grow with the pool.

    Args:
        model: from `uq.fit`.
        pool: an `(n, d)` array or table, the path of a `.npy` file, or a `uq.Pool`.
        criterion: one of `uq.criteria`, or your own function of a `Prediction`.
        out: an array to write to, such as a `numpy.memmap` when the scores are too many to hold.

    Returns:
        The scores, `(n,)` or `(n, k)` for k outputs. Under `jit`, `grad` or `vmap` the pool must
        be an array, and the result is a JAX array.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = inputs.design(30)
        >>> model = uq.fit(x, x[:, 0] + x[:, 1], inputs=inputs)
        >>> scores = uq.score(model, [[1.0, 0.0], [1.0, 1.0]], uq.criteria.EI(best=3.0))
        >>> print(scores.round(2))  # 3 − (a + b), where the model is sure
        [2. 1.]
    """
    require_model(model)
    criterion = as_criterion(criterion)
    if not is_traceable(pool) or out is not None:
        return _streamed(model, pool, criterion, out)
    points = points_where_they_lie(pool, model.dim, model.names, model.labels, "pool")
    return by_rows(_in_chunks, (model, criterion.bind(model)), jnp.asarray(points))


def _in_chunks(state: tuple[Model, Criterion], x: Float[Array, "m d"]) -> Scores:
    chunk = bulk.chunk_size(state[0].mixture.outputs.posterior.size)
    return map_chunks(partial(exact_scores, state), x, chunk)


def is_traceable(pool: Any) -> bool:
    """Whether a JAX transformation is under way, and can take this pool as one array."""
    return is_transforming() and not isinstance(pool, Pool | str | os.PathLike)


@host_only(name="Scoring a uq.Pool or a file, or into out,", instead="an array, and no out")
def _streamed(
    model: Model, pool: Any, criterion: Criterion, out: np.ndarray | None
) -> Float[np.ndarray, "n *k"]:
    with Devices(pool).in_use() as devices:
        return _score_blocks(model, open_pool(pool, model, devices), criterion, devices, out)


def _score_blocks(
    model: Model, source: Source, criterion: Criterion, devices: Devices, out: np.ndarray | None
) -> Float[np.ndarray, "n *k"]:
    """Score the pool block by block, into `out` or a new array."""
    state = prepare(model, criterion, source, devices)
    chunk = devices.chunk_size(state[0].mixture.outputs.posterior.size)
    shape = (source.size, *score_shape(state))
    scores = np.empty(shape) if out is None else out
    if not isinstance(scores, np.ndarray) or scores.shape != shape or scores.dtype.kind != "f":
        raise ValueError(f"out must be a NumPy array of floats with shape {shape}.")
    running: deque[tuple[int, int, Array]] = deque()
    for start, count, rows in source.blocks():
        running.append((start, count, devices.evaluate(exact_scores, state, rows, count, chunk)))
        # One block stays under way while the next is read.
        while len(running) > (start + count < source.size):
            first, number, values = running.popleft()
            scores[first : first + number] = np.asarray(values)[:number]
    return scores


def prepare(
    model: Model, criterion: Criterion, source: Source, devices: Devices
) -> tuple[Model, Criterion]:
    """Bind the criterion to the model, and put both on the devices.

    For a large pool the model first drops its padding, which repays a compilation of its own.
    """
    if source.size > LARGE_POOL:
        model = replace(model, mixture=trimmed(model.mixture))
    model, criterion = devices.replicate((model, criterion))
    return model, devices.replicate(_bind(criterion, model))


@compiled
def _bind(criterion: Criterion, model: Model) -> Criterion:
    return criterion.bind(model)


def exact_scores(state: tuple[Model, Criterion], x: Float[Array, "m d"]) -> Scores:
    """Score points with the whole model. `state` is what `prepare` returns."""
    model, criterion = state
    return criterion.at(model, x)


def score_shape(state: tuple[Model, Criterion]) -> tuple[int, ...]:
    """The shape of one point's score."""
    return _exact_scores.eval_shape(state, np.zeros((1, state[0].dim))).shape[1:]


_exact_scores = jax.jit(exact_scores)
