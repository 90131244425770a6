"""`uq.fit_field`, and the maps that follow from it, against sums over the simulator itself."""

import functools
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import plane, plane_grid, ripples
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq
from jaxuq.model import cells

DATA = Path(__file__).parent / "data"
X = np.asarray(plane().design(40))
NEW = np.asarray(plane().design(200, seed=1))


@functools.cache
def fitted():
    return uq.fit_field(X, ripples(X), inputs=plane())


def true_variances(function=ripples):
    """The mean, the variance, and the part of that which each input explains alone."""
    x, weights = plane_grid()
    y = function(x).reshape(40, 40, -1)
    wa, wb = weights.reshape(40, 40).sum(axis=1), weights.reshape(40, 40).sum(axis=0)
    mean = np.einsum("a,b,abk->k", wa, wb, y)
    variance = np.einsum("a,b,abk->k", wa, wb, (y - mean) ** 2)
    alone = wa @ (np.einsum("b,abk->ak", wb, y) - mean) ** 2
    other = wb @ (np.einsum("a,abk->bk", wa, y) - mean) ** 2
    return mean, variance, np.stack([alone, other])


def holds(estimate, truth, slack=1e-12):
    truth = np.reshape(truth, np.shape(estimate.value))
    return (estimate.low - slack <= truth) & (truth <= estimate.high + slack)


def test_every_run_is_interpolated_and_new_ones_lie_in_the_band():
    field = fitted()
    assert (field.shape, field.run_count) == ((6, 5), 40)
    assert_allclose(field.predict(X).mean, ripples(X), atol=1e-4)
    prediction = field.predict(NEW)
    errors = np.abs(prediction.mean - ripples(NEW))
    assert np.mean(errors**2) < 1e-5 * ripples(NEW).var(axis=0).mean()
    assert np.mean(errors[:, 1:] <= 2 * prediction.std[:, 1:]) > 0.9


def test_what_the_modes_leave_is_counted_in_the_error():
    """One component cannot hold two independent patterns, of which the second is mere noise."""
    rough = np.random.default_rng(0).normal(size=len(X))
    y = np.column_stack([10 * X[:, 0], 10 * X[:, 0], 0.1 * rough])
    field = uq.fit_field(X, y, inputs=plane(), components=1)
    assert field.component_count == 1
    assert np.median(field.predict(NEW).std[:, 2]) > 0.09
    assert uq.moment_intervals(field, plane()).variance.high[2] > 0.01


def test_cross_validation_gives_a_kernel_to_each_pattern_that_needs_one():
    def two_scales(x):
        return np.column_stack([3 * np.sin(3 * x[:, 0]), np.sin(4 * x[:, 1]), 0 * x[:, 0]])

    def error(field):
        return np.mean((field.predict(NEW).mean - two_scales(NEW)) ** 2)

    chosen = uq.fit_field(X, two_scales(X), inputs=plane())
    assert chosen.component_count == 2
    assert error(chosen) < error(uq.fit_field(X, two_scales(X), inputs=plane(), components=1))
    assert uq.fit_field(X, np.outer(X[:, 0], [1, 2, 3]), inputs=plane()).component_count == 1


def test_the_maps_of_the_moments_and_their_intervals():
    mean, variance, _ = true_variances()
    found = uq.moments(fitted(), plane())
    assert_allclose(found.mean, mean.reshape(6, 5), atol=1e-3)
    assert_allclose(found.variance, variance.reshape(6, 5), rtol=5e-3, atol=1e-20)
    intervals = uq.moment_intervals(fitted(), plane())
    assert holds(intervals.mean, mean).mean() > 0.9
    assert holds(intervals.variance, variance).mean() > 0.9
    assert np.all(intervals.variance.error <= 0.05 * intervals.variance.value)
    assert_array_equal(intervals.variance.high[0], 0)


def test_the_maps_of_the_indices_and_those_of_the_whole():
    _, variance, alone = true_variances()
    varies = np.arange(30) >= 5
    first = alone[:, varies] / variance[varies]
    found = uq.sobol(fitted(), plane(), order=2)
    assert_array_equal(found.defined.ravel(), varies)
    assert np.isnan(found.first[:, 0]).all()
    assert_allclose(found.first.reshape(2, -1)[:, varies], first, atol=0.01)
    assert_allclose(found.total.reshape(2, -1)[:, varies], 1 - first[::-1], atol=0.01)
    assert_allclose(found.second[0, 1].ravel()[varies], 1 - first.sum(axis=0), atol=0.01)
    assert_allclose(found.whole.first, alone.sum(axis=1) / variance.sum(), atol=2e-3)
    assert_array_equal(found.leading.ravel(), np.append([-1] * 5, first.argmax(axis=0)))
    assert "as a whole" in repr(found)
    intervals = uq.sobol_intervals(fitted(), plane())
    assert holds(intervals.first[:, 1:], first, 1e-9).mean() > 0.85
    assert holds(intervals.whole.first, alone.sum(axis=1) / variance.sum()).all()


