"""Data that breaks Kriging codes."""

import numpy as np
import pandas as pd
import pytest
from helpers import plane, runs

import jaxuq as uq

REPEATED = [0, 0.5, 0.5, 1]


def test_repeated_rows_are_merged_if_they_agree():
    model = uq.fit(REPEATED, [0, 1, 1, 3])
    np.testing.assert_allclose(model.y, [0, 1, 3], atol=1e-15)


def test_repeated_rows_that_disagree_need_noise():
    with pytest.raises(ValueError, match=r"rows 1, 2 .*noise='fit'"):
        uq.fit(REPEATED, [0, 1, 1.2, 3])
    assert 1 < uq.fit(REPEATED, [0, 1, 1.2, 3], noise="fit").predict(0.5).mean[0] < 1.3


@pytest.mark.parametrize(
    "x", [np.append(np.linspace(0, 6, 15), [3 + 1e-12, 3 + 2e-12]), np.linspace(0, 6, 200)]
)
def test_close_points_fit_accurately_with_a_reported_jitter(x):
    model, new = uq.fit(x, np.sin(x)), np.linspace(0, 6, 41)
    np.testing.assert_allclose(model.predict(new).mean, np.sin(new), atol=2e-5)
    assert model.jitter == pytest.approx(1e-13 * len(x))


@pytest.mark.parametrize(
    ("x_scale", "x_shift", "y_scale", "y_shift"),
    [([1e-12, 1e15], 0, 1e-30, 0), ([1, 1], [1e6, -1e5], 1e20, 1e25)],
)
def test_units_do_not_matter(x_scale, x_shift, y_scale, y_shift):
    (x, y), (new, _) = runs(12), runs(7, seed=5)
    plain, scaled = uq.fit(x, y), uq.fit(x * x_scale + x_shift, y * y_scale + y_shift)
    p, q = plain.predict(new), scaled.predict(new * x_scale + x_shift)
    np.testing.assert_allclose((np.asarray(q.mean) - y_shift) / y_scale, p.mean, atol=1e-6)
    np.testing.assert_allclose(q.std / y_scale, p.std, rtol=1e-5)
    np.testing.assert_allclose(scaled.length_scale / np.array(x_scale), plain.length_scale, 1e-5)


def test_a_constant_output_warns_and_has_no_sobol_indices():
    with pytest.warns(uq.JaxuqWarning, match="y is constant"):
        model = uq.fit(runs()[0], np.full(20, 0.1))
    m = uq.moments(model, plane())
    assert (m.mean, m.variance) == (0.1, pytest.approx(0, abs=1e-30))
    with pytest.warns(uq.JaxuqWarning, match="undefined"):
        s = uq.sobol(model, plane())
    assert not s.defined
    assert np.isnan(s.first).all()


def test_a_single_run_warns_and_admits_its_error():
    with pytest.warns(uq.JaxuqWarning, match="single run"):
        m = uq.moments(uq.fit([[1.0, 0.0]], [5.0]), plane())
    assert m.mean == pytest.approx(5)
    assert 0.1 < m.mean_std < 100


def test_an_input_that_never_varies_is_named():
    x, _ = runs()
    x = np.column_stack([x[:, 0], np.full(20, 0.3)])
    with pytest.warns(uq.JaxuqWarning, match=r"\['b'\] never vary"):
        model = uq.fit(x, x[:, 0] ** 2, inputs=plane())
    assert model.predict([1.1, 0.3]).mean[0] == pytest.approx(1.21, abs=1e-4)


def test_lists_integers_columns_and_tables_work():
    x = np.array([[0, 1], [1, 5], [2, 2], [3, 4], [5, 0]])
    y = x[:, 0] * x[:, 1]
    truth = uq.fit(x.astype(float), y.astype(float)).predict([1.5, 2.0]).mean
    table = pd.DataFrame({"note": list("vwxyz"), "b": x[:, 1], "a": x[:, 0]})
    for model in (uq.fit(x.tolist(), y[:, None]), uq.fit(table, pd.Series(y), inputs=plane())):
        np.testing.assert_array_equal(model.predict([1.5, 2]).mean, truth, strict=True)
    np.testing.assert_array_equal(model.predict(pd.DataFrame({"b": [2], "a": [1.5]})).mean, truth)


def test_a_fixed_length_scale_is_kept_in_the_users_units():
    x, y = runs()
    inputs = uq.Inputs({"a": uq.normal(1e6, 5e5), "b": uq.uniform(-1, 2)})
    model = uq.fit(x * [1e6, 1], y, inputs=inputs, length_scale={"a": 7e5})
    assert model.length_scale[0] == pytest.approx(7e5)
    assert model.length_scale[1] > 2


def spoil(values, row):
    values = np.array(values)
    values[row] = np.nan if row % 2 else np.inf
    return values


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x, y: uq.fit(spoil(x, 3), y), "x has NaN or inf in row 3"),
        (lambda x, y: uq.fit(x, spoil(y, 4)), "y has NaN or inf in row 4"),
        (lambda x, y: uq.fit(x, y[1:]), r"\(20, 2\).*\(19,\)"),
        (lambda x, y: uq.fit(x, y + 1j), "complex"),
        (lambda x, y: uq.fit([[1, 2], [3]], [1, 2]), "x must be a rectangular"),
        (lambda x, y: uq.fit(x[:0], y[:0]), "at least 1"),
        (lambda x, y: uq.fit(x[:, :1], y, inputs=plane()), r"\(n, 2\).*\(20, 1\)"),
        (lambda x, y: uq.fit(pd.DataFrame({"a": y}), y, inputs=plane()), r"no column for \['b'\]"),
        (lambda x, y: uq.fit(x, y, kernel="matern"), "Did you mean 'matern"),
        (lambda x, y: uq.fit(x[:5], y[:5], trend="quadratic"), "more than 6"),
        (lambda x, y: uq.fit(x[:, [0, 0]], y, trend="linear"), "cannot determine"),
        (lambda x, y: uq.fit(x, y, noise=-1), "noise must be finite and not negative"),
        (lambda x, y: uq.fit(x, y, noise=True), "noise"),
        (lambda x, y: uq.fit(x, y, length_scale=[1, 2, 3]), "length_scale must be one number"),
        (lambda x, y: uq.fit(x, y, length_scale=1, starts=3), "no use"),
        (lambda x, y: uq.fit(x, y, noise="fit", warm_start=uq.fit(x, y)), "warm_start must"),
        (lambda x, y: uq.fit(x, y).predict(np.ones((4, 3))), r"\(n, 2\).*\(4, 3\)"),
        (lambda x, y: uq.fit(x, y).predict(spoil(x, 7)), "row 7"),
        (lambda x, y: uq.fit(x, y).covariance(np.ones((10_001, 2))), "limit of 10,000"),
        (lambda x, y: uq.fit(np.broadcast_to(0, (10**9, 2)), y), "limit of 5,000"),
        (lambda x, y: uq.fit(np.ones((2, 201)), [1, 2]), "limit of 200"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(*runs())
