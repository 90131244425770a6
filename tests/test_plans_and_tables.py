"""Runs that cannot show a term leave its doubt, and are named for what they are."""

import itertools
import json

import numpy as np
import pytest

import jaxuq as uq
from jaxuq.cli.main import main
from jaxuq.model.blind_spots import BlindSpots

extended = pytest.mark.extended


def cube():
    return uq.Inputs({name: uq.uniform(-1, 1) for name in "abcd"})


def factorial(levels, dim=4):
    return np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=dim)))


ONE_AT_A_TIME = np.vstack([np.zeros(4), *(step * np.eye(4) for step in (-1, -0.5, 0.5, 1))])
BOX_BEHNKEN = factorial(3)[np.isin(np.count_nonzero(factorial(3), axis=1), [0, 2])]
CENTRAL_COMPOSITE = np.vstack([factorial(2) / 2, np.eye(4), -np.eye(4), np.zeros(4)])


def linear(a, b, c, d):
    return 10 + a + 0.5 * b + 0.2 * c


PLANS = {
    "one at a time": (ONE_AT_A_TIME, lambda a, b, c, d: linear(a, b, c, d) + 2 * c * d),
    "two levels": (factorial(2), lambda a, b, c, d: 10 + a + 2 * b**2 + 0.5 * c + 0.3 * a * d),
    "three levels": (
        factorial(3),
        lambda a, b, c, d: (1 + 0.3 * a) * (1 + 0.3 * b) / (1 + 0.3 * c) / (1 + 0.3 * d),
    ),
    "Box-Behnken": (BOX_BEHNKEN, lambda a, b, c, d: linear(a, b, c, d) + 3 * a * b * c),
    "composite": (
        CENTRAL_COMPOSITE,
        lambda a, b, c, d: linear(a, b, c, d) + 2 * a * (b**2 - c**2),
    ),
    "nothing hidden": (BOX_BEHNKEN, linear),
}


def true_moments(f):
    nodes, weights = np.polynomial.legendre.leggauss(10)
    y = f(*np.array(list(itertools.product(nodes, repeat=4))).T)
    weights = np.prod(list(itertools.product(weights / 2, repeat=4)), axis=1)
    return weights @ y, weights @ (y - weights @ y) ** 2


def fit(x, y, **options):
    return uq.fit(x, y, **{"inputs": cube(), "method": "ensemble", "capacity": 104} | options)


def doubts_of(model):
    with pytest.warns(uq.JaxuqWarning):
        validation = model.validate()
    assert not validation.trusted
    return " ".join(validation.doubts)


@pytest.mark.parametrize("name", PLANS)
def test_a_fit_to_a_classical_plan_holds_the_truth_and_is_not_trusted(name):
    x, f = PLANS[name]
    model = fit(x, f(*x.T))
    with pytest.warns(uq.JaxuqWarning, match=r"'a', 'b', 'c', 'd' have only \d levels"):
        found = uq.moment_intervals(model, cube())
    mean, variance = true_moments(f)
    assert found.mean.low < mean < found.mean.high
    assert found.variance.low < variance < found.variance.high
    assert ("interactions" in doubts_of(model)) == (name == "one at a time")
    between = np.asarray(cube().design(64))
    prediction = model.predict(between)
    assert np.mean(np.abs(prediction.mean - f(*between.T)) < 2.6 * prediction.std) > 0.8
    np.testing.assert_allclose(model.predict(x[:8]).mean, f(*x[:8].T), atol=1e-3)


@extended
def test_a_plan_keeps_its_doubt_without_inputs_and_with_noise():
    x, f = PLANS["two levels"]
    x = np.tile(x, (2, 1))
    y = f(*x.T) + 0.05 * np.random.default_rng(0).standard_normal(len(x))
    model = fit(x, y, inputs=None, noise=0.05)
    assert model.noise_std == pytest.approx(0.05, rel=0.6)
    assert 2.6 * uq.moments(model, cube()).mean_std > 12 - true_moments(f)[0]


@extended
@pytest.mark.parametrize("name", PLANS)
def test_a_study_fills_the_gaps_of_a_classical_plan(name):
    x, f = PLANS[name]
    result = uq.run(
        uq.goals.Moments(), lambda x: f(*x), cube(), data=(x, f(*x.T)), budget=60, progress=False
    )
    assert result.history[0].calls >= 10
    for found, truth in zip((result.mean, result.variance), true_moments(f), strict=True):
        assert found.low - 1e-6 < truth < found.high + 1e-6
        assert found.value == pytest.approx(truth, rel=0.01)


@extended
def test_a_failure_study_sees_past_runs_along_the_axes():
    x, f = PLANS["one at a time"]
    goal = uq.goals.FailureProbability()
    data = x, 11.2 - f(*x.T)
    result = uq.run(goal, lambda x: 11.2 - f(*x), cube(), data=data, progress=False)
    truth = np.mean(f(*np.asarray(cube().design(2**18, method="sobol")).T) > 11.2)
    assert result.probability.low < truth < result.probability.high


