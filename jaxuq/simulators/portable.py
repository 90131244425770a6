"""Makes a simulator fit to be sent to any worker, and what comes of it fit to be sent back.

A worker may be a fresh process on another host, in which JAX is still set to float32. `Portable`
switches that before the function is unpickled, and returns an exception as a value that can always
be pickled.
"""

import contextlib
import os
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any

import jax

from jaxuq.checks import enable_x64
from jaxuq.simulators.results import Reading
from jaxuq.simulators.supervisor import GPU_SHARING

FORK_REFUSAL = (
    "The executor forks its workers, and JAX hangs in a forked process. Make it with "
    'mp_context=multiprocessing.get_context("spawn"), or leave executor= out and pass workers=.'
)
# A forked process inherits this, whereas a spawned one imports the module for itself.
_IMPORTED_BY = os.getpid()


@dataclass(frozen=True)
class Raised:
    """What a simulator raised. It leaves its process as text.

    Many exceptions cannot be pickled, or not restored, and that breaks a whole pool.
    """

    reason: str
    error: BaseException

    @classmethod
    def of(cls, error: BaseException) -> "Raised":
        reason = type(error).__name__
        with contextlib.suppress(Exception):  # Its `__str__` is the user's code too.
            reason += f": {error}"
        return cls(reason, error)

    def __reduce__(self) -> tuple[Any, ...]:
        account = "".join(traceback.format_exception(self.error))
        return Raised, (self.reason, RuntimeError(f"In the worker:\n{account}"))


class Portable:
    """Calls a function in float64, in whichever thread or process it ends up."""

    def __init__(self, function: Callable[..., Any], home: int | None = None) -> None:
        """`home` is the study's process."""
        self._function = function
        self._home = home or os.getpid()

    def __call__(self, *arguments: Any) -> Reading | Raised:
        """Return the outputs, or what the simulator raised. An interruption is raised."""
        is_away = os.getpid() != self._home
        if is_away and self._home == _IMPORTED_BY != os.getpid():
            raise InterruptedError(FORK_REFUSAL)
        try:
            with jax.enable_x64(True):
                returned = self._function(*arguments)
                reading = returned if isinstance(returned, Reading) else Reading(returned)
                return reading.as_numbers()
        except (InterruptedError, BrokenExecutor, KeyboardInterrupt):  # No fault of the point.
            raise
        except BaseException as error:
            if not (is_away or isinstance(error, Exception)):  # The study itself is to exit.
                raise
            return Raised.of(error)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle restores arguments in order, so the function's arrays and imports come later."""
        return _restore, (_Preparation(), self._function, self._home)


class _Preparation:
    """Unpickling one prepares the process for JAX, as a side effect."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepare_process, ()


def _prepare_process() -> None:
    for name, value in GPU_SHARING.items():
        os.environ.setdefault(name, value)
    enable_x64()


def _restore(_: None, function: Callable[..., Any], home: int) -> Portable:
    return Portable(function, home)
