"""Whatever has labels is matched by them, at every entry point."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxuq as uq
from jaxuq.scikit_learn import KrigingRegressor

SQUARE = uq.Inputs({"a": uq.uniform(0, 1), "b": uq.uniform(0, 1)})
GRADED = uq.Inputs({"a": uq.uniform(0, 1), "grade": uq.categorical([1, 2, 3])})
OF_GRADE = np.array([10.0, 20.0, 40.0])


def bowl(x):
    return 3 * x[:, 0] + x[:, 1] ** 2


def both(x):
    return np.column_stack([OF_GRADE[x[:, 1].astype(int)] + x[:, 0], np.sin(x[:, 0]) - x[:, 1]])


@pytest.fixture(scope="module")
def model():
    x = np.asarray(SQUARE.design(20))
    return uq.fit(x, bowl(x), inputs=SQUARE)


@pytest.fixture(scope="module")
def graded():
    x = np.asarray(GRADED.design(20))
    return uq.fit(x, pd.DataFrame(both(x), columns=["f", "g"]), inputs=GRADED)


def test_a_number_that_is_a_label_means_that_label(graded):
    first = graded.output(0)
    table = pd.DataFrame({"grade": [1, 2], "a": [0.0, 0.0]})
    np.testing.assert_allclose(first.predict(table).mean, [10, 20], atol=0.01)

    def mean_at(grade):
        return uq.moments(first, GRADED, at={"grade": grade}).mean

    means = [mean_at(1), mean_at(2.0), mean_at("3")]
    np.testing.assert_allclose(means, OF_GRADE + 0.5, atol=0.01)
    np.testing.assert_allclose(jax.vmap(mean_at)(jnp.array([1.0, 2.0, 3.0])), means, rtol=1e-9)
    line = first.plot_slice("a", at={"grade": 1}).lines[0]
    np.testing.assert_allclose(line.get_ydata(), 10 + line.get_xdata(), atol=0.01)


@pytest.mark.parametrize(
    ("labels", "points", "places"),
    [
        ([1, 2, 3], np.array([[0.0], [1.0], [2.0]]), [0, 1, 2]),
        ([1, 2, 3], {"kind": [3, 1.0, "2"]}, [2, 0, 1]),
        ([2.0, 1.0, 0.5], {"kind": [1, 2, 0.5]}, [1, 0, 2]),
        ([True, False], {"kind": np.array([True, False])}, [0, 1]),
        ([True, False], [[False], [True]], [1, 0]),
        ([304, 316], np.array([316, 304]), [1, 0]),
        (["wood", "steel"], {"kind": ["steel", 0]}, [1, 0]),
        ([1, 2, 3], pd.DataFrame({"kind": pd.Categorical([3, 1], categories=[3, 2, 1])}), [2, 0]),
    ],
)
def test_a_category_is_read_one_way_only(labels, points, places):
    inputs = uq.Inputs({"kind": uq.categorical(labels)})
    assert inputs.labelled(points) == [{"kind": str(labels[place])} for place in places]


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (pd.DataFrame({"a": 0.5, "grade": [0, 1, 2]}), "'grade' has 0 in row 0. A table"),
        (np.array([[0.5, 1], [0.5, 3]]), "'grade' has 3.0 in row 1. A table"),
        (pd.DataFrame([[0.5, 1, 2]], columns=["a", "grade", "grade"]), "more than one column"),
        (pd.DataFrame([[1, 0.5]], columns=["grade", 7]), r"no column for \['a'\]"),
        (pd.Series({"b": 0.5, "grade": 1}), r"no column for \['a'\]"),
        ({"a": [0.1, 0.2], "grade": [1, 2, 3]}, "equally many"),
        ([{"a": 0.1, "grade": 1}, {"a": 0.2}], r"x\[1\] has no column for \['grade'\]"),
    ],
)
def test_what_is_ambiguous_is_an_error(points, words):
    with pytest.raises(ValueError, match=words):
        GRADED.labelled(points)


def test_a_series_or_a_dict_is_one_point_by_name(model):
    point = {"b": 0.1, "a": 0.9}
    for form in (pd.Series(point), point, [point]):
        assert model.predict(form).mean[0] == pytest.approx(2.71, abs=1e-3)
        np.testing.assert_allclose(model.condition(form, 2.71).x[-1], [0.9, 0.1])
    slopes = jax.grad(lambda point: model.predict(point).mean[0])(point)
    assert slopes == pytest.approx({"a": 3, "b": 0.2}, abs=0.01)


def test_names_that_have_nothing_to_match_are_not_passed_over(model):
    unnamed = uq.fit(model.x, model.y)
    point = pd.Series({"b": 0.1, "a": 0.9})
    for form in (point, point.to_frame().T):
        with pytest.warns(uq.JaxuqWarning, match="read in that order"):
            unnamed.predict(form)
    with pytest.raises(ValueError, match="none to match"):
        unnamed.predict(dict(point))


def test_outputs_keep_their_names_in_a_file_and_a_pickle(graded, tmp_path):
    uq.save(graded, tmp_path / "model.zip")
    for model in (graded, uq.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(graded))):
        grown = model.condition([[0.5, "2"]], pd.DataFrame({"g": [-0.5], "f": [20.5]}))
        np.testing.assert_allclose(grown.y[-1], [20.5, -0.5])
    with pytest.raises(ValueError, match=r"no column for \['g'\]"):
        graded.condition([[0.5, "2"]], {"f": 20.5, "h": -0.5})
    with pytest.raises(ValueError, match="not clear which gradients"):
        graded.condition([[0.5, "2"]], {"g": -0.5, "f": 20.5}, gradients=np.ones((1, 2, 2)))


def test_outputs_that_share_a_name_are_read_in_order():
    assert uq.fit(X, pd.DataFrame(both(X), columns=["f", "f"]), inputs=GRADED).output_names is None


def test_a_reopened_study_still_knows_its_outputs_by_name(tmp_path):
    x = np.asarray(GRADED.design(20))
    y = pd.DataFrame(both(x), columns=["f", "g"])
    with uq.Study(uq.goals.Moments(), GRADED, folder=tmp_path, fit_method="single") as study:
        study.tell(x[:10], y[:10])
    with uq.Study(uq.goals.Moments(), GRADED, folder=tmp_path, fit_method="single") as study:
        study.tell(x[10:], y[10:][["g", "f"]])
        result = study.result()
    np.testing.assert_array_equal(result.y, both(x))
    assert result.model.output_names == ("f", "g")


def test_rows_whose_numbers_may_or_may_not_be_labels_are_refused():
    x = pd.DataFrame(np.asarray(SQUARE.design(20)), columns=["a", "b"])
    y = pd.Series(bowl(x.to_numpy()))
    for first, second in ((x, y[::-1]), (x[::-1], y), (x[1:11], y[2:12])):
        with pytest.raises(ValueError, match="y and x have different row indexes"):
            uq.fit(first, second)
    # A part of a table, with outputs that were worked out from it.
    np.testing.assert_allclose(uq.fit(x[5:], y[5:].reset_index(drop=True)).y, y[5:])


@pytest.mark.parametrize("kind", [str, np.str_])
def test_the_regressor_refuses_columns_in_another_order(kind):
    x = np.asarray(SQUARE.design(20))
    table = pd.DataFrame(x, columns=pd.Index([kind("a"), kind("b")], dtype=object))
    regressor = KrigingRegressor(noise=None).fit(table, bowl(x))
    assert list(regressor.feature_names_in_) == ["a", "b"]
    with pytest.raises(ValueError, match="same order"):
        regressor.predict(table.iloc[:, ::-1])


class Shuffler:
    """Gives numbers labels, and puts their rows and columns in a random order and form."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def table(self, values, names, keeps_rows=False):
        index = [f"run {row}" for row in range(len(values))]
        table = pd.DataFrame(values, index, names)[list(self.rng.permutation(names))]
        if "grade" in names and np.isfinite(table["grade"]).all():
            spelling = [int, float, str][self.rng.integers(3)]
            table["grade"] = [spelling(int(place) + 1) for place in table["grade"]]
        return table if keeps_rows else table.iloc[self.rng.permutation(len(table))]

    def column(self, values):
        return self.table(np.asarray(values)[:, None], ["value"])["value"]

    def indexed(self, values, names, keeps_rows=False):
        table = self.table(values, names, keeps_rows)
        return table if self.rng.integers(2) else dict(table.items())

    def points(self, x):
        """In their order, since nothing else says which result is whose."""
        table = self.table(x, GRADED.names, keeps_rows=True)
        forms = [
            table,
            table.to_dict("list"),
            table.to_dict("records"),
            [row for _, row in table.iterrows()],
            table.to_records(index=False),
        ]
        return forms[self.rng.integers(len(forms))]