def test_weights_decide_the_indices_of_the_whole():
    weights = np.array([0, 0, 0, 0, 0, 1.0])
    field = uq.fit_field(X, ripples(X), inputs=plane(), weights=weights)
    _, variance, alone = true_variances()
    expected = alone[:, 25:].sum(axis=1) / variance[25:].sum()
    assert_allclose(uq.sobol(field, plane()).whole.first, expected, atol=2e-3)
    assert_allclose(field.predict(NEW).mean[:, 2], ripples(NEW)[:, 2], atol=0.05)


@pytest.mark.parametrize("way", ["nan", "masked array", "argument"])
def test_masked_cells_are_nan_and_leave_the_others_alone(way):
    mask = np.zeros((6, 5), bool)
    mask[3, 1:3] = True
    y = ripples(X)
    y[:, mask] = np.nan if way == "nan" else 1e9 * X[:, :1]
    y = np.ma.masked_array(y, np.broadcast_to(mask, y.shape)) if way == "masked array" else y
    field = uq.fit_field(X, y, inputs=plane(), mask=mask if way == "argument" else None)
    found = uq.moments(field, plane())
    for maps in (field.predict(NEW).mean[0], field.predict(NEW).std[0], found.mean, found.std):
        assert_array_equal(np.isnan(maps), mask)
    assert_allclose(found.mean[~mask], true_variances()[0][~mask.ravel()], atol=1e-3)
    slope = jax.grad(lambda x: jnp.nansum(field.predict(x).mean))(NEW[:1])
    assert np.isfinite(slope).all()


def test_predictions_have_the_simulators_gradient():
    point = np.array([[1.1, 0.4]])
    found = jax.jit(jax.grad(lambda x: fitted().predict(x).mean[0, 4, 3]))(point)
    steps = 1e-5 * np.eye(2)
    assert_allclose(
        found[0], (ripples(point + steps) - ripples(point - steps))[:, 4, 3] / 2e-5, 1e-3
    )


@pytest.mark.extended
def test_the_maps_can_be_differentiated_in_the_inputs_and_the_model_traced():
    def summary(mean, field):
        inputs = uq.Inputs({"a": uq.normal(mean, 0.5), "b": uq.uniform(-1.0, 2.0)})
        moments = uq.moments(field, inputs)
        return jnp.stack(
            [moments.mean[4, 3], moments.std[4, 3], uq.sobol(field, inputs).first[0, 4, 3]]
        )

    difference = (summary(1.001, fitted()) - summary(0.999, fitted())) / 0.002
    assert_allclose(jax.jit(jax.jacrev(summary))(1.0, fitted()), difference, rtol=2e-3)


def test_chunks_of_cells_join_without_a_seam():
    scales = np.linspace(1, 2, cells.CHUNK + 7)
    y = (X[:, :1] * scales + X[:, 1:] * scales[::-1]).astype(np.float32)
    found = uq.moments(uq.fit_field(X, y, inputs=plane()), plane())
    assert_allclose(found.variance, 0.25 * scales**2 + 0.75 * scales[::-1] ** 2, rtol=1e-3)


@pytest.mark.extended
def test_held_correlated_grouped_and_categorical_inputs():
    laws = {
        "a": uq.normal(0, 1),
        "b": uq.normal(0, 1),
        "c": uq.uniform(0, 1),
        "kind": uq.categorical(["low", "high"]),
    }
    inputs = uq.Inputs(laws, correlation={("a", "b"): 0.5})
    x = np.asarray(inputs.design(60))
    a, b, c, kind = x.T
    y = np.column_stack([a + b, a + 2 * kind, 6 * c])
    field = uq.fit_field(pd.DataFrame(inputs.labelled(x)).iloc[:, ::-1], y, inputs=inputs)
    assert_allclose(uq.moments(field, inputs).variance, [3, 2, 3], rtol=5e-3)
    held = uq.moments(field, inputs, at={"b": 1.0, "kind": "high"})
    assert_allclose([held.mean, held.variance], [[1.5, 2.5, 3], [0.75, 0.75, 3]], rtol=5e-3)
    indices = uq.sobol(field, inputs, groups={"rest": ["c", "kind"]})
    assert indices.names == ("rest", "a+b")
    assert_allclose(indices.first, [[0, 0.5, 1], [1, 0.5, 0]], atol=0.01)
    assert_allclose(uq.sobol(field, inputs, at={"c": 0.5}).total[:, 1], [0.5, 0.5], atol=0.01)


