"""Pickles and ensembles of earlier releases open whole, and today's name no class of ours."""

import copy
import io
import json
import lzma
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import plane, runs
from user_code import Cauchy, Rational, two_planes, wave

import jaxuq as uq

DATA = Path(__file__).parent / "data"
FACTS = json.loads((DATA / "pickle-1.json").read_text())
GOAL_FACTS = json.loads((DATA / "pickle-1-goals.json").read_text())
STUDIES = ["study-moments", "study-failure", "study-levels", "study-gradients"]


def opened(name, version=1):
    return pickle.loads(lzma.decompress((DATA / f"pickle-{version}-{name}.xz").read_bytes()))


def names_in(value):
    """The classes and functions of ours that its pickle names."""
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in found if name.startswith("jaxuq")}


def assert_predicts_as_it_did(model, facts):
    prediction = model.predict(np.array(FACTS["x"]))
    np.testing.assert_allclose(prediction.mean, facts["mean"], rtol=1e-7)
    np.testing.assert_allclose(prediction.variance, facts["variance"], rtol=1e-3)
    assert model.coverage_factor == pytest.approx(facts["coverage_factor"])


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["kernel-single", "kernel-ensemble"])
def test_a_pickled_model_with_a_users_kernel_still_opens(name, version):
    model = opened(name, version)
    assert_predicts_as_it_did(model, FACTS[name])
    assert list(model.kernels) == ["Cauchy"]


def test_one_whose_kernel_has_a_field_keeps_it_and_can_start_a_fit_that_moves_it():
    model = opened("kernel-field")
    assert model.predict([[0.5, 0.5]]).mean[0] == pytest.approx(1.1006233074995637, rel=1e-7)
    assert model.hyperparameters.kernel.power == 1.5
    again = uq.fit(model.x, model.y, kernel=Rational(1.5), noise="fit", warm_start=model, starts=1)
    assert again.hyperparameters.kernel.power != 1.5
    assert again.log_evidence > model.log_evidence


def test_a_pickled_result_still_opens():
    result = opened("result")
    assert_predicts_as_it_did(result.model, FACTS["result"])
    assert result.x.tolist() == FACTS["study-moments"]["x"]


def test_a_saved_ensemble_of_drawn_members_gives_the_intervals_that_it_did():
    model = uq.load(DATA / "model-3-ensemble.zip")
    assert_predicts_as_it_did(model, FACTS["ensemble"])
    found = uq.moment_intervals(model, plane())
    ends = [[each.low, each.value, each.high] for each in (found.mean, found.variance)]
    mean, variance = np.array(FACTS["ensemble"]["moments"])
    np.testing.assert_allclose(ends[0], mean, rtol=1e-5)
    # The stored variance also holds the doubt of the lesser members, which is no part of a value.
    assert 0 < variance[1] - ends[1][1] < uq.moments(model, plane()).residual_variance
    np.testing.assert_allclose(np.divide(ends[1], ends[1][1]), variance / variance[1], rtol=1e-5)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", STUDIES)
def test_a_pickled_study_still_opens_whole(name, version):
    study, facts = opened(name, version), FACTS[name]
    assert (study.calls, study.budget) == (facts["calls"], facts["budget"])
    assert study.pending.x.tolist() == facts["pending"]
    assert study.run_count == len(facts["x"])
    assert [failure.reason for failure in study.failures] == facts["failures"]
    assert [step.calls for step in study.history] == facts["history"]


@pytest.mark.filterwarnings("ignore:1 runs failed")
@pytest.mark.parametrize(
    "name",
    [STUDIES[0], *(pytest.param(name, marks=pytest.mark.extended) for name in STUDIES[1:])],
)
def test_a_pickled_study_goes_on(name):
    study, facts = opened(name), FACTS[name]
    function = two_planes if name == "study-failure" else wave
    pending = study.pending
    study.tell(pending.x, function(pending.x), pending.fidelity)
    assert len(study.ask()) == 1
    result = study.result()
    assert result.seed == facts["seed"]
    for field in ("x", "y", "fidelity"):
        assert getattr(result, field)[:-1].tolist() == facts[field]
    assert (result.gradients is not None) == (name == "study-gradients")
    assert list(result.model.forms) == facts["forms"]
    assert ("Cauchy" in result.model.kernels) == (name == "study-levels")


def rising(x):
    return x[:, :1] * np.linspace(0, 1, 4) + x[:, 1:] ** 2


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("study-lifetime", lambda x: 2 * x[:, 0] - x[:, 1]),
        ("study-quantile", wave),
        ("study-envelope", rising),
    ],
)
@pytest.mark.parametrize("goes_on", [False, pytest.param(True, marks=pytest.mark.extended)])
def test_an_old_study_of_another_goal_opens_and_goes_on(name, function, goes_on):
    study, facts = opened(name), GOAL_FACTS[name]
    assert (study.calls, study.budget) == (facts["calls"], facts["budget"])
    assert study.pending.x.tolist() == facts["pending"]
    assert [step.calls for step in study.history] == facts["history"]
    assert np.asarray(getattr(study.history[-1], facts["field"]).value).tolist() == facts["value"]
    if goes_on:
        study.tell(x := study.pending.x, function(x))
        assert len(study.ask()) == 1
        assert study.result().x.tolist() == facts["x"] + facts["pending"]


def test_an_old_result_of_a_reliable_design_opens():
    """That release could pickle a design's result, but not its study."""
    result, facts = opened("result-design"), GOAL_FACTS["result-design"]
    assert (result.x.tolist(), result.design) == (facts["x"], facts["design"])
    assert "margin" in str(result)
    np.testing.assert_allclose(result.model.predict(result.x[:2] + 0.1).mean, facts["mean"], 1e-7)
    assert pickle.loads(pickle.dumps(result)).design == result.design


