"""The likelihood and the model at `Hyperparameters` that the user gives: no search, and pure JAX.

The runs are read and laid out as for any fit. Only the `Prior` comes from the user's numbers, and
not from a vector of a `HyperparameterSpace`. `model/read_back.py` goes the other way.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxuq.checks import is_concrete, is_transforming, require_x64
from jaxuq.fitting.assembly import assemble
from jaxuq.fitting.hyperparameters import HyperparameterSpace
from jaxuq.fitting.observations import Known, Observations, read_observations
from jaxuq.fitting.scaling import middle, scaling_of
from jaxuq.fitting.search import Task
from jaxuq.fitting.setups import Setup, through
from jaxuq.fitting.trends.fixed import read_trend
from jaxuq.gp.evidence import log_density
from jaxuq.gp.kernels import as_kernel, as_public, is_own, name_or_own
from jaxuq.gp.levels import MAX_LEVELS, Levels, OneLevel
from jaxuq.gp.links import Identity
from jaxuq.gp.metric import Metric
from jaxuq.gp.output import Output, Scaling
from jaxuq.gp.own_kernels import is_valid, require_differentiable
from jaxuq.gp.posterior import Prior, Runs, jitter_for, slope_jitter
from jaxuq.gp.trends import Trend
from jaxuq.inputs.joint import Inputs
from jaxuq.model.hyperparameters import Hyperparameters, checked, is_in_range, numeric_fields
from jaxuq.model.model import Model
from jaxuq.numerics.compiling import compiled
from jaxuq.numerics.devices import computed_beside
from jaxuq.numerics.packing import for_host

Given = Hyperparameters | tuple[Hyperparameters, ...]


def log_likelihood(
    hyperparameters: Given,
    x: ArrayLike,
    y: ArrayLike,
    *,
    inputs: Inputs | None = None,
    fidelity: ArrayLike | None = None,
    gradients: ArrayLike | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of the runs, which `uq.fit` maximises beside its weak priors.

    It is the restricted likelihood, in the form of Harville (1974): the trend's coefficients are
    integrated out. With `trend="zero"` it is the normal density of `y`. Compare it between kernels
    and hyperparameters, but not between trends. It works under every JAX transformation.

    Args:
        hyperparameters: a `uq.Hyperparameters`, which knows its kernel, trend and noise. Several
            outputs take a tuple with one for each, and their likelihoods are summed.
        x, y, inputs, fidelity, gradients: as in `uq.fit`. Here `inputs` only helps to read `x`.

    Returns:
        One number. It is NaN if a traced hyperparameter is out of its range.

    Example:
        >>> h = uq.Hyperparameters(length_scale=[1.0], process_std=2.0, trend="zero")
        >>> x, y = [0.0, 50.0], [2.0, -2.0]  # Two independent normals, each one std from zero
        >>> print(f"{uq.log_likelihood(h, x, y):.3f}")  # −log 2π − log 4 − 1
        -4.224
        >>> slopes = jax.grad(uq.log_likelihood)(h.replace(process_std=1.0), x, y)
        >>> print(f"{slopes.process_std:.1f}")
        6.0
    """
    runs = GivenRuns.read(hyperparameters, x, y, inputs, fidelity, gradients)
    by_output = [runs.setup(index).tasks[0] for index in range(len(runs.given))]
    return computed_beside(x, partial(_log_likelihood, runs.given, by_output))