def first_design_after(x):
    study = uq.Study(uq.goals.Moments(), cube(), first_design=10)
    study.tell(x, linear(*x.T))
    return study._settings.first_design.missing(study._record, 0)


def test_told_runs_count_for_what_they_cover():
    scattered = np.asarray(cube().design(40))
    in_half = scattered * [0.5, 1, 1, 1] - [0.5, 0, 0, 0]
    tied = np.column_stack([scattered[:, :3], scattered[:, :3].mean(axis=1)])
    assert len(first_design_after(scattered)) == 0
    assert len(first_design_after(scattered[:4])) == 6
    assert len(first_design_after(scattered / 10)) == 10
    assert len(first_design_after(tied)) == 10
    assert np.mean(first_design_after(in_half)[:, 0] > 0) > 0.6


@pytest.mark.parametrize("dim", [1, 2, 5, 20])
def test_scattered_runs_have_no_blind_spots(dim):
    rng = np.random.default_rng(dim)
    for count in (3, 8, 30, 200):
        for draw in (rng.uniform, rng.standard_normal, rng.lognormal):
            for _ in range(5):
                assert BlindSpots.of(draw(size=(count, dim))).hidden_degree == np.inf
    assert BlindSpots.of(rng.uniform(size=(200, dim)).round(2)).hidden_degree == np.inf


def test_levels_are_found_in_measured_settings_and_in_one_column():
    rng = np.random.default_rng(0)
    measured = factorial(3) + 0.003 * rng.standard_normal((81, 4))
    assert BlindSpots.of(measured).levels.tolist() == [3] * 4
    mixed = np.column_stack([rng.uniform(size=30), rng.integers(2, size=30)])
    assert BlindSpots.of(mixed).levels.tolist() == [np.inf, 2]


@pytest.mark.parametrize(
    "tie",
    [
        lambda a, b: 3 - a - b,
        lambda a, b: (3 - a - b).round(2),
        lambda a, b: a**3 / b**2,
        lambda a, b: (a - 1) * (b - 1),
    ],
)
def test_dependent_columns_are_named_and_the_free_one_is_not(tie):
    a, b, free = np.random.default_rng(0).uniform(0.5, 1.5, (3, 40))
    coverage = BlindSpots.of(np.column_stack([a, free, b, tie(a, b)]))
    assert coverage.dependent.tolist() == [True, False, True, True]
    assert not coverage.given([(0, 2, 3)]).dependent.any()


@extended
def test_a_fine_grid_is_judged_by_leaving_out_levels():
    x = np.column_stack([factorial(7, 2), np.random.default_rng(0).uniform(-1, 1, (49, 2))])
    assert fit(x, linear(*x.T)).validate().trusted
    assert "'a' has too few levels" in doubts_of(fit(x, np.sin(13 * x[:, 0] ** 3 + 1) + x[:, 1]))


def wild_table(rows):
    x = np.asarray(cube().sample(60))
    y = (x[:, 0] + 1) ** 2 + x[:, 1] / 2 + 5.5
    y[rows] = 0
    return x, y


@pytest.mark.parametrize("noise", [None, pytest.param("fit", marks=extended)])
@pytest.mark.parametrize("rows", [[17], [3, 30, 41]])
def test_wild_rows_are_named(rows, noise):
    model = fit(*wild_table(rows), noise=noise)
    doubts = doubts_of(model)
    assert ", ".join(map(str, rows)) + " the output is far" in doubts
    assert "noise='fit'" not in doubts
    with pytest.warns(uq.JaxuqWarning, match="outlier"):
        uq.moment_intervals(model, cube())
    assert fit(*wild_table([]), noise=noise).validate().trusted


def test_a_study_names_a_wild_row_of_its_data():
    with pytest.warns(uq.JaxuqWarning, match="row 17 is far"):
        uq.Study(uq.goals.Moments(), cube(), data=wild_table([17]), budget=44).result()


def analyze(path, capsys, names, x, y):
    np.savetxt(path, np.column_stack([x, y]), delimiter=",", header=f"{names},y", comments="")
    main(["analyze", str(path), "--json"])
    return json.loads(capsys.readouterr().out)["outputs"]["y"]


@extended
def test_analyze_names_dependent_columns_and_the_line_of_a_wild_row(tmp_path, capsys):
    fractions = np.random.default_rng(0).dirichlet([2, 2, 2], 30)
    found = analyze(tmp_path / "a.csv", capsys, "sand,silt,clay", fractions, fractions @ [1, 2, 4])
    assert not found["trusted"]
    assert "'sand', 'silt', 'clay' are dependent" in found["validation"]["doubts"][0]
    assert found["mean"]["high"] - found["mean"]["low"] > 0.01
    found = analyze(tmp_path / "b.csv", capsys, "a,b,c,d", *wild_table([17]))
    assert found["wild_lines"] == [19]
    assert "In line 19" in found["validation"]["doubts"][0]