def test_pickles_of_version_3_open_with_what_their_classes_have_gained():
    stored = json.loads((DATA / "predictions-5-curves.json").read_text())
    prediction = opened("result-envelope", 3).model.predict([[0.7, 0.1]])
    np.testing.assert_allclose(prediction.mean, stored["mean"], rtol=1e-7)
    np.testing.assert_allclose(prediction.variance, stored["variance"], rtol=1e-4)
    study = opened("study-envelope", 3)
    assert (study.run_count, study.pending.x.tolist()) == (12, stored["pending"])
    bounds = opened("result-bounds", 3)
    assert (bounds.ratio_lower, bounds.goal.ratio) == (None, False)
    assert "variance_upper" in repr(bounds)


# Pickles of every version name these, and no stand-in would do. If one moves, import it there.
NEEDED = {
    "density.evolution": "_Least",
    "distributions.atoms": "Discrete",
    "distributions.classes": "FisherF Folded Measured OwnScatter ScaledBeta Triangular",
    "distributions.coordinates": "SinhMap Support",
    "distributions.quantile_maps": "FromQuantiles QuantileMap",
    "distributions.tabulated": "Tabulated TabulatedSubstitution",
    "distributions.truncated": (
        "LeftTruncatedDistribution RightTruncatedDistribution TwoSidedTruncatedDistribution"
    ),
    "goals.robust_design": "mean_plus_three_stds",
    "study.history": "History",
}


@pytest.mark.parametrize(("path", "names"), NEEDED.items())
def test_what_pickles_need_in_working_order_is_where_they_look(path, names):
    assert set(names.split()) <= set(vars(sys.modules[f"jaxuq.{path}"]))


def test_no_stand_in_hides_a_module_of_ours():
    root = Path(uq.__file__).parent.parent
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxuq.") and not hasattr(module, "__file__"):
            assert not root.joinpath(*name.split(".")).with_suffix(".py").exists()


@pytest.mark.parametrize("name", ["kernel-ensemble", *STUDIES])
def test_a_new_pickle_names_one_function_of_ours(name):
    assert names_in(opened(name)) == {"jaxuq.pickles.restore"}


@pytest.mark.parametrize(
    "clone", [lambda m: pickle.loads(pickle.dumps(m)), copy.copy, copy.deepcopy]
)
def test_a_copy_of_a_model_is_the_same_pytree(clone):
    model = uq.fit(*runs(12), inputs=plane(), kernel=Cauchy())
    assert jax.tree.structure(clone(model)) == jax.tree.structure(model)
    for new, old in zip(jax.tree.leaves(clone(model)), jax.tree.leaves(model), strict=True):
        assert isinstance(new, jax.Array)
        np.testing.assert_array_equal(new, old)


def test_a_model_loses_no_digits_in_a_float32_process():
    model = opened("kernel-single")
    with jax.enable_x64(False):
        again = pickle.loads(pickle.dumps(model))
    jax.tree.map(np.testing.assert_array_equal, again, model)


@pytest.mark.parametrize("name", ["kernel-single", "kernel-ensemble"])
def test_an_old_pickle_that_was_cut_to_float32_is_refused(name):
    with jax.enable_x64(False):
        model = opened(name)
    for use in (lambda: model.predict([[0.5, 0.5]]), lambda: uq.moments(model, plane())):
        with pytest.raises(ValueError, match="enable_x64"):
            use()


def test_inputs_and_a_kernels_arrays_lose_no_digits_in_a_float32_process():
    inputs = uq.Inputs({"a": uq.normal(1e6 + 0.01, 1e-3), "b": uq.discrete([0.1, 0.7])})
    model = uq.fit(*runs(12), kernel=Rational(jax.numpy.array(0.7)))
    stored = pickle.dumps((inputs, model))
    with jax.enable_x64(False):
        inputs_again, model_again = pickle.loads(stored)
    np.testing.assert_array_equal(inputs_again.design(5), inputs.design(5))
    jax.tree.map(np.testing.assert_array_equal, model_again, model)


def every_goal():
    problems = uq.problems
    yield uq.goals.Density(), problems.sdof_free_vibration()
    yield uq.goals.Envelope(), problems.lunar_sheath("field")
    yield uq.goals.Lifetime(), problems.corroded_beam_lifetime()
    yield uq.goals.Quantile([0.9, 0.99]), problems.ishigami()
    yield uq.goals.MomentBounds(), problems.hybrid_math()
    yield uq.goals.QualityLoss(kind="smaller"), problems.robustness_cantilever()
    yield uq.goals.RobustDesign(), problems.two_basins()


def test_a_study_of_any_goal_can_be_pickled_within_its_first_design():
    for goal, problem in every_goal():
        study = uq.Study(goal, problem.inputs, first_design=5, plan="sobol", seed=2)
        x = study.ask(2).x
        study.tell(x[:1], problem.function(x[:1]))
        again = pickle.loads(pickle.dumps(study))
        assert again.goal == goal
        np.testing.assert_array_equal(again.pending.x, x[1:])
        np.testing.assert_array_equal(again.ask(3).x, study.ask(3).x)


def test_a_pickle_from_a_newer_release_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxuq.pickles.VERSION", 99)
        newer = pickle.dumps(uq.goals.Moments())
    with pytest.raises(ValueError, match="newer release"):
        pickle.loads(newer)
