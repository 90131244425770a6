"""A run that fails in some outputs still counts in the others."""

import json
import pickle

import jax
import numpy as np
import pytest

import jaxuq as uq
from jaxuq.cli.main import main

SQUARE = uq.Inputs({"a": uq.uniform(0, 1), "b": uq.uniform(0, 1)})
pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ runs failed")


def smooth(x):
    a, b = x.T
    return np.column_stack([np.sin(3 * a) + b, np.cos(2 * b) * a])


X = np.asarray(SQUARE.design(20))
GAPS = np.column_stack([X[:, 1] > 0.85, X[:, 0] > 0.8])
Y = np.where(GAPS, np.nan, smooth(X))
IS_WHOLE = ~GAPS.any(axis=1)


def study_of(goal=None, **options):
    return uq.Study(goal or uq.goals.Moments(), SQUARE, fit_method="single", **options)


@pytest.fixture(scope="module")
def result():
    study = study_of()
    study.tell(X, Y, reasons=[f"run {row}" for row in range(20)])
    with pytest.warns(uq.JaxuqWarning, match="The outputs that . of them gave are used"):
        return study.result()


def test_each_output_passes_through_all_the_runs_that_have_it(result):
    prediction = result.model.predict(X)
    np.testing.assert_allclose(np.where(GAPS, np.nan, prediction.mean), Y, atol=1e-5)
    assert prediction.std[GAPS].min() > 3 * prediction.std[~GAPS].max()


def test_the_result_and_its_model_list_the_complete_runs_and_lose_no_output(result):
    np.testing.assert_array_equal(result.y, Y[IS_WHOLE])
    for model in (result.model, jax.jit(lambda m: m)(result.model)):
        np.testing.assert_allclose(model.x, result.x, atol=1e-12)
        np.testing.assert_allclose(model.y, result.y, atol=1e-12)
    np.testing.assert_allclose(result.model.leave_one_out().mean, result.y, atol=0.05)
    assert result.model.validate().trusted
    for failure in result.failures:
        row = int(failure.reason.split()[1])
        np.testing.assert_array_equal(failure.x, X[row])
        assert failure.y is None if GAPS[row].all() else np.array_equal(failure.y, Y[row], True)
    assert len(result.failures) + len(result.x) == result.calls == 20


def test_such_a_model_can_be_saved_grown_and_given_other_outputs(result, tmp_path):
    uq.save(result.model, tmp_path / "model.zip")
    model = uq.load(tmp_path / "model.zip")
    new = np.array([[0.3, 0.4]])
    grown = model.condition(new, smooth(new))
    np.testing.assert_allclose(grown.y, np.vstack([result.y, smooth(new)]), atol=1e-12)
    same = model.with_outputs(model.y)
    np.testing.assert_allclose(same.predict(X).mean, model.predict(X).mean, atol=1e-6)


def test_a_reopened_or_unpickled_study_goes_on_alike(tmp_path):
    whole = study_of()
    whole.tell(X, Y)
    with study_of(folder=tmp_path) as study:
        study.tell(X, Y)
    copy = pickle.loads(pickle.dumps(whole))
    with study_of(folder=tmp_path) as reopened:
        wanted = whole.ask().x
        np.testing.assert_array_equal(reopened.ask().x, wanted)
        np.testing.assert_array_equal(copy.ask().x, wanted)


def test_a_partial_run_can_be_withdrawn_repeated_in_full_and_not_contradicted():
    study = study_of()
    study.tell(X, Y)
    first, second = np.flatnonzero(GAPS[:, 1] & ~GAPS[:, 0])[:2]
    with pytest.raises(ValueError, match="repeats"):
        study.tell(X[first], [7.0, 1.0])
    study.tell(X[first], smooth(X)[first])
    study.withdraw(X[second])
    result = study.result()
    assert len(result.failures) == (~IS_WHOLE).sum() - 1
    np.testing.assert_allclose(result.model.y, result.y, atol=1e-12)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.exhaustive) for s in range(1, 10))]
)
@pytest.mark.extended
def test_a_study_finds_what_one_output_does_where_the_other_fails(seed):
    def simulator(x):
        a, b = x
        return a + b + 20 * max(a - 0.9, 0), a * b if a <= 0.9 else np.nan

    result = uq.run(uq.goals.Moments(), simulator, SQUARE, budget=80, seed=seed, progress=False)
    assert result.converged
    np.testing.assert_allclose(result.mean.value, [1.1, 0.25], rtol=0.01)
    assert result.mean.low[0] < 1.1 < result.mean.high[0]


@pytest.mark.extended
def test_a_mode_that_gives_no_value_is_not_taken_to_be_safe():
    inputs = uq.Inputs({"a": uq.normal(0, 1), "b": uq.normal(0, 1)})

    def margins(x):
        return 5 - x[1], 2 - x[0] if x[0] < 2 else np.nan

    result = uq.run(uq.goals.FailureProbability(), margins, inputs, budget=40, progress=False)
    assert result.probability.low <= 0.02275 <= result.probability.high


@pytest.mark.extended
def test_analyze_uses_the_outputs_that_a_row_has(tmp_path, capsys):
    y = np.column_stack([X.sum(axis=1) + 20 * np.maximum(X[:, 0] - 0.8, 0) ** 2, Y[:, 1]])
    means = []
    for outputs in (["f"], ["f", "g"]):
        table = tmp_path / "runs.csv"
        header = ",".join(["a", "b", *outputs])
        np.savetxt(
            table, np.hstack([X, y[:, : len(outputs)]]), delimiter=",", header=header, comments=""
        )
        flags = [word for name in outputs for word in ("--output", name)]
        report = ["--report", str(tmp_path / "page.html")]
        assert main(["analyze", str(table), *flags, *report, "--json", "--no-cache"]) == 0
        means.append(json.loads(capsys.readouterr().out)["outputs"]["f"]["mean"])
    assert means[1]["value"] == pytest.approx(
        means[0]["value"], abs=means[0]["high"] - means[0]["value"]
    )
