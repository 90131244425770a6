"""The scoreboard's studies, and the truth that each is judged by.

A problem's `seeds` are those that the scoreboard runs by default. One that has none is too slow or
too like the others for that, and runs only when it is asked for.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import design
import forms
import functions
import gradient_data
import numpy as np
import outside_problems
import questions
import reliability_design
from field_problems import of_fields
from hazards import of_hazards
from inverse_problems import of_calibrations
from outside_problems import Case
from pbox_problems import of_pboxes
from responses import cheap_model, response_cases
from systems import system_cases
from trials import (
    REFERENCE_ERROR,
    Check,
    Problem,
    Trial,
    by_name,
    of_rows,
    outside,
    quantile,
    sampled,
)

import jaxuq as uq
from jaxuq import goals, problems

# The cost of a call of the cheap model, where one of the costly model costs 1.
CHEAP_COST = 0.1
# So many of the random responses are studied with a cheap model too.
WITH_CHEAP_MODEL = 10
# A constraint with so much room plays no part, and so large an index has no sure truth.
IDLE_MARGIN = 3.0


def simulators_of(problem: problems.Problem) -> Any:
    if problem.cheap is None:
        return problem.function
    return [uq.Simulator(problem.cheap, cost=CHEAP_COST), uq.Simulator(problem.function, cost=1.0)]


def published(goal: type, make: Callable, budget: int, *quantities: str) -> Trial:
    problem = make()
    truth = {quantity: problem.reference[quantity] for quantity in quantities}
    judge = by_name(lambda: truth, REFERENCE_ERROR)
    return Trial(goal(**problem.settings), problem.function, problem.inputs, budget, judge)


def bounds(make: Callable, budget: int, has_levels: bool) -> Trial:
    problem = make()

    def judge(result: uq.Result) -> Iterator[Check]:
        at = np.isin(result.alphas, problem.reference["alphas"])
        for name in ("mean_lower", "mean_upper", "variance_lower", "variance_upper"):
            truth = problem.reference[name]
            yield Check(name, getattr(result, name)[at], truth, slack=REFERENCE_ERROR)

    simulator = simulators_of(problem) if has_levels else problem.function
    return Trial(goals.MomentBounds(), simulator, problem.inputs, budget, judge)


def envelope(quantity: str) -> Trial:
    problem = problems.lunar_sheath(quantity)
    truth = problem.reference
    size = truth["upper"].max() - truth["lower"].min()

    def judge(result: uq.Result) -> Iterator[Check]:
        for end in ("lower", "upper"):
            found = getattr(result, end)[truth["positions"]]
            yield Check(end, found, truth[end], size, REFERENCE_ERROR)

    return Trial(goals.Envelope(), problem.function, problem.inputs, 60, judge)


def density() -> Trial:
    problem = problems.sdof_free_vibration()
    truth = problem.reference
    instants = [np.abs(problem.positions - time).argmin() for time in truth["times"]]

    def judge(result: uq.Result) -> Iterator[Check]:
        parts = [
            np.array([np.interp(truth["x"], result.values, part[instant]) for instant in instants])
            for part in (result.cdf.value, result.cdf.low, result.cdf.high)
        ]
        yield Check("cdf", uq.Estimate(*parts), truth["cdf"], 1.0, REFERENCE_ERROR)

    return Trial(goals.Density(), problem.function, problem.inputs, 50, judge)


def borehole_quantile() -> Trial:
    problem = problems.borehole()
    return quantile(problem.function, problem.inputs, 0.99, 60)


def held_out_quantile(name: str) -> Trial:
    return quantile(*outside_problems.from_uqtestfuns(name, None), 0.98, 40)


def robust_design(make: Callable, true_costs: Callable, budget: int) -> Trial:
    """`true_costs` gives the simulator's objective and margins at a design."""
    problem = make()

    def judge(result: uq.Result) -> Iterator[Check]:
        objective, *margins = true_costs(problem, np.array(list(result.design.values())))
        slack = reliability_design.TRUTH_ERROR
        yield Check("objective", result.objective, objective, slack=slack)
        # The design's true cost, less or more the regret that it is said to have.
        reach = result.objective.error + result.regret
        claim = uq.Estimate(objective, objective - reach, objective + reach)
        yield Check("optimum", claim, problem.reference["objective"], slack=slack)
        for (name, found), margin in zip(result.margins.items(), margins, strict=True):
            if margin < IDLE_MARGIN:
                yield Check(f"margin {name}", found, margin, max(abs(margin), 1.0), 10 * slack)

    goal = goals.RobustDesign(**problem.settings)
    return Trial(goal, problem.function, problem.inputs, budget, judge)


