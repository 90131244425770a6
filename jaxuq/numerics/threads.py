"""Keeps LAPACK on one thread for small matrices.

Its helper threads gain nothing there, and then spin for a tenth of a second on the cores that
XLA needs next. On two cores that doubled the time of a study.
"""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

# In rows; one of the padded sizes. Past it, a factorisation is large enough to share out.
_LARGEST_SMALL = 320
_controller = functools.cache(ThreadpoolController)


def lapack_threads_for(size: int) -> AbstractContextManager[Any]:
    """A context in which LAPACK has one thread, if a matrix of `size` rows is small.

    The previous setting returns on exit, so wait for JAX's results inside the block.
    """
    return (
        _controller().limit(limits=1, user_api="blas") if size <= _LARGEST_SMALL else nullcontext()
    )
