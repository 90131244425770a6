"""`jax.jit` with the XLA options that suit our programs on a CPU. No global setting changes.

A study often spends longer compiling than computing. So each function chooses its trade:
`compiled_lightly` compiles fastest, `compiled_for_speed` runs fastest, and `compiled` lies between.
Options that the installed XLA does not know are left out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxuq.checks import is_transforming
from jaxuq.numerics.devices import placement_for, whole_on_devices_of

Function = Callable[..., Any]
Options = tuple[tuple[str, Any], ...]

# In jax 0.10 the newer emitters take twice as long to compile, and their kernel matrices twice as
# long to run. jax 0.12 has no such option.
_OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
# For programs that take longer to compile than they will ever run.
_QUICK_TO_COMPILE: Options = (
    _OLDER_EMITTERS,
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
)
# For those that run a few times, or spend their time in LAPACK and matrix products. They compile
# three times as fast again, and their own loops take twice as long.
_UNOPTIMISED: Options = (_OLDER_EMITTERS, ("xla_backend_optimization_level", 0))
# For loops over many points. A CPU without AVX-512 ignores the width.
_QUICK_TO_RUN: Options = (_OLDER_EMITTERS, ("xla_cpu_prefer_vector_width", 512))


def compiled(function: Function, *static: int) -> Function:
    """Jit `function` to compile quickly. The arguments at the positions `static` are not traced."""
    return _with_options(function, static, _QUICK_TO_COMPILE)


def compiled_lightly(function: Function, *static: int) -> Function:
    """Jit `function` without optimisation, for code that runs seldom or mostly in LAPACK."""
    return _with_options(function, static, _UNOPTIMISED)


def compiled_for_speed(function: Function, *static: int) -> Function:
    """Jit `function` to run quickly, for loops over many points."""
    return _with_options(function, static, _QUICK_TO_RUN)


def with_static(*static: int) -> Callable[[Function], Function]:
    """`compiled`, as a decorator of a function that has static arguments."""
    return lambda function: compiled(function, *static)


def _with_options(function: Function, static: tuple[int, ...], options: Options) -> Function:
    """Jit with the `options` for outermost calls, and without them inside a transformation."""
    nested = jax.jit(function, static_argnums=static)

    @functools.cache
    def outermost() -> Function:
        known = {name: value for name, value in options if _is_supported(name, value)}
        return jax.jit(function, static_argnums=static, compiler_options=known)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # JAX refuses options on a function that is called inside another.
        if is_transforming():
            return nested(*arguments, **keywords)
        if jax.config.jax_transfer_guard_host_to_device not in (None, "allow"):  # type: ignore[attr-defined]
            arguments = _sent_explicitly(arguments, static)
        return outermost()(*arguments, **keywords)

    return call


def _sent_explicitly(arguments: tuple[Any, ...], static: tuple[int, ...]) -> tuple[Any, ...]:
    """Make the transfers that the call would make, in the way that a transfer guard asks for.

    That is several times slower than leaving them to `jit`, and so is done only under a guard.
    """
    target = placement_for(arguments)

    def send(leaf: Any) -> Any:
        return jax.device_put(leaf, target) if whole_on_devices_of(leaf) is None else leaf

    return tuple(
        argument if index in static else jax.tree.map(send, argument)
        for index, argument in enumerate(arguments)
    )


@functools.cache
def _is_supported(name: str, value: Any) -> bool:
    """Whether XLA accepts this option on a CPU, found by compiling an empty program."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