@pytest.mark.extended
@pytest.mark.parametrize("method", ["auto", "ensemble", "single"])
def test_a_cheap_level_helps_the_costly_one(method):
    x = np.vstack([X, NEW[:8]])
    y = np.concatenate([0.8 * ripples(X) + 0.3, ripples(NEW[:8])])
    field = uq.fit_field(x, y, inputs=plane(), fidelity=[0] * 40 + [1] * 8, method=method)
    mean, variance, alone = true_variances()
    found = uq.moment_intervals(field, plane())
    assert_allclose(found.mean.value.ravel(), mean, atol=0.01)
    assert_allclose(found.variance.value.ravel()[5:], variance[5:], rtol=0.05)
    assert_allclose(uq.sobol(field, plane()).whole.first, alone.sum(1) / variance.sum(), atol=0.01)
    assert field.validate().q2 > 0.99


def test_validation_is_that_of_refitting_each_cell():
    """With one mode every cell has the same prior, so Kriging each alone must agree."""
    y = ripples(X[:12])
    field = uq.fit_field(X[:12], y, inputs=plane(), components=1, method="single")
    alone = uq.fit(X[:12], y[:, 4, 3], inputs=plane(), length_scale=field.modes.length_scale)
    errors = alone.leave_one_out().mean - y[:, 4, 3]
    assert field.validate().rmse[4, 3] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    # The mode's variance and the rest's are estimated apart, so only their shape must agree.
    variance = field.predict(NEW).variance - field.shaped(field.unresolved_variance)
    ratios = variance[:, 4, 3] / alone.predict(NEW).variance
    assert_allclose(ratios, ratios[0], rtol=1e-3)
    noise = np.random.default_rng(0).normal(size=(40, 6, 5))
    with pytest.warns(uq.JaxuqWarning, match="predict each run's field poorly"):
        uq.fit_field(X, noise, inputs=plane()).validate()


def test_a_constant_field_and_repeated_runs():
    with pytest.warns(uq.JaxuqWarning, match="constant"):
        field = uq.fit_field(X, np.full((40, 6, 5), 0.1), inputs=plane())
    assert_allclose(field.predict(NEW).mean, 0.1)
    x = np.vstack([X, X[:3]])
    assert uq.fit_field(x, ripples(x), inputs=plane()).run_count == 40
    with pytest.raises(ValueError, match="x repeats in rows 0, 40"):
        uq.fit_field(x, np.concatenate([ripples(X), ripples(X[:3]) + 1]), inputs=plane())


def test_a_saved_or_pickled_field_is_the_same(tmp_path):
    uq.save(fitted(), tmp_path / "field.zip")
    for again in (uq.load(tmp_path / "field.zip"), pickle.loads(pickle.dumps(fitted()))):
        assert isinstance(again, uq.CurveModel)
        assert_array_equal(again.predict(NEW).mean, fitted().predict(NEW).mean)
        assert_array_equal(uq.moments(again, plane()).std, uq.moments(fitted(), plane()).std)


def test_curves_of_the_last_format_predict_as_they_did_and_have_maps():
    stored = json.loads((DATA / "predictions-5-curves.json").read_text())
    curves = uq.load(DATA / "model-5-curves.zip")
    assert_allclose(curves.predict([[0.7, 0.1]]).mean, stored["mean"], rtol=1e-7)
    assert_allclose(curves.predict([[0.7, 0.1]]).variance, stored["variance"], rtol=1e-4)
    inputs = uq.Inputs({"a": uq.uniform(0, 2), "b": uq.uniform(-1, 1)})
    sampled = curves.predict(inputs.design(4096, method="sobol")).mean
    assert_allclose(uq.moments(curves, inputs).predictor_variance, sampled.var(axis=0), rtol=0.01)


def with_gap():
    y = ripples(X)
    y[7, 2, 3] = np.inf
    return y


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (with_gap(), {}, r"at cell \(2, 3\), in row 7"),
        (ripples(X)[1:], {}, r"x has 40 rows, so y must be \(40, \*shape\)"),
        ([*ripples(X)[1:], np.ones((5, 6))], {}, r"row 39 .* \(5, 6\), but the first has \(6, 5\)"),
        (ripples(X), {"weights": np.ones(5)}, r"weights has shape \(5,\), but .* \(6, 5\)"),
        (ripples(X), {"weights": -np.ones(6)}, "not negative"),
        (ripples(X), {"mask": np.ones(6)}, "mask must be True"),
        (ripples(X), {"mask": np.ones(6, bool)}, "Every cell of the field is masked"),
        (ripples(X), {"components": 33}, "over the limit of 32"),
        (ripples(X), {"method": "nuts"}, "method must be one of"),
        (np.broadcast_to(1.0, (40, 10**7 + 1)), {}, "over the limit of 10,000,000"),
        (np.broadcast_to(1.0, (40, 10**7)), {}, "Keep to 25 runs"),
    ],
)
def test_bad_fields_are_refused_by_their_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        uq.fit_field(X, y, inputs=plane(), **options)