class GivenRuns(NamedTuple):
    """The runs, and for each output its hyperparameters, checked against them."""

    given: tuple[Hyperparameters, ...]
    observations: Observations

    @classmethod
    def read(
        cls, given: Any, x: Any, y: Any, inputs: Inputs | None, fidelity: Any, gradients: Any
    ) -> "GivenRuns":
        require_x64()
        each = tuple(given) if isinstance(given, tuple | list) else (given,)
        if not each or not all(isinstance(h, Hyperparameters) for h in each):
            raise TypeError(
                "hyperparameters must come from model.hyperparameters or uq.Hyperparameters, with "
                f"one for each output; got {type(given).__name__}."
            )
        observations = read_observations(
            x,
            y,
            inputs,
            fidelity=fidelity,
            noise="fit" if any(map(_has_noise, each)) else None,
            gradients=gradients,
            known=_known_of(each),
        )
        count, outputs = observations.values.shape
        if len(each) != outputs:
            raise ValueError(f"y has {outputs} outputs, but hyperparameters are for {len(each)}.")
        sizes = observations.points.shape[1], observations.level_count, count
        arguments = [
            f"hyperparameters[{k}]" if outputs > 1 else "hyperparameters" for k in range(outputs)
        ]
        each = tuple(checked(h, name, *sizes) for h, name in zip(each, arguments, strict=True))
        for h, argument in zip(each, arguments, strict=True):
            _require_suited(h, argument, observations)
        return cls(each, observations)

    def require_of(self, kernel: Any, trend: str | None) -> None:
        """A kernel or a trend that is named besides must be the one that they are of."""
        for h in self.given:
            if kernel is not None and type(as_public(kernel)) is not type(h.kernel):
                raise ValueError(
                    f"hyperparameters.kernel is {type(h.kernel).__name__}, but kernel is "
                    f"{type(as_public(kernel)).__name__}. Leave it out."
                )
            if trend not in (None, h.trend):
                raise ValueError(
                    f"hyperparameters.trend is {h.trend!r}, but trend is {trend!r}. Leave it out."
                )

    def setup(self, index: int, capacity: int = 0) -> Setup:
        """That of one output, with its trend."""
        h, seen = self.given[index], self.observations
        link = h._structure.link
        values = seen.values[:, index : index + 1]
        link.require_in_range(values[:, 0])
        slopes = None if seen.slopes is None else seen.slopes.of_output(index)
        values, _, slopes = through(link, values, None, slopes)
        scaling = h._structure.x or scaling_of(seen.points, middle(seen.points))
        t = scaling.standardise(seen.points)
        latent = seen._replace(values=values, slopes=slopes)
        setup = Setup.of(latent, t, is_centred=h.trend != "zero")
        trend = h._structure.trend
        if trend is None or h.trend != "sparse":
            trend = _fixed_trend(h.trend, setup)
        space = HyperparameterSpace.plain(np.ones(t.shape[1]), trend=trend)
        # Padding saves compilations between calls. Inside the caller's own, it only costs time.
        is_padded = capacity > 0 or not is_transforming()
        return setup.with_tasks(space, scaling, capacity if is_padded else None)

    def model(self, capacity: int) -> Model:
        """The posterior of each output."""
        setups = [self.setup(index, capacity) for index in range(len(self.given))]
        kernels = {type(h.kernel) for h in self.given}
        if len(kernels) > 1 and any(is_own(h.kernel) for h in self.given):
            raise ValueError("With a kernel of your own, every output's must be of the same class.")
        members = []
        for h, setup in zip(self.given, setups, strict=True):
            output = _conditioned(h, setup.tasks[0])
            kernel = as_kernel(name_or_own(h.kernel), shared=len(kernels) > 1)
            posterior = replace(output.posterior, kernel=kernel)
            members.append(([replace(output, posterior=posterior)], np.ones(1)))
        structures = [h._structure for h in self.given]
        links: Any = tuple(structure.link for structure in structures)
        is_plain = all(isinstance(link, Identity) for link in links)
        if is_plain and all(h.directions is None for h in self.given):
            links = None
        warped = np.zeros(setups[0].t.shape[1], bool)
        for structure in structures:
            warped |= False if structure.warp is None else structure.warp.active
        is_calibrated = all(structure.is_calibrated for structure in structures)
        optimum = np.zeros((len(setups), 0))
        return assemble(setups[0], members, links, is_calibrated, optimum, tuple(warped.tolist()))


def _has_noise(h: Hyperparameters) -> bool:
    if h.noise_std is None:
        return False
    return not is_concrete(h.noise_std) or bool(np.asarray(h.noise_std).any())


def _known_of(each: tuple[Hyperparameters, ...]) -> Known:
    """What the hyperparameters say of the runs."""
    first = each[0]._structure
    names: Any = tuple(h._structure.output_name for h in each)
    levels = min(np.size(each[0].process_std), MAX_LEVELS)
    return Known(
        first.names, first.labels, names if len(names) > 1 and all(names) else None, levels
    )


def _require_suited(h: Hyperparameters, argument: str, runs: Observations) -> None:
    """Refuse what these hyperparameters cannot model."""
    labels = [each or () for each in runs.labels or ()]
    fitted = [each or () for each in h._structure.labels or ()]
    if (any(labels) or any(fitted)) and labels != fitted:
        raise ValueError(
            f"{argument}.positions are not those of these inputs' categories. Start from the "
            "hyperparameters of a model that was fitted with them."
        )
    if runs.slopes is not None and h.directions is not None:
        raise ValueError(f"{argument}.directions cannot be used with gradients.")
    if runs.slopes is not None:
        require_differentiable(h.kernel)


