"""The two integrators give the same answers through one interface."""

import numpy as np
import pytest
from helpers import plane

import jaxuq as uq
from jaxuq.integrals.closed_form import ClosedForm
from jaxuq.integrals.integrator import integrator
from jaxuq.integrals.measure import Measure
from jaxuq.integrals.quadrature import Quadrature


def fitted(**options):
    x = np.asarray(plane().design(20))
    return uq.fit(x, 9 + np.sin(x[:, 0]) + x[:, 0] * x[:, 1] / 4, inputs=plane(), **options)


@pytest.mark.parametrize(("transform", "kind"), [(None, ClosedForm), ("log", Quadrature)])
def test_only_a_linked_model_needs_quadrature(transform, kind):
    model = fitted(transform=transform)
    assert type(integrator(model, Measure.read(model, plane(), None))) is kind


@pytest.mark.parametrize("kind", [ClosedForm, Quadrature])
def test_each_integrator_gives_the_moments_at_a_held_input(kind):
    model = fitted()
    at = {plane().names[1]: 0.3}
    exact = uq.moments(model, plane(), at=at)
    wanted = [exact.mean, exact.predictor_variance]
    found = kind(model, Measure.read(model, plane(), at))
    np.testing.assert_allclose(found.predictor_moments(), wanted, rtol=1e-3)
    # A search's rule has only 256 points.
    np.testing.assert_allclose(found.held().summary(np.array([[0.3]]))[:2, 0], wanted, rtol=0.05)
