"""The examples in the public docstrings run, and print what they say."""

import doctest
import inspect
from collections import defaultdict

import interface
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import opensees_or_skip
from matplotlib import pyplot as plt

import jaxuq as uq


def examples_by_module():
    """The names and docstrings that hold examples, under the module that defines them."""
    modules = defaultdict(list)
    for name, _, thing in interface.entries():
        if ">>>" in (thing.__doc__ or ""):
            module = inspect.getmodule(getattr(thing, "fget", thing))
            modules[module.__name__].append((name, thing.__doc__))
    return modules


EXAMPLES = examples_by_module()


@pytest.mark.extended
@pytest.mark.parametrize("module", EXAMPLES)
def test_the_examples_print_what_they_say(module, tmp_path, monkeypatch):
    if module.endswith("opensees"):
        opensees_or_skip()
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    for name, docstring in EXAMPLES[module]:
        names = {"__name__": __name__, "np": np, "jax": jax, "jnp": jnp, "uq": uq}
        example = doctest.DocTestParser().get_doctest(docstring, names, name, module, 0)
        runner.run(example, out=report.append)
    plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0, "".join(report)


def test_every_public_function_and_constructor_has_an_example():
    # Modules, and the classes that users only receive, have no signature.
    called = {name: thing for name, thing in interface.exported() if interface.signature(thing)}
    assert [name for name, thing in called.items() if "Example:" not in thing.__doc__] == []