def under_moments(problem: problems.Problem, at: np.ndarray) -> np.ndarray:
    return design.true_costs(problem)[1](at)


def under_reliability(problem: problems.Problem, at: np.ndarray) -> np.ndarray:
    return reliability_design.costs_of(problem, reliability_design.Truth(problem, at))


def own_function(name: str) -> Trial:
    (case,) = (case for case in functions.cases() if case.name == name)

    def truth() -> dict[str, float]:
        return dict(zip(("mean", "variance"), case.truth(), strict=True))

    judge = by_name(truth, outside_problems.SOBOL_ERROR)
    options = {"noise": "fit"} if case.noise else {}
    simulator = of_rows(case.simulator(0))
    return Trial(goals.Moments(), simulator, case.inputs, case.budget, judge, options)


def two_outputs() -> Trial:
    def function(x: np.ndarray) -> np.ndarray:
        return np.column_stack([functions.ripple(x), np.exp(x[:, 0] * x[:, 1]) + x[:, 2]])

    inputs = functions.cube(3)

    def truth() -> dict[str, np.ndarray]:
        y = function(np.asarray(inputs.design(2**19, method="sobol")))
        return {"mean": y.mean(axis=0), "variance": y.var(axis=0)}

    judge = by_name(truth, outside_problems.SOBOL_ERROR)
    return Trial(goals.Moments(), of_rows(function), inputs, 80, judge)


def cheap_borehole(x: np.ndarray) -> np.ndarray:
    """Of Xiong, Qian and Wu (2013)."""
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log_ratio = np.log(r / rw)
    resistance = 1.5 + tu / tl + 2 * length * tu / (log_ratio * rw**2 * kw)
    return 5 * tu * (hu - hl) / (log_ratio * resistance)


def borehole_of_two_levels() -> Trial:
    trial = published(goals.Moments, problems.borehole, 25, "mean", "variance")
    levels = [uq.Simulator(cheap_borehole, cost=CHEAP_COST), uq.Simulator(trial.simulator, cost=1)]
    return trial._replace(simulator=levels)


def with_cheap_model(make: Callable[[], Case]) -> Trial:
    case = make()
    levels = [
        uq.Simulator(of_rows(cheap_model(case)), cost=CHEAP_COST),
        uq.Simulator(of_rows(case.function), cost=1),
    ]
    return outside(make)._replace(simulator=levels)


def beam_with_categories() -> Trial:
    inputs = questions.mixed_inputs()
    judge = sampled(questions.sag, inputs)
    return Trial(goals.Moments(), of_rows(questions.sag), inputs, 80, judge)


def failure_with_a_category() -> Trial:
    """Each grade has a strength and a curvature of its own."""
    strengths = np.array([2.6, 3.0, 3.4])
    curvatures = np.array([0.1, 0.0, -0.08])
    grade = uq.categorical(["low", "middle", "high"], [0.2, 0.5, 0.3])
    inputs = uq.Inputs({"a": uq.normal(0.0, 1.0), "b": uq.normal(0.0, 1.0), "grade": grade})

    def margin(x: np.ndarray) -> np.ndarray:
        grades = x[:, 2].astype(int)
        return strengths[grades] - x[:, 0] + curvatures[grades] * x[:, 1] ** 2

    judge = by_name(partial(outside_problems.sampled_probability, margin, inputs), 0.0)
    return Trial(goals.FailureProbability(), of_rows(margin), inputs, 80, judge)


def with_gradients(function: Callable, inputs: uq.Inputs) -> Trial:
    both = gradient_data.compiled(function)
    judge = sampled(lambda x: np.asarray(function(x.T)), inputs)
    return Trial(goals.Moments(), uq.Simulator(both, gradients=True), inputs, 60, judge)


def borehole_with_gradients() -> Trial:
    return with_gradients(gradient_data.borehole_flow, problems.borehole().inputs)


def welch_with_gradients() -> Trial:
    inputs = outside_problems.named([uq.uniform(-0.5, 0.5)] * 20)
    return with_gradients(gradient_data.welch_response, inputs)


