"""For each public function, a use of it that depends on one number `t` near 1, which JAX may trace.

`test_transformations.py` holds the table of the API reference to these.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from helpers import plane, runs

import jaxuq as uq
from jaxuq import criteria, goals, reliability
from jaxuq.scikit_learn import KrigingRegressor

X, Y = runs()
LEVEL = np.arange(20) // 14
POINTS = np.array([[0.7, 0.1], [1.2, 1.4], [1.6, -0.6]])


def given(t=1.0):
    return uq.Hyperparameters([0.7 * t, 1.1], 1.5 * t, noise_std=0.05 * t)


@functools.cache
def fixed():
    with jax.core.eval_context():
        return uq.fit(X, Y, inputs=plane(), hyperparameters=given())


@jax.jit
def model(t):
    """Its runs and its hyperparameters move, and under `jit` every leaf is traced."""
    return uq.fit(X * t, Y - t, inputs=plane(), hyperparameters=given(t))


@jax.jit
def two_levels(t):
    h = uq.Hyperparameters([[0.7 * t, 1.1], [2.0, 2.0]], [1.5, 0.3], rho=[t], noise_std=0.05)
    return uq.fit(X, Y, fidelity=LEVEL, hyperparameters=h)


@jax.jit
def two_outputs(t):
    return uq.fit(X, np.column_stack([Y, Y**2]), hyperparameters=(given(t), given()))


def along_a_direction(t):
    return uq.fit(X, Y, hyperparameters=given().replace(directions=[[t], [1.0]]))


@functools.cache
def curves():
    with jax.core.eval_context():
        inputs = uq.Inputs({"a": uq.interval(0, 1), "b": uq.interval(0, 1)})
        data = X, np.outer(Y, [1.0, 2.0, 4.0])
        return uq.Study(uq.goals.Envelope(), inputs, data=data).result().model


def inputs(t, b=None):
    return uq.Inputs({"a": uq.normal(t, 0.4), "b": uq.uniform(-1.0, 2.0) if b is None else b})


def over_time(t):
    return inputs(t, uq.grid(0.0, 1.0, 5))


def drawn(law):
    return uq.Inputs({"a": law}).from_normal(np.array([[-0.9], [0.2], [1.3]]))


def scores(criterion):
    return uq.score(fixed(), POINTS, criterion)


def functional(t):
    return uq.LinearFunctional(2.0 * t, jnp.array([0.3, 0.6]) * t, 1.0)


def study():
    return uq.Study(uq.goals.Moments(), plane())


def margin(t):
    return lambda x: 3 * t - x[0] - x[1]


def bounds(t):
    found = uq.moment_bounds(model(t), inputs(t, uq.fuzzy(0.0, t / 2, t)), alphas=[0, 0.5])
    return found.mean_lower.value, found.mean_upper.value, found.variance_upper.value


def tail(t):
    covariance = jnp.array([[1.0, t / 2], [t / 2, t]])
    return reliability.normal_tail([2.0 * t, 2.5], covariance, rtol=1e-4).probability.value


USES = {
    "beta": lambda t: drawn(uq.beta(mean=0.4 * t, std=0.1)),
    "categorical": lambda t: uq.Inputs(
        {"a": uq.categorical(["p", "q"], [t / 4, 1 - t / 4])}
    ).log_prob([0, 1]),
    "constant": lambda t: drawn(uq.constant(t)),
    "design_choice": lambda t: drawn(uq.design_choice([t, 2.0])),
    "design_variable": lambda t: drawn(uq.design_variable(0.0, t, std=0.1 * t)),
    "discrete": lambda t: drawn(uq.discrete([t, 2.0])),
    "fisher_f": lambda t: drawn(uq.fisher_f(5 * t, 9.0)),
    "from_pdf": lambda t: drawn(uq.from_pdf(lambda x: 1 + t * x, 0.0, 1.0)),
    "from_samples": lambda t: drawn(uq.from_samples(Y * t, family="normal")),
    "fuzzy": lambda t: uq.fuzzy(0.0, t, 3.0).cut(0.5),
    "gamma": lambda t: drawn(uq.gamma(mean=t, std=0.3)),
    "gaussian_process": lambda t: uq.sample_paths(
        uq.Inputs(
            {"s": uq.grid(0, 1, 5), "f": uq.gaussian_process("s", std=t, correlation_length=t)}
        ),
        2,
    ),
    "grid": lambda t: drawn(uq.grid(0.0, t, 5)),
    "gumbel": lambda t: drawn(uq.gumbel(mean=t, std=0.3)),
    "interval": lambda t: drawn(uq.interval(0.0, t)),
    "inverse_gamma": lambda t: drawn(uq.inverse_gamma(mean=t, std=0.3)),
    "lognormal": lambda t: drawn(uq.lognormal(mean=t, std=0.3)),
    "mixture": lambda t: drawn(
        uq.mixture([uq.normal(t, 1.0), uq.normal(0.0, t)], [t / 4, 1 - t / 4])
    ),
    "normal": lambda t: drawn(uq.normal(t, t)),
    "student_t": lambda t: drawn(uq.student_t(5 * t, loc=t)),
    "triangular": lambda t: drawn(uq.triangular(0.0, t, 3.0)),
    "truncated_normal": lambda t: drawn(uq.truncated_normal(t, 1.0, low=t / 2)),
    "uniform": lambda t: drawn(uq.uniform(0.0, t)),
    "weibull": lambda t: drawn(uq.weibull(mean=t, std=0.3)),
    "Inputs": lambda t: uq.Inputs(
        {"a": uq.normal(t, 1.0), "b": uq.uniform(0, 1)}, correlation={("a", "b"): t / 2}
    ).from_normal(POINTS),
    "Inputs.labelled": lambda t: plane().labelled(POINTS * t),
    "Inputs.replace": lambda t: plane().replace({"a": uq.normal(t, 1.0)}).from_normal(POINTS),
    "Inputs.sample": lambda t: inputs(t).sample(3),
    "Inputs.design": lambda t: inputs(t).design(3),
    "Inputs.from_normal": lambda t: inputs(t).from_normal(POINTS * t),
    "Inputs.to_normal": lambda t: inputs(t).to_normal(POINTS * t),
    "Inputs.log_prob": lambda t: inputs(t).log_prob(POINTS * t),
    "sample_paths": lambda t: uq.sample_paths(over_time(t), 2),
    "Kernel.matrix": lambda t: uq.kernels.Matern52().matrix(X * t, POINTS, [t, 2.0]),
    "Kernel.profile": lambda t: uq.kernels.Matern32().profile(Y * t),
    "Kernel.normal_mean": lambda t: uq.kernels.Matern32().normal_mean(Y * t, t),
    "Kernel.tail_integrals": lambda t: uq.kernels.Matern32().tail_integrals(Y**2 * t),
    "Hyperparameters": given,
    "Hyperparameters.replace": lambda t: given().replace(process_std=t),
    "log_likelihood": lambda t: uq.log_likelihood(given(t), X * t, Y * t),
    "fit": lambda t: uq.fit(X, Y + t * X[:, 0], noise=0.05).predict(POINTS),
    "Model.dim": lambda t: model(t).dim * t,
    "Model.output_count": lambda t: model(t).output_count * t,
    "Model.level_count": lambda t: model(t).level_count * t,
    "Model.run_count": lambda t: model(t).run_count * t,
    "Model.slope_count": lambda t: model(t).slope_count + t,
    "Model.forms": lambda t: along_a_direction(t).forms,
    "Model.has_closed_form": lambda t: model(t).has_closed_form * t,
    "Model.kernels": lambda t: jax.tree.map(lambda leaf: leaf * t, fixed()).kernels,
    "Model.diagnostics": lambda t: (model(t).diagnostics, t),
    "Model.x": lambda t: model(t).x,
    "Model.y": lambda t: model(t).y,
    "Model.fidelity": lambda t: two_levels(t).fidelity * t,
    "Model.rho": lambda t: two_levels(t).rho,
    "Model.length_scale": lambda t: model(t).length_scale,
    "Model.process_std": lambda t: model(t).process_std,
    "Model.noise_std": lambda t: model(t).noise_std,
    "Model.widening": lambda t: model(t).widening * t,
    "Model.jitter": lambda t: model(t).jitter * t,
    "Model.hyperparameters": lambda t: model(t).hyperparameters,
    "Model.log_evidence": lambda t: model(t).log_evidence,
    "Model.coverage_factor": lambda t: model(t).coverage_factor * t,
    "Model.predict": lambda t: model(t).predict(POINTS * t),
    "Model.predict_mean": lambda t: model(t).predict_mean(POINTS * t),
    "Model.covariance": lambda t: model(t).covariance(POINTS * t),
    "Model.sample": lambda t: model(t).sample(POINTS * t, 2),
    "Model.functional": lambda t: fixed().functional(POINTS, np.ones(3) * t),
    "Model.leave_one_out": lambda t: model(t).leave_one_out(),
    "Model.validate": lambda t: model(t).validate(),
    "Model.condition": lambda t: model(t).condition(POINTS[:1] * t, [t]).predict(POINTS),
    "Model.with_outputs": lambda t: model(t).with_outputs(Y * t).predict(POINTS),
    "Model.believe": lambda t: model(t).believe(POINTS[:1] * t).predict(POINTS),
    "Model.level": lambda t: two_levels(t).level(0).predict(POINTS),
    "Model.output": lambda t: two_outputs(t).output(0).predict(POINTS),
    "Model.outputs": lambda t: [each.length_scale for each in two_outputs(t).outputs()],
    "Model.plot_slice": lambda t: model(t).plot_slice(),
    "Model.plot_leave_one_out": lambda t: model(t).plot_leave_one_out(),
    "FieldModel.predict": lambda t: curves().predict(POINTS * t),
    "FieldModel.believe": lambda t: curves().believe(POINTS[:1] * t + 0.3).predict(POINTS),
    "FieldModel.run_count": lambda t: curves().believe(POINTS[:1] * t).run_count * t,
    "FieldModel.component_count": lambda t: curves().believe(POINTS[:1] * t).component_count * t,
    "FieldModel.validate": lambda t: curves().believe(POINTS[:1] * t).validate(),
    "FieldModel.plot_map": lambda t: curves().plot_map(t * np.ones(3)),
    "fit_field": lambda t: uq.fit_field(X, X * t),
    "save_maps": lambda t: uq.save_maps({"map": t * np.ones(3)}, "maps.npz"),
    "LinearFunctional.gain": lambda t: functional(t).gain(),
    "LinearFunctional.std_reduction": lambda t: functional(t).std_reduction(),
    "Prediction.std": lambda t: uq.Prediction(t, 2 * t).std,
    "OutputMoments.std": lambda t: uq.OutputMoments(t, t, t, t, t).std,
    "OutputMoments.mean_std": lambda t: uq.OutputMoments(t, t, t, t, t).mean_std,
    "Estimate": lambda t: uq.Estimate(t, 0.0, 2.0),
    "moments": lambda t: uq.moments(model(t), inputs(t)),
    "moment_bounds": bounds,
    "sobol": lambda t: uq.sobol(model(t), inputs(t)).first,
    "failure_probability": lambda t: uq.failure_probability(model(t), inputs(t)),
    "quantile": lambda t: uq.quantile(model(t), inputs(t), 0.9),
    "output_pdf": lambda t: uq.output_pdf(model(t), inputs(t), jnp.array([0.2, 0.5]) * t),
    "output_distribution": lambda t: uq.output_distribution(model(t), inputs(t)),
    "failure_bounds": lambda t: uq.failure_bounds(model(t), inputs(t, uq.interval(0, t))),
    "cdf_bounds": lambda t: uq.cdf_bounds(model(t), inputs(t, uq.interval(0, t)), [0.5]),
    "moment_intervals": lambda t: uq.moment_intervals(fixed(), inputs(t)),
    "failure_intervals": lambda t: uq.failure_intervals(fixed(), plane(), at={"b": t}),
    "quantile_intervals": lambda t: uq.quantile_intervals(model(t), plane(), 0.9),
    "sobol_intervals": lambda t: uq.sobol_intervals(model(t), plane()),
    "shapley": lambda t: uq.shapley(model(t), plane()),
    "pareto_front": lambda t: uq.pareto_front(model(t), inputs(1.0, uq.design_variable(0, 1))),
    "score": lambda t: uq.score(model(t), POINTS * t, criteria.EI()),
    "select": lambda t: uq.select(model(t), POINTS * t, criteria.U(), 2) * t,
    "Pool": lambda t: uq.score(fixed(), uq.Pool(inputs(t), 10), criteria.U()),
    "criteria.AEI": lambda t: scores(criteria.AEI(best=t, noise_std=t / 10)),
    "criteria.EFF": lambda t: scores(criteria.EFF(t)),
    "criteria.EI": lambda t: scores(criteria.EI(best=2 * t)),
    "criteria.LogEI": lambda t: scores(criteria.LogEI(best=2 * t)),
    "criteria.U": lambda t: scores(criteria.U(t)),
    "criteria.Custom": lambda t: scores(criteria.Custom(lambda p: p.mean - t * p.std)),
    "criteria.L": lambda t: scores(criteria.L(inputs(t))),
    "criteria.VarianceReduction": lambda t: scores(criteria.VarianceReduction(inputs(t))),
    "reliability.normal_tail": tail,
    "reliability.normal_minimum_pdf": lambda t: reliability.normal_minimum_pdf([t], [[1.0]], [0.0]),
    "reliability.form": lambda t: reliability.form(margin(t), plane(), kind="jax"),
    "reliability.sorm": lambda t: reliability.sorm(margin(1.0), inputs(t)),
    "reliability.monte_carlo": lambda t: reliability.monte_carlo(model(t).predict_mean, plane()),
    "reliability.subset_simulation": lambda t: reliability.subset_simulation(margin(t), plane()),
    "reliability.time_dependent": lambda t: reliability.time_dependent(margin(t), over_time(1.0)),
    "reliability.time_and_space": lambda t: reliability.time_and_space(margin(1.0), over_time(t)),
    "density.evolve": lambda t: uq.density.evolve(X * t),
    "density.representative_points": lambda t: uq.density.representative_points(inputs(t), 8),
    "problems.branin": lambda t: uq.problems.branin().function(POINTS * t),
    "problems.cosine_process": lambda t: uq.problems.cosine_process(4 * t),
    "problems.rare_oscillator": lambda t: uq.problems.rare_oscillator(0.6 * t),
    "problems.shear_building": lambda t: uq.problems.shear_building(Y * t),
    "problems.tubular_column": lambda t: uq.problems.tubular_column(1e9 * t),
    "problems.levitation_height": lambda t: uq.problems.levitation_height(Y, Y, t),
    "goals.Calibration": lambda t: goals.Calibration([t], 0.1),
    "goals.Density": lambda t: goals.Density(limits=(0, t)),
    "goals.Envelope": lambda t: goals.Envelope(t / 100),
    "goals.FailureProbability": lambda t: goals.FailureProbability(atol=t / 100),
    "goals.Lifetime": lambda t: goals.Lifetime(t / 100),
    "goals.Minimum": lambda t: goals.Minimum(t / 100),
    "goals.MomentBounds": lambda t: goals.MomentBounds(alphas=[t / 2]),
    "goals.Moments": lambda t: goals.Moments(t / 100),
    "goals.QualityLoss": lambda t: goals.QualityLoss(target=t),
    "goals.Quantile": lambda t: goals.Quantile(t / 2),
    "goals.RobustDesign": lambda t: goals.RobustDesign(lambda m: m.mean + t * m.std),
    "Simulator": lambda t: uq.Simulator(np.sum, cost=t),
    "Command": lambda t: uq.Command(["true"], timeout=t),
    "run": lambda t: uq.run(uq.goals.Moments(), margin(t), plane()),
    "Study": lambda t: uq.Study(uq.goals.Moments(), inputs(t)),
    "Study.tell": lambda t: study().tell(X, Y * t),
    "Study.cancel": lambda t: study().cancel(X * t),
    "Study.withdraw": lambda t: study().withdraw(X * t),
    "Command.run": lambda t: uq.Command(["true"]).run({"a": t}, os.devnull),
    "save": lambda t: uq.save(model(t), os.devnull),
    "scikit_learn.KrigingRegressor.fit": lambda t: KrigingRegressor().fit(X, Y * t),
    "scikit_learn.KrigingRegressor.predict": lambda t: KrigingRegressor().predict(X * t),
}
