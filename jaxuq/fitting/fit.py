"""`uq.fit`: one posterior, the best of several, their ensemble, or NUTS."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxuq.checks import (
    JaxuqWarning,
    as_count,
    as_floats,
    as_key,
    is_concrete,
    is_traced,
    require_choice,
    require_x64,
    to_device,
)
from jaxuq.fitting import ensemble, large, nuts
from jaxuq.fitting.assembly import assemble
from jaxuq.fitting.candidates import CalibrationOptions, CandidateModels
from jaxuq.fitting.forms.choice import Fitted, Forms
from jaxuq.fitting.gradients import require_differentiable
from jaxuq.fitting.options import Setup, set_up
from jaxuq.fitting.scatter import warn_if_not_normal
from jaxuq.fitting.search import MAX_STARTS, starting_offsets
from jaxuq.gp.kernels import KERNELS, Kernel
from jaxuq.gp.trends import TRENDS
from jaxuq.inputs.joint import Inputs
from jaxuq.model.model import Model, require_model
from jaxuq.numerics.threads import lapack_threads_for

# The methods that compare candidates, and calibrate on runs left out.
CALIBRATED = ("auto", "ensemble")
# The most posteriors that each method holds for an output while it fits. A calibrated fit has up
# to six candidates, and two more for what a classical plan hides.
MEMBERS = {"single": 1, "auto": 8, "ensemble": 8, "nuts": nuts.MEMBERS}
# The conventional limit of the Gelman–Rubin statistic.
_WORST_R_HAT = 1.1
# In length scales: fine enough to show a profile that is not positive definite.
_TRIAL_POINTS = np.linspace(0, 12, 97)


def fit(
    x: ArrayLike,
    y: ArrayLike,
    *,
    inputs: Inputs | None = None,
    fidelity: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    method: str = "single",
    kernel: str | Kernel | None = None,
    trend: str | None = None,
    noise: ArrayLike | Literal["fit"] | None = None,
    length_scale: ArrayLike | Mapping[str, float] | None = None,
    process_std: ArrayLike | None = None,
    priors: Mapping[str, Any] | None = None,
    draws: int | None = None,
    starts: int | None = None,
    warm_start: Model | None = None,
    seed: int = 0,
    capacity: int = 0,
    transform: str | None = "default",
    gradients: ArrayLike | None = None,
    gradient_noise: ArrayLike | Literal["fit"] | None = None,
) -> Model:
    """Fit a Kriging model, or with `fidelity` a Co-Kriging one.

    The default is one fast posterior, whose error bars are often too narrow. That is fine for
    predicting and for ranking candidates. When you will act on an interval, or have few runs per
    input, pass `method="auto"`: it is the calibrated model that a study uses.

    Args:
        x: the points, `(n, d)`.
        y: the outputs, `(n,)`, or `(n, k)` for k outputs with hyperparameters of their own.
        inputs: names the columns, and lets the fit warp skewed and heavy-tailed inputs.
        fidelity: each run's level, from 0 for the cheapest. The levels need not share points.
            Each is ρ times the one below plus a trend and a process of its own, as in
            [Hybrid] Eq. 9.
        rho: fixes ρ: one number, or one for each level above the cheapest.
        method: "single" maximises the restricted likelihood, with weak priors. "auto" fits
            several kernels and trends, and keeps the best as one posterior, widened by its
            cross-validation and by the others' disagreement. "ensemble" averages those candidates.
            "nuts" samples the hyperparameters of one kernel and trend, and reports in
            `model.diagnostics`.
        kernel: "squared_exponential" (the default), "matern32", "matern52" or a `uq.Kernel`.
            Each is a product over the inputs, so our Matérn is not scikit-learn's radial one.
        trend: "zero", "constant" (the default), "linear", "quadratic", or "sparse" for
            polynomials chosen from the data. All candidates keep to a kernel or trend given.
        noise: None for exact data, "fit", or the noise's standard deviation: one number, one
            per run, or an array that broadcasts to the shape of `y`.
        length_scale: fixes all the length scales, or some by name, in the inputs' units.
        process_std: fixes the prior standard deviation, in the output's units.
        priors: for "nuts", NumPyro distributions under "length_scale", "process_std" or
            "noise_std", in your units. "length_scale" also takes one per name, or "sparse" when
            few of many inputs matter.
        draws: for "nuts", the draws in each of two chains, 200 by default.
        starts: how many searches to run. By default more for few runs, where they are cheap.
        warm_start: an earlier model with the same options; the first search starts from it.
        seed: for the starting points and the draws.
        capacity: pad for at least this many runs and slopes, so that growing compiles nothing.
        transform: "log" models the logarithm of a positive output; `process_std`, `rho` and
            `priors` are then those of the logarithm. "auto" takes a logarithm or an asinh if the
            runs favour it, and lets the methods "auto" and "ensemble" take pieces or directions
            too: see `model.forms`. None keeps one stationary process, whose moments have closed
            forms. The default is "auto" for those two methods, with one level and no kernel, trend
            or scale given; else None.
        gradients: dy/dx at each run, `(n, d)` or `(n, k, d)`, with NaN where it is not known.
            Runs and slopes together may number 5,000. Slopes that plainly contradict `y`, as with
            a wrong sign or unit, are left out with a warning.
        gradient_noise: "fit", or the slopes' standard deviation: one number, one per input, or an
            array shaped like `gradients`. By default they are exact, or fitted if `y` has noise.

    Returns:
        A `Model`.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = np.asarray(inputs.design(20))
        >>> model = uq.fit(x, np.sin(x[:, 0]) + x[:, 1], inputs=inputs)
        >>> print(f"{model.predict([[1.0, 0.5]]).mean[0]:.2f}")  # sin 1 + 0.5
        1.34
    """
    require_x64()
    check_choices(method, kernel, trend)
    if method != "nuts" and (priors is not None or draws is not None):
        raise ValueError("priors and draws are used only by method='nuts'.")
    is_free = all(given is None for given in (kernel, trend, length_scale, process_std))
    has_levels = (
        fidelity is not None and is_concrete(fidelity) and as_floats(fidelity, "fidelity").any()
    )
    forms = Forms.read(transform, method in CALIBRATED and is_free and not has_levels)
    if forms.transforms and (method == "nuts" or process_std is not None or rho is not None):
        raise ValueError(
            "transform='auto' cannot be used with method='nuts', process_std or rho, since it "
            "changes their units. Choose 'log' or None."
        )
    setup = set_up(
        x,
        y,
        inputs,
        fidelity=fidelity,
        rho=rho,
        noise=noise,
        length_scale=length_scale,
        process_std=process_std,
        capacity=capacity,
        centred=trend != "zero",
        members=MEMBERS[method],
        takes_logarithm=transform == "log",
        gradients=gradients,
        gradient_noise=gradient_noise,
    )
    if setup.slopes is not None and isinstance(kernel, Kernel):
        require_differentiable(kernel)
    if (method != "single" or trend == "sparse" or forms.transforms) and is_traced(setup.tasks):
        raise ValueError(
            "Under a JAX transformation, fit needs method='single' and a fixed trend and transform."
        )
    offsets = read_starts(setup, starts, warm_start, seed)
    candidate_models = CandidateModels(setup, kernel, trend, shared=method in CALIBRATED)
    with lapack_threads_for(len(setup.tasks[0].runs.y)):
        if forms.structures and starts is None and warm_start is None and large.is_large(setup):
            fitted = large.from_part(candidate_models, forms, seed)
            return to_device(fitted.calibrated(CalibrationOptions.of(method, inputs, seed)))
        leads = candidate_models.leads(offsets)
        if method == "nuts":
            return _sampled(
                setup,
                leads,
                priors or {},
                as_count(200 if draws is None else draws, "draws", 16),
                seed,
            )
        fitted = Fitted.choose(candidate_models, leads, forms, seed)
        if method in CALIBRATED:
            model = fitted.calibrated(CalibrationOptions.of(method, inputs, seed))
        else:
            model = fitted.single()
    warn_if_not_normal(model, inputs)
    return to_device(model)


def check_choices(method: str, kernel: str | Kernel | None, trend: str | None) -> None:
    require_choice(method, MEMBERS, "method")
    if isinstance(kernel, Kernel):
        _require_correlation(kernel)
    elif kernel is not None:
        require_choice(kernel, KERNELS, "kernel, if not an instance of uq.Kernel,")
    if trend is not None:
        require_choice(trend, TRENDS, "trend")


def _require_correlation(kernel: Kernel) -> None:
    """On a grid, which shows the usual mistakes but is no proof."""
    with jax.ensure_compile_time_eval():
        z = jnp.asarray(_TRIAL_POINTS)[:, None]
        matrix = np.asarray(kernel.matrix(z, z))
    name = type(kernel).__name__
    if matrix.shape != (len(z), len(z)) or not np.isfinite(matrix).all():
        raise ValueError(f"The kernel {name}'s profile must give a finite value for each distance.")
    if not np.allclose(matrix.diagonal(), 1) or not np.allclose(matrix, matrix.T):
        raise ValueError(f"The kernel {name}'s profile must be 1 at zero, and even.")
    if np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise ValueError(f"The kernel {name}'s profile is not positive definite.")


def read_starts(setup: Setup, starts: int | None, warm: Model | None, seed: int) -> list[Any]:
    """Each output's starting points."""
    space = setup.tasks[0].space
    outputs = len(setup.tasks)
    if not space.free_count and (starts is not None or warm is not None):
        raise ValueError("Every hyperparameter is fixed, so starts and warm_start have no use.")
    earlier: Any = [None] * outputs
    if warm is not None:
        require_model(warm)
        if warm.optimum.shape != (outputs, space.free_count):
            raise ValueError("warm_start must have the same inputs, outputs and options.")
        earlier = np.asarray(warm.optimum) if is_concrete(warm) else warm.optimum
    if starts is None:
        # Few runs, noise and several levels all tend to give the likelihood several optima.
        starts = 4 if len(setup.t) <= 64 or space.fits_noise or space.cokriging else 1
    count = as_count(starts, "starts", most=MAX_STARTS)
    return [starting_offsets(space.free_count, count, seed, point) for point in earlier]