def _fixed_trend(name: str, setup: Setup) -> Trend:
    """One for each level. Whether the runs can determine it is not known of traced levels."""
    if setup.level_count == 1:
        return read_trend(name, setup.t, setup.inputs)
    if not is_concrete(setup.level):
        return Trend.per_level([read_trend(name, setup.t, setup.inputs)] * setup.level_count)
    by_level = (setup.t[setup.level == index] for index in range(setup.level_count))
    return Trend.per_level([read_trend(name, t, setup.inputs) for t in by_level])


@partial(for_host, jit=compiled)
def _log_likelihood(given: tuple[Hyperparameters, ...], tasks: list[Task]) -> Float[Array, ""]:
    by_output = [
        log_density(_prior(h, task), task.runs, task.x, task.y, h._structure.link)
        for h, task in zip(given, tasks, strict=True)
    ]
    return jnp.stack(by_output).sum()


@partial(for_host, jit=compiled)
def _conditioned(h: Hyperparameters, task: Task) -> Output:
    output = task.output(_prior(h, task))
    if h.widening is None:
        return output
    return replace(output, posterior=replace(output.posterior, widening=h.widening))


def _prior(h: Hyperparameters, task: Task) -> Prior:
    """The process that `h` describes, in the task's standardised units."""
    h = _nan_if_invalid(h)
    own_stds = jnp.atleast_1d(h.process_std)
    whole_stds = own_stds
    for level, rho in enumerate(() if h.rho is None else h.rho, start=1):
        inherited = rho * whole_stds[level - 1]
        whole_stds = whole_stds.at[level].set(jnp.hypot(inherited, own_stds[level]))
    standardised = whole_stds / jnp.atleast_1d(task.y.scale)

    levels = OneLevel()
    if h.rho is not None:
        ratios = h.length_scale[:1] / h.length_scale
        if h.direction_scale is not None:
            ratios = jnp.hstack([ratios, 1 / h.direction_scale])
        levels = Levels(
            correlation=h.rho * whole_stds[:-1] / whole_stds[1:],
            innovation=own_stds[1:] / whole_stds[1:],
            length_ratio=ratios,
            weight=standardised[-1] / standardised,
            target=jnp.array(len(own_stds) - 1),
        )
    runs = task.runs
    metric = _metric(h, task.x)
    jitter = jitter_for(runs)
    noise = (
        _noise_stds(h, runs, task.x) / whole_stds[0 if runs.level is None else runs.level]
    ) ** 2
    noise += slope_jitter(runs, metric, jitter)
    return Prior(h.kernel, metric, task.space.trend, jitter, noise, standardised[-1] ** 2, levels)


def _nan_if_invalid(h: Hyperparameters) -> Hyperparameters:
    """A kernel is even, so a negative length scale would else pass for a positive one."""
    checks = [is_in_range(name, value) for name, value in numeric_fields(h).items()]
    factor = jnp.where(jnp.all(jnp.array([is_valid(h.kernel), *checks])), 1.0, jnp.nan)
    return h.replace(length_scale=h.length_scale * factor)


def _metric(h: Hyperparameters, x: Scaling) -> Metric:
    """That of the cheapest level, from which the others differ by their ratios."""
    warp, categories = h._structure.warp, h._structure.categories
    if warp is not None and h.softness is not None:
        (columns,) = np.nonzero(warp.active)
        softness = jnp.asarray(warp.softness).at[columns].set(h.softness / x.scale[columns])
        warp = replace(warp, softness=softness)
    if categories is not None:
        positions = jnp.asarray(categories.positions).at[categories.is_seen].set(h.positions)
        categories = replace(categories, positions=positions)
    directions = None if h.directions is None else h.directions * x.scale[:, None]
    return Metric(jnp.atleast_2d(h.length_scale)[0] / x.scale, warp, directions, categories)


def _noise_stds(h: Hyperparameters, runs: Runs, x: Scaling) -> Float[Array, " n"]:
    """Each row's, in the output's units, and for a slope per standardised input."""
    level = jnp.zeros(len(runs.y), int) if runs.level is None else runs.level
    run = jnp.arange(len(runs.y)) if runs.run is None else runs.run

    def by_row(table: Float[Array, "entries ..."]) -> Float[Array, "n ..."]:
        """A table has one entry for all the runs, for each level, or for each run."""
        index = level if len(table) == h.process_std.size else run
        return jnp.take(table, index, axis=0, mode="clip")

    stds = jnp.zeros(len(runs.y))
    if h.noise_std is not None:
        stds = by_row(jnp.atleast_1d(h.noise_std)) * runs.is_value
    if h.gradient_noise_std is not None and runs.slope is not None:
        along = jax.nn.one_hot(runs.slope - 1, len(x.scale)) * x.scale[None]
        stds += jnp.sum(by_row(jnp.atleast_2d(h.gradient_noise_std)) * along, axis=1)
    return stds
