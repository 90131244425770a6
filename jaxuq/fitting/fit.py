"""`uq.fit`: it refuses options that do not go together, and takes a `Fitter` through its steps."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

from jaxtyping import ArrayLike

from jaxuq.checks import as_count, as_floats, host_error, is_concrete, is_traced, require_x64
from jaxuq.fitting.fitter import Fitter
from jaxuq.fitting.given import Given, GivenRuns
from jaxuq.fitting.scatter import warn_if_not_normal
from jaxuq.gp.kernels import Kernel
from jaxuq.gp.own_kernels import require_differentiable
from jaxuq.gp.padding import MAX_RUNS
from jaxuq.inputs.joint import Inputs
from jaxuq.model.model import Model
from jaxuq.numerics.devices import computed_beside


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
    hyperparameters: Given | None = None,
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
        hyperparameters: a `uq.Hyperparameters`, or a tuple with one for each output. The model is
            then conditioned at these, with no search, under any JAX transformation. They hold the
            kernel, the trend and the noise.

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
    if hyperparameters is not None:
        runs = GivenRuns.read(hyperparameters, x, y, inputs, fidelity, gradients)
        runs.require_of(kernel, trend)
        _require_unused(
            method=None if method == "single" else method,
            transform=None if transform == "default" else transform,
            rho=rho,
            noise=noise,
            gradient_noise=gradient_noise,
            length_scale=length_scale,
            process_std=process_std,
            priors=priors,
            draws=draws,
            starts=starts,
            warm_start=warm_start,
        )
        rows = as_count(capacity, "capacity", 0, MAX_RUNS)
        return computed_beside(x, partial(runs.model, rows))
    has_levels = (
        fidelity is not None and is_concrete(fidelity) and as_floats(fidelity, "fidelity").any()
    )
    # Unasked, a form must not change what `model.rho` means.
    keeps_rho = has_levels and transform == "default"
    may_choose_form = length_scale is None and process_std is None and not keeps_rho
    fitter = Fitter.read(method, inputs, kernel, trend, transform, seed, may_choose_form)
    samples = fitter.method.samples
    if not samples and (priors is not None or draws is not None):
        raise ValueError("priors and draws are used only by method='nuts'.")
    if fitter.forms.transforms and (samples or process_std is not None or rho is not None):
        raise ValueError(
            "transform='auto' cannot be used with method='nuts', process_std or rho, since it "
            "changes their units. Choose 'log' or None."
        )
    setup = fitter.set_up(
        x,
        y,
        fidelity=fidelity,
        rho=rho,
        noise=noise,
        length_scale=length_scale,
        process_std=process_std,
        capacity=capacity,
        gradients=gradients,
        gradient_noise=gradient_noise,
    )
    if setup.slopes is not None and isinstance(kernel, Kernel):
        require_differentiable(kernel)
    makes_choices = fitter.method.is_calibrated or trend == "sparse" or fitter.forms.transforms
    if (samples or makes_choices) and is_traced(setup.tasks):
        raise host_error(
            "A fit that chooses among models or samples them",
            "method='single' with a fixed trend and transform, or hyperparameters=",
        )

    def search() -> Model:
        found = fitter.fit(setup, starts, warm_start)
        if samples:
            count = as_count(200 if draws is None else draws, "draws", 16)
            return fitter.sampled(found, priors or {}, count)
        model = fitter.model(found)
        warn_if_not_normal(model, inputs)
        return model

    return computed_beside(x, search)


def _require_unused(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} has no use with hyperparameters, which fix the whole model. Leave it out, "
                "and change what you need with hyperparameters.replace."
            )
