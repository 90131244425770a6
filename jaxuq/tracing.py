"""The edges of what JAX can trace, where a user gets one sentence in place of a tracer's error."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxuq.checks import host_error, is_concrete, is_transforming

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
Tree = TypeVar("Tree")


def host_only(
    instead: str = "a result that you computed beforehand", name: str | None = None
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Mark a function that needs its arguments' values. `instead` names what does not.

    Inside a transformation it refuses traced arguments, and with constant ones it runs at once.
    `name` is what the message calls it, if not by its own.
    """

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        @functools.wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
            if not is_transforming():
                return function(*arguments, **keywords)
            if _holds_tracer((arguments, keywords), seen={}):
                raise host_error(name or function.__qualname__.removesuffix(".__init__"), instead)
            with jax.core.eval_context():
                return function(*arguments, **keywords)

        return call

    return decorate


def _holds_tracer(tree: Any, seen: dict[int, Any]) -> bool:
    """A limit state, a criterion or a goal may close over a traced number, which is no leaf."""
    if not is_concrete(tree):
        return True
    for leaf in jax.tree.leaves(tree, is_leaf=dataclasses.is_dataclass):
        if id(leaf) not in seen:
            seen[id(leaf)] = leaf  # Keeping it alive keeps its id its own.
            if _holds_tracer(list(_parts(leaf)), seen):
                return True
    return False


def _parts(thing: Any) -> Iterator[Any]:
    """What a function or a dataclass holds."""
    if inspect.isfunction(thing):
        yield inspect.getclosurevars(thing).nonlocals, thing.__defaults__, thing.__kwdefaults__
    elif inspect.ismethod(thing):
        yield thing.__self__, getattr(thing.__self__, "__dict__", None)
    elif isinstance(thing, functools.partial):
        yield thing.func, thing.args, thing.keywords
    elif not inspect.isclass(thing) and (callable(thing) or dataclasses.is_dataclass(thing)):
        yield getattr(thing, "__dict__", None)


def differentiable_once(tree: Tree, name: str) -> Tree:
    """The arguments of a function whose second derivatives would come out wrong, and so raise."""

    @jax.custom_jvp
    def after_one_derivative(leaf: Any) -> Any:
        return leaf

    @after_one_derivative.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(f"{name} has first derivatives only, so take differences of its gradient.")

    @jax.custom_jvp
    def marked(leaf: Any) -> Any:
        return leaf

    marked.defjvp(lambda primals, tangents: (after_one_derivative(*primals), *tangents))
    return jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else marked(leaf), tree)


def held_constant(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves what is not traced as it is."""
    return jax.tree.map(
        lambda leaf: leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf), tree
    )
