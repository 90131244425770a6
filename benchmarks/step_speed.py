"""One step of a moments study (refit, estimate, propose) on borehole, beside Emukit."""

import logging
import warnings

import numpy as np
from peers import gpy_model
from report import figure, once, print_machine, print_table

import jaxuq as uq

FIRST, LAST = 18, 76


def ours(problem: uq.problems.Problem, seed: int) -> tuple[list[float], float]:
    study = uq.Study(uq.goals.Moments(rtol=0), problem.inputs, budget=LAST, seed=seed)

    def step(q: int = 1) -> None:
        x = study.ask(q).x
        study.tell(x, problem.function(x))

    step(FIRST)
    return [once(step) for _ in range(LAST - FIRST)], study.result().mean.value


def emukit(problem: uq.problems.Problem, seed: int) -> tuple[list[float], float]:
    """Its vanilla Bayesian quadrature loop, in normal scores. It estimates the mean only."""
    from emukit.core.loop import UserFunctionResult
    from emukit.model_wrappers.gpy_quadrature_wrappers import BaseGaussianProcessGPy, RBFGPy
    from emukit.quadrature.kernels import QuadratureRBFGaussianMeasure
    from emukit.quadrature.loop import VanillaBayesianQuadratureLoop
    from emukit.quadrature.measures import GaussianMeasure
    from emukit.quadrature.methods import VanillaBayesianQuadrature

    np.random.seed(seed)  # noqa: NPY002  Emukit draws from the global generator.
    design = problem.inputs.design(FIRST, seed)
    u, first = np.asarray(problem.inputs.to_normal(design)), problem.function(design)

    def standardised(u: np.ndarray) -> np.ndarray:
        return (
            problem.function(problem.inputs.from_normal(u))[:, None] - first.mean()
        ) / first.std()

    gpy = gpy_model(u, standardised(u)[:, 0])
    kernel = QuadratureRBFGaussianMeasure(RBFGPy(gpy.kern), GaussianMeasure(np.zeros(8), 1.0))
    model = VanillaBayesianQuadrature(BaseGaussianProcessGPy(kernel, gpy), u, standardised(u))
    loop = VanillaBayesianQuadratureLoop(model)
    told: list[UserFunctionResult] = []

    def step() -> None:
        x = loop.get_next_points(told)
        told[:] = [UserFunctionResult(x[0], standardised(x)[0])]
        model.integrate()

    times = [once(step) for _ in range(LAST - FIRST)]
    return times, first.mean() + first.std() * model.integrate()[0]


def main() -> None:
    uq.enable_x64()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    problem, rows = uq.problems.borehole(), []
    for name, study in (("jaxuq", ours), ("Emukit", emukit)):
        (cold, _), (times, mean) = study(problem, 0), study(problem, 1)
        error = 100 * abs(mean / problem.reference["mean"] - 1)
        rows.append([name, *map(figure, (np.median(times), np.mean(times), cold[0], error))])
    print_machine()
    print_table(["one step", "median, s", "mean, s", "first, s", "error of the mean, %"], rows)


if __name__ == "__main__":
    main()