X = np.asarray(GRADED.design(20))
NEW = np.asarray(GRADED.design(3, seed=5))
LEVELS = np.arange(20) % 2
SLOPES = np.column_stack([np.ones(20), np.full(20, np.nan)])
NOISE = np.linspace(0.01, 0.02, 20)


def fitted(x, y, **options):
    model = uq.fit(x, y, inputs=GRADED, **options)
    return model.x, model.y, model.predict(NEW).mean


def conditioned(model, x, y):
    grown = model.condition(x, y)
    return grown.x, grown.y


def told(x, y, fidelity, gradients, reasons):
    study = uq.Study(uq.goals.Moments(), GRADED, costs=[0.1, 1])
    study.tell(x, y, fidelity, gradients=gradients, reasons=reasons)
    record = study._record
    (failure,) = study.failures
    return record.x, record.y, record.level, record.gradients, float(failure.reason)


def given(x, y, fidelity):
    record = uq.Study(uq.goals.Moments(), GRADED, costs=[0.1, 1], data=(x, y, fidelity))._record
    return record.x, record.y, record.level


def taken_back(x, fidelity):
    study = uq.Study(uq.goals.Moments(), GRADED, costs=[0.1, 1])
    study.tell(X, both(X), LEVELS)
    study.withdraw(x, fidelity)
    return study._record.x


