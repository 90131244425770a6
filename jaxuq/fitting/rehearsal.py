"""Compiles a study's largest programs in the background, while its first runs are made.

JAX compiles each program once, and a caller that needs one early waits for it. So nothing is
compiled twice, and no result depends on this.
"""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxuq.fitting.candidates import CandidateModels
from jaxuq.fitting.options import set_up
from jaxuq.fitting.search import Task
from jaxuq.gp.kernels import Kernel
from jaxuq.inputs.joint import Inputs
from jaxuq.model.host import CHUNK, HostModel
from jaxuq.model.mixture import Mixture


def compile_ahead(
    x: Float[np.ndarray, "n d"],
    inputs: Inputs,
    kernel: str | Kernel | None,
    noise: Any,
    capacity: int,
) -> None:
    """Start to compile what a calibrated fit at `x` will need, and return at once."""
    made_up = np.arange(len(x), dtype=float)  # Only the shapes count.
    with warnings.catch_warnings(action="ignore"):
        setup = set_up(x, made_up, inputs, kernel=kernel, noise=noise, capacity=capacity)
    task = CandidateModels(setup, kernel, None, shared=True).task(0)
    # One thread takes the search, which is needed first and takes longest. One evaluation of it
    # compiles it all. The futures go unread: an error here recurs in the study, which reports it.
    threads = ThreadPoolExecutor(2, "jaxuq-compile")
    threads.submit(task.search, np.zeros((1, task.space.free_count)), evaluations=1)
    threads.submit(_predictions, task)
    threads.shutdown(wait=False)


def _predictions(task: Task) -> None:
    offset = np.zeros(task.space.free_count)
    shapes = jax.eval_shape(lambda task: task.output(task.space.prior(offset, task.runs)), task)
    output = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    dim = len(task.space.length)
    stacked = jax.tree.map(lambda leaf: leaf[None], output)
    HostModel(Mixture(stacked, np.ones((1, 1)))).compile(np.zeros((CHUNK, dim)))