def _sampled(
    setup: Setup, leads: list[ensemble.Candidate], priors: Any, draws: int, seed: int
) -> Model:
    space = setup.tasks[0].space
    if not space.free_count:
        raise ValueError("Every hyperparameter is fixed, so method='nuts' has nothing to sample.")
    given = nuts.Priors.read(priors, space, setup.names)
    if setup.slopes is not None and "noise_std" in given.stds:
        raise ValueError("priors cannot have 'noise_std' with gradients.")
    members = []
    reports = []
    for lead, key in zip(leads, jax.random.split(as_key(seed), len(leads)), strict=True):
        outputs, report = nuts.sample_members(lead.task, lead.best, given, draws, key)
        members.append(
            ([o.widened(lead.optimism) for o in outputs], np.full(len(outputs), 1 / len(outputs)))
        )
        reports.append(report)
    diagnostics = jax.tree.map(lambda *values: np.array(values), *reports)
    r_hat = diagnostics.r_hat.max()
    divergences = diagnostics.divergences.sum()
    if not r_hat < _WORST_R_HAT or divergences:
        message = (
            f"NUTS has R-hat {r_hat:.2f} and {divergences} divergences. "
            "Raise draws, or narrow the priors, before you rely on it."
        )
        warnings.warn(message, JaxuqWarning, stacklevel=3)
    model = assemble(setup, leads, members, setup.links, is_calibrated=True)
    return replace(to_device(model), sampler=diagnostics)
