"""The type checker for jaxtyping's import hook, as `make test-shapes` uses it.

It checks the arrays' dtypes and axes, and leaves other types to mypy. A general checker would
refuse two things that the package does on purpose: NumPy arrays pass for JAX's, and an axis such
as "n+p" is named where n and p are not. Such an axis is checked as one more name.
"""

import functools
import inspect
import re
from types import UnionType
from typing import Any, Union, get_args, get_origin

from jaxtyping import AbstractArray


def checked(function):
    signature = inspect.signature(function)

    def call(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            _check(value, signature.parameters[name].annotation, name)
        result = function(*args, **kwargs)
        _check(result, signature.return_annotation, "the result")
        return result

    return functools.wraps(function)(call)


def _check(value, hint, name):
    if get_origin(hint) is tuple and isinstance(value, tuple) and ... not in get_args(hint):
        for item, item_hint in zip(value, get_args(hint), strict=True):
            _check(item, item_hint, name)
    elif hasattr(value, "shape"):
        choices = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
        arrays = [_loosened(choice) for choice in choices if _is_array(choice)]
        if arrays and not any(isinstance(value, array) for array in arrays):
            raise TypeError(f"{name} is {value.dtype}{list(value.shape)}, not {hint}")


def _is_array(hint):
    return isinstance(hint, type) and issubclass(hint, AbstractArray)


@functools.cache
def _loosened(hint):
    axes = re.sub(r"(?<=\w)[-+*/]+(?=\w)", lambda sign: f"_{ord(sign[0][0])}_", hint.dim_str)
    return hint.dtype[Any, re.sub(r"\b(?=\d+_)", "axis", axes)]
