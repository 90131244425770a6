import pickle
import re
from dataclasses import replace
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from helpers import plane, runs

import jaxuq as uq

HOSTILE = '<script>"&\x1b[2J\n'


@pytest.fixture(scope="module")
def result():
    return uq.run(uq.goals.Moments(), sum, plane(), data=runs(20), budget=0, progress=False)


def cells(shown):
    rows = ElementTree.fromstring(shown._repr_html_()).iter("tr")
    return [[cell.text or "" for cell in row] for row in rows]


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((77.757226, 77.7411, 77.7734), "77.757 [77.741, 77.773]"),
        ((0.68, 0.67991, 0.68009), "0.68000 [0.67991, 0.68009]"),
        ((2083.4, 1900.2, 2270.9), "2080 [1900, 2270]"),
        ((-1.6e-7, -0.0016, 0.0016), "0.0000 [-0.0016, 0.0016]"),
        ((2.1234e11, 2.11e11, 2.137e11), "2.123e+11 [2.110e+11, 2.137e+11]"),
        ((3.14e-9, 0, 0.25), "3.1e-09 [0.00, 0.25]"),
        ((1.5, 1.5, 1.5), "1.5 [1.5, 1.5]"),
        ((np.inf, 3.2, np.inf), "inf [3.2, inf]"),
        ((np.nan, 0, 1), "nan [0.0, 1.0]"),
    ],
)
def test_an_estimate_prints_the_digits_that_its_interval_supports(numbers, text):
    assert repr(uq.Estimate(*numbers)) == text


def test_printed_estimates_read_back_to_a_twentieth_of_their_width():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=500) * 10.0 ** rng.integers(-200, 200, 500):
        below, above = abs(value) * 10 ** rng.uniform(-9, 2, 2)
        numbers = value, value - below, value + above
        printed = [float(n) for n in re.findall(r"[^][, ]+", str(uq.Estimate(*numbers)))]
        np.testing.assert_allclose(printed, numbers, rtol=0, atol=0.0501 * (below + above))


def test_a_result_shows_the_same_in_both_forms(result):
    assert cells(result) == [["mean", str(result.mean)], ["variance", str(result.variance)]]
    assert str(result).splitlines() == [
        f"mean      {result.mean}",
        f"variance  {result.variance}",
        f"0 calls; {result.reason}",
        result.advice,
        f"not ruled out: {result.not_ruled_out}",
    ]


def test_inputs_show_their_kinds_and_moments():
    inputs = uq.Inputs(
        {
            "E": uq.lognormal(mean=2.1e11, cov=0.15),
            "e": uq.normal(0, 2),
            "gap": uq.fuzzy(-1, 0.5, 2),
            "d": uq.design_variable(1, 2, cov=0.01),
            "t": uq.grid(0, 5, 11),
            "load": uq.gaussian_process("t", correlation_length=2, terms=11),
        },
        copula_correlation={("E", "e"): 0.3},
    )
    rows = cells(inputs)[1:]
    assert rows[0][:4] == ["E", "LogNormal", "2.1e+11", "3.15e+10"]
    assert rows[1] == ["e", "Normal", "0", "2", "95 % in -3.92 to 3.92"]
    assert [row[-1] for row in rows[2:]] == [
        "-1 to 2, peak 0.5",
        "1 to 2, 95 % made within -1.96 to +1.96 %",
        "0 to 5, 11 points",
        "11 terms with 100.00% of the variance",
    ]
    assert str(inputs).endswith("correlated: E, e")


def test_names_and_reasons_stay_text(result):
    inputs = uq.Inputs({HOSTILE: plane()["a"], "b": plane()["b"]})
    model = replace(result.model, names=inputs.names)
    indices = uq.SobolIndices(inputs.names, np.zeros(2), np.ones(2), True)
    for shown in (inputs, model, indices, replace(result, reason=HOSTILE)):
        page = ElementTree.fromstring(shown._repr_html_())
        assert page.find(".//script") is None
        assert r'<script>"&\x1b[2J\n' in "".join(page.itertext())
        assert r'<script>"&\x1b[2J\n' in str(shown)


def test_a_model_shows_its_length_scales(result):
    assert str(result.model).startswith("Kriging of 20 runs\n")
    shown = [float(row[1]) for row in cells(result.model)[1:]]
    np.testing.assert_allclose(shown, result.model.length_scale, rtol=5e-3)


def test_long_tables_are_cut_and_traced_values_are_not_read():
    assert len(str(uq.Prediction(np.zeros(10**6), np.ones(10**6))).splitlines()) == 62
    seen = []
    jax.eval_shape(lambda inputs: seen.append((repr(inputs), inputs._repr_html_())), plane())
    assert seen == [("Inputs(traced)", None)]


def test_a_history_becomes_a_data_frame(result):
    pair = uq.Estimate([1, 2], [0, 1], [3, 4])
    steps = [result.history[0], uq.goals.Step(5, 25, replace(result.answer, variance=pair))]
    frame = type(result.history)(steps).to_frame()
    assert frame["calls"].tolist() == [0, 5]
    assert frame["mean.low"].tolist() == [result.mean.low] * 2
    assert frame.loc[1, ["variance[1]", "variance[1].high"]].tolist() == [2, 4]
    assert frame["mean"].dtype == float
    assert uq.Study(uq.goals.Moments(), plane()).history.to_frame().empty


def test_a_result_can_be_pickled_even_if_its_goal_cannot(result):
    assert pickle.loads(pickle.dumps(result)).goal == result.goal
    stubborn = replace(result, goal=uq.goals.RobustDesign(lambda m: m.mean))
    copy = pickle.loads(pickle.dumps(stubborn))
    assert (copy.goal, copy.mean, copy.history) == (None, result.mean, result.history)
