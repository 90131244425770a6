"""Shows that `make test-shapes` can fail. Without its import hook, these calls all go through."""

import jax
import numpy as np
import pytest
from jaxtyping import TypeCheckError

from jaxuq.gp.posterior import Runs, pad_correlation
from jaxuq.numerics.panels import panel_rule


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_an_axis_that_would_broadcast_is_refused(wrap):
    assert wrap(pad_correlation)(np.eye(3), np.ones(3), np.ones(3, bool)).shape == (3, 3)
    with pytest.raises(TypeCheckError, match="nugget"):
        wrap(pad_correlation)(np.eye(3), np.ones(1), np.ones(3, bool))


def test_a_field_of_the_wrong_dtype_is_refused():
    with pytest.raises(TypeCheckError, match="real"):
        Runs(np.ones((3, 2)), np.ones(3), np.ones(3))


def test_a_result_of_the_wrong_shape_is_refused(monkeypatch):
    monkeypatch.setattr("jaxuq.numerics.panels.unit_rule", lambda order: (np.ones(2), np.ones(3)))
    with pytest.raises(TypeCheckError, match="return value"):
        panel_rule(np.zeros(4), np.ones(4), 2)