def of_papers() -> Iterator[Problem]:
    def row(name: str, make: Callable[[], Trial], seeds: Sequence[int] = (0,)) -> Problem:
        return Problem("papers", name, make, seeds)

    for name in ("ishigami", "nonlinear_oscillator", "borehole", "composite_beam"):
        make = partial(published, goals.Moments, getattr(problems, name), 120, "mean", "variance")
        yield row(name, make, (0, 1))
    failures = {
        "four_branch": problems.four_branch,
        "oscillator_failure": problems.nonlinear_oscillator,
        "rare_oscillator": partial(problems.rare_oscillator, 0.6),
    }
    for name, make in failures.items():
        yield row(name, partial(published, goals.FailureProbability, make, 126, "probability"))
    rarest = partial(problems.rare_oscillator, 0.45)
    trial = partial(published, goals.FailureProbability, rarest, 126, "probability")
    yield row("rarest_oscillator", trial, ())
    yield row("hybrid_math", partial(bounds, problems.hybrid_math, 36, False))
    yield row("sdof_free_vibration", density, (0, 1))
    for name in ("damped_cosine_lifetime", "corroded_beam_lifetime", "dome_truss_lifetime"):
        yield row(name, partial(published, goals.Lifetime, getattr(problems, name), 60, "mean"))
    losses = {
        "robustness_math": partial(problems.robustness_math, 2),
        "robustness_slider": problems.robustness_slider,
        "robustness_cantilever": problems.robustness_cantilever,
        "robustness_accelerator": problems.robustness_accelerator,
    }
    for name, make in losses.items():
        yield row(name, partial(published, goals.QualityLoss, make, 60, "loss"))
    for name in ("potential", "field"):
        yield row(f"lunar_{name}", partial(envelope, name))


def of_designs() -> Iterator[Problem]:
    cases = [
        (problems.two_basins, under_moments, 45, (0,)),
        (problems.two_bar_truss, under_moments, 90, (0,)),
        (problems.stepped_beam, under_moments, 150, ()),
        (problems.youn_choi, under_reliability, 30, (0,)),
        (problems.bracket, under_reliability, 96, (0,)),
        (problems.tubular_column, under_reliability, 84, ()),
        (problems.slider_design, under_reliability, 60, (0,)),
        (problems.corroded_beam_design, under_reliability, 75, ()),
    ]
    for make, costs, budget, seeds in cases:
        yield Problem("design", make.__name__, partial(robust_design, make, costs, budget), seeds)
    for make in (problems.branin, problems.hartmann6):
        trial = partial(published, goals.Minimum, make, 60, "minimum")
        yield Problem("design", make.__name__, trial)


def of_features() -> Iterator[Problem]:
    trials = {
        "hybrid_math_levels": partial(bounds, problems.hybrid_math, 22, True),
        "borehole_levels": borehole_of_two_levels,
        "beam_categories": beam_with_categories,
        "failure_category": failure_with_a_category,
        "borehole_gradients": borehole_with_gradients,
        "welch_gradients": welch_with_gradients,
        "two_outputs": two_outputs,
        "friedman_noise": partial(own_function, "friedman"),
        "growth": partial(own_function, "growth"),
        "contact": partial(own_function, "contact"),
        "borehole_quantile": borehole_quantile,
    }
    yield from (Problem("features", name, make) for name, make in trials.items())
    yield Problem(
        "features", "roof_truss_levels", partial(bounds, problems.roof_truss, 35, True), ()
    )


def of_outside() -> Iterator[Problem]:
    def some(group: str, cases: Mapping[str, Any], chosen: Sequence[str]) -> Iterator[Problem]:
        for name, make in cases.items():
            yield Problem(group, name, partial(outside, make), (0,) if name in chosen else ())

    cases = outside_problems.moment_cases() | outside_problems.failure_cases()
    too_slow = ("RP63", "RSDampedOscillator", "Welch20D", "SobolG")
    yield from some("outside", cases, [name for name in cases if name not in too_slow])
    yield from some("features", {"product": forms.exponential, "two_planes": forms.two_planes}, [])
    cases = outside_problems.held_out_moment_cases()
    yield from some("held out", cases, list(cases)[::4])
    cases = outside_problems.held_out_failure_cases()
    yield from some("held out", cases, [name for name in cases if name != "RP54"])
    for name in questions.HELD_OUT[:3]:
        yield Problem("held out", f"{name}_quantile", partial(held_out_quantile, name))
    cases = {f"system_{index}": make for index, make in system_cases().items()}
    yield from some("systems", cases, list(cases)[:12])
    cases = response_cases()
    yield from some("responses", cases, list(cases))
    for name in list(cases)[:WITH_CHEAP_MODEL]:
        yield Problem("levels", f"{name}_levels", partial(with_cheap_model, cases[name]))


def all_problems() -> dict[str, Problem]:
    rows = [*of_papers(), *of_outside(), *of_features(), *of_designs(), *of_hazards()]
    rows += [*of_calibrations(), *of_fields(), *of_pboxes()]
    return {row.name: row for row in rows}