def entry_points(model, shuffler):
    """For each, its answer from plain arrays and from shuffled labels."""
    first = model.output(0)
    at_points = {
        "predict": lambda x: model.predict(x).mean,
        "covariance": model.covariance,
        "sample": model.sample,
        "believe": lambda x: model.believe(x).x,
        "score": lambda x: uq.score(first, x, uq.criteria.U(15.0)),
        "select": lambda x: uq.select(first, x, uq.criteria.U(15.0), 2),
        "to_normal": GRADED.to_normal,
        "log_prob": GRADED.log_prob,
    }
    for name, function in at_points.items():
        yield name, function(NEW), function(shuffler.points(NEW))

    def points(x):
        return shuffler.indexed(x, GRADED.names, keeps_rows=True)

    outputs = ["f", "g"]
    y = both(X)
    column = shuffler.column
    yield "fit", fitted(X, y[:, 0]), fitted(points(X), column(y[:, 0]))
    yield (
        "fit with noise",
        fitted(X, y[:, 0], noise=NOISE),
        fitted(points(X), column(y[:, 0]), noise=column(NOISE)),
    )
    yield (
        "condition",
        conditioned(model, NEW, both(NEW)),
        conditioned(model, points(NEW), shuffler.indexed(both(NEW), outputs)),
    )
    yield (
        "with_outputs",
        model.with_outputs(2 * y).y,
        model.with_outputs(shuffler.indexed(2 * y, outputs, keeps_rows=True)).y,
    )
    weights = np.array([0.2, 0.3, 0.5])
    yield (
        "functional",
        model.functional(NEW, weights).variance,
        model.functional(points(NEW), column(weights)).variance,
    )
    crashed = np.where(np.arange(20) == 7, np.nan, y[:, 0])
    reasons = np.arange(20).astype(str)
    labelled_slopes = shuffler.indexed(SLOPES, GRADED.names)
    yield (
        "tell",
        told(X, crashed, LEVELS, SLOPES, reasons),
        told(points(X), column(crashed), column(LEVELS), labelled_slopes, column(reasons)),
    )
    yield "data", given(X, y[:, 0], LEVELS), given(points(X), column(y[:, 0]), column(LEVELS))
    yield "withdraw", taken_back(X[:4], LEVELS[:4]), taken_back(points(X[:4]), column(LEVELS[:4]))
    mean = np.array([1.0, 2.0, 3.0])
    covariance = np.array([[1, 0.5, 0], [0.5, 4, 1], [0, 1, 2]])
    square = shuffler.table(covariance, [f"run {row}" for row in range(3)])
    in_order = shuffler.table(mean[:, None], ["mean"], keeps_rows=True)["mean"]
    yield (
        "normal_tail",
        uq.reliability.normal_tail(mean, covariance).probability.value,
        uq.reliability.normal_tail(in_order, square).probability.value,
    )


@pytest.mark.parametrize("seed", range(6))
def test_shuffling_rows_columns_and_labels_changes_no_answer(graded, seed):
    for name, plain, shuffled in entry_points(graded, Shuffler(seed)):
        for wanted, found in zip(jax.tree.leaves(plain), jax.tree.leaves(shuffled), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-9, err_msg=name)


def test_options_by_input_or_output_are_matched_by_name():
    x = np.asarray(SQUARE.design(20))
    y = pd.DataFrame({"f": bowl(x), "g": x[:, 0]})
    model = uq.fit(
        x,
        y,
        inputs=SQUARE,
        length_scale=pd.Series({"b": 2.0, "a": 0.5}),
        process_std=pd.Series({"g": 3.0, "f": 7.0}),
        noise={"g": 0.01, "f": 0.2},
    )
    np.testing.assert_allclose(model.length_scale[:, 0], [0.5, 2])
    np.testing.assert_allclose([model.process_std, model.noise_std], [[7, 3], [0.2, 0.01]])


def test_a_simulator_may_name_its_outputs_in_any_order():
    def simulator(x):
        outputs = {"f": 3 * x[0], "g": x[1] - 5}
        return outputs if x[0] < 0.5 else pd.Series(outputs)[::-1]

    goal = uq.goals.Moments(rtol=0)
    result = uq.run(goal, simulator, SQUARE, budget=10, fit_method="single", progress=False)
    means = dict(zip(result.model.output_names, result.mean.value, strict=True))
    assert means == pytest.approx({"f": 1.5, "g": -4.5}, abs=1e-3)


@pytest.mark.extended
def test_a_choice_among_numbered_labels_comes_back_as_its_label():
    inputs = uq.Inputs({"grade": uq.design_choice(["1", "2", "3"]), "e": uq.normal(0, 1)})

    def cost(x):
        return [5, 1, 7][int(x[0])] + 0.1 * x[1]

    result = uq.run(uq.goals.RobustDesign(), cost, inputs, budget=25, progress=False)
    assert result.design == {"grade": "2"}
    assert result.mean.value == pytest.approx(1, abs=0.01)
