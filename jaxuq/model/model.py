"""`Model`, the fitted surrogate as users see it, and the checks of arguments that come with one.

Its methods check what they are given and hide the padding of the runs. The formulas are those of
its `Mixture`, which holds the posteriors. Everything above this folder takes a `Model`.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Shaped
from scipy.special import stdtrit

from jaxuq.checks import (
    Numbers,
    array_module,
    as_count,
    as_floats,
    as_key,
    is_concrete,
    is_traced,
    require_finite,
    require_x64,
    to_device,
    warn,
)
from jaxuq.display import Displayed, Sheet, draw
from jaxuq.distributions.atoms import level_count
from jaxuq.gp.output import Prediction
from jaxuq.gp.padding import MAX_RUNS, padded_size, resize
from jaxuq.gp.posterior import Runs
from jaxuq.inputs.joint import Inputs, require_inputs
from jaxuq.inputs.levels import Labels
from jaxuq.inputs.points import labelled_points, points_where_they_lie
from jaxuq.interval_rules import rules
from jaxuq.labelled import by_output, by_row
from jaxuq.model import description, read_back
from jaxuq.model import gradients as slopes
from jaxuq.model import mixture as mixtures
from jaxuq.model.fidelity import read_fidelity
from jaxuq.model.functional import LinearFunctional
from jaxuq.model.host import HostModel, host_model
from jaxuq.model.hyperparameters import Hyperparameters, Structure
from jaxuq.model.mixture import Mixture
from jaxuq.model.run_count import RunCount
from jaxuq.model.trimming import LARGE_POOL, trimmed
from jaxuq.model.validation import Counts, TableFaults, Validation, validate
from jaxuq.numerics.device_rows import by_rows
from jaxuq.numerics.devices import beside
from jaxuq.numerics.pytrees import Module
from jaxuq.tracing import host_only

# A covariance matrix of so many points takes 800 MB.
MAX_JOINT_POINTS = 10_000
# A functional holds every member's covariance at once.
MAX_FUNCTIONAL_POINTS = 2048


class Diagnostics(NamedTuple):
    """Of NUTS: the worst split R-hat of the hyperparameters, and the divergent draws."""

    r_hat: Float[Numbers, "*k"]
    divergences: Int[Numbers, "*k"]


class Model(Displayed, Module):
    """A Kriging or Co-Kriging surrogate, made by `uq.fit`. An immutable pytree.

    Outputs are modelled independently. With several, results gain a last axis of length k.
    Each output is one posterior, or for an ensemble and NUTS a weighted mixture of such members.
    `forms` says whether they are of a transform of the output, or of its pieces. Of a
    mixture, the hyperparameters shown are averages. `names` has the inputs' names and
    `output_names` those of several outputs, if they are known; the other fields are internal.

    Example:
        >>> inputs = uq.Inputs({"a": uq.normal(1.0, 0.5), "b": uq.uniform(-1.0, 2.0)})
        >>> x = np.asarray(inputs.design(20))
        >>> model = uq.fit(x, np.sin(x[:, 0]) + x[:, 1], inputs=inputs)
        >>> point = np.array([[1.0, 0.5]])
        >>> print(f"{model.predict(point).mean[0]:.2f}")  # sin 1 + 0.5
        1.34
        >>> print(f"{model.validate().q2:.2f}")
        1.00
        >>> model.condition(point, [np.sin(1) + 0.5]).run_count
        21
    """

    mixture: Mixture
    optimum: Float[Numbers, "k free"]
    sampler: Diagnostics | None
    # The runs that have every output. An output may have more, which then come first in its rows.
    count: RunCount
    names: tuple[str, ...] | None = eqx.field(static=True)
    warped: tuple[bool, ...] = eqx.field(static=True)
    # How many quadrature panels it takes to resolve the shortest length scale.
    panels: int = eqx.field(static=True)
    labels: Labels | None = eqx.field(static=True, default=None)
    # Whether its error allows for the doubt in its own kernel, trend or hyperparameters.
    is_calibrated: bool = eqx.field(static=True, default=False)
    output_names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    @staticmethod
    def completed(fields: dict[str, Any]) -> dict[str, Any]:
        """Internal: with what older model files lack. In those, only mixtures were calibrated."""
        if "count" in fields:
            return fields
        mixture = fields["mixture"]
        count = RunCount(
            np.asarray(np.sum(jax.device_get(mixture.outputs.posterior.runs).is_value[0]))
        )
        return {"is_calibrated": mixture.members > 1, "count": count, "output_names": None} | fields

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(self.completed(fields))

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return len(self.warped)

    @property
    def output_count(self) -> int:
        """The number of outputs, k."""
        return len(self.optimum)

    @property
    def level_count(self) -> int:
        """The number of fidelity levels. The model predicts the last, unless `level` made it."""
        return self.mixture.outputs.posterior.levels.count

    @property
    def run_count(self) -> int:
        """The number of distinct runs. Those that lack an output serve the others, uncounted."""
        return self.count.static()

    @property
    def slope_count(self) -> int:
        """How many entries of the runs' gradients it uses, in the output that has most."""
        runs = self._runs
        count = (runs.real & ~runs.is_value).sum(axis=1).max()
        return int(count) if is_concrete(count) else count

    @property
    def _runs(self) -> Runs:
        """On the host, where counting them compiles nothing."""
        return jax.device_get(self.mixture.outputs.posterior.runs)

    @property
    def forms(self) -> tuple[str, ...]:
        """How each output is modelled, in words: "stationary", "log", "least of 2 pieces"…"""
        return description.forms(self.mixture)

    @property
    def has_closed_form(self) -> bool:
        """Whether its moments are exact integrals. If not, they come from a fixed rule."""
        return self.mixture.links is None

    @property
    def kernels(self) -> dict[str, float]:
        """The mixture's weight on each kernel, averaged over the outputs."""
        return description.kernel_weights(self.mixture)

    @property
    def diagnostics(self) -> Diagnostics | None:
        """`r_hat` and `divergences`, if the model came from NUTS."""
        return self.mixture.for_user(self.sampler)

    @property
    def x(self) -> Float[Array, "n d"]:
        """The points of the runs."""
        return self._at_runs(mixtures.runs(self.mixture)[0])

    @property
    def y(self) -> Float[Array, "n *k"]:
        """The outputs of the runs."""
        return self._outputs_at_runs(mixtures.runs(self.mixture)[1])

    @property
    def fidelity(self) -> Int[Array, " n"]:
        """The level of each run."""
        runs = self.mixture.outputs.posterior.runs
        return self._at_runs((0 * runs.real if runs.level is None else runs.level)[0])

    @property
    def rho(self) -> Float[Array, "levels-1 *k"]:
        """Each level above the cheapest is ρ times the one below, plus a difference."""
        return description.hyperparameters(self.mixture)["rho"]

    @property
    def length_scale(self) -> Float[Array, "d *k"]:
        """In each input's own units. For a warped input, the value at its median.

        Any directions count too, by how fast that input alone moves along them.

        Above the cheapest level, they are those of the difference from the level below.
        """
        return description.hyperparameters(self.mixture)["length_scale"]

    @property
    def process_std(self) -> Float[Array, "*k"]:
        """σ, the prior standard deviation about the trend."""
        return description.hyperparameters(self.mixture)["process_std"]

    @property
    def noise_std(self) -> Float[Array, "*k"]:
        """The noise, given or fitted; its root mean square if it differs between runs."""
        return description.hyperparameters(self.mixture)["noise_std"]

    @property
    def widening(self) -> Float[Array, "*k"]:
        """By what factor every posterior variance exceeds that of the hyperparameters above."""
        return description.hyperparameters(self.mixture)["widening"]

    @property
    def jitter(self) -> Float[Array, ""]:
        """What was added to the diagonal of the correlation matrix: 1e-13 per run."""
        return self.mixture.outputs.posterior.jitter[0]

    @property
    @host_only(instead="those that you read beforehand, or Model.length_scale")
    def hyperparameters(self) -> Hyperparameters | tuple[Hyperparameters, ...]:
        """All that was fitted, for `uq.log_likelihood` and `uq.fit`; a tuple for several outputs.

        An ensemble gives those of its best member, and NUTS the mean of its draws. A model that is
        fitted at those lacks the doubt of the others.
        """
        is_calibrated = self.is_calibrated and self.mixture.members == 1
        structure = Structure(self.names, self.labels, is_calibrated=is_calibrated)
        names = self.output_names or [None] * self.output_count
        each = tuple(
            read_back.hyperparameters_of(
                self.mixture.of_output(index), replace(structure, output_name=name)
            )
            for index, name in enumerate(names)
        )
        return to_device(beside(self.optimum, each if len(each) > 1 else each[0]))

    @property
    def log_evidence(self) -> Float[Array, ""]:
        """`uq.log_likelihood` of its runs at its hyperparameters. Of NUTS, the draws' mean."""
        return read_back.log_evidence(self.mixture)

    def predict(self, x: ArrayLike) -> Prediction:
        """The noise-free output at each row of `x`.

        Args:
            x: the points, `(m, d)`. A data frame, a series or a dict is matched by name.

        Returns:
            A `Prediction`, whose `mean`, `variance` and `std` are `(m,)`, or `(m, k)`.
        """
        return self._at_points(mixtures.predict, x)

    def predict_mean(self, x: ArrayLike) -> Float[Array, "m *k"]:
        """The mean alone, at O(n) a point where `predict` takes O(n²).

        If `forms` has a transform or pieces, the mean depends on the variance. This is then the
        output at the processes' means, which for a transform is the posterior's median. The two
        differ by a small part of the std wherever the model is accurate.

        Args:
            x: the points, as in `predict`.

        Returns:
            An array `(m,)`, or `(m, k)`.
        """
        return self._at_points(mixtures.means, x)

    def _at_points(self, function: Callable[[Mixture, Any], Any], x: ArrayLike) -> Any:
        require_model(self)
        points = points_where_they_lie(x, self.dim, self.names, self.labels)
        is_large = len(points) > LARGE_POOL and not is_traced(self, points)
        return by_rows(function, trimmed(self.mixture) if is_large else self.mixture, points)

    def covariance(self, x: ArrayLike, other: ArrayLike | None = None) -> Float[Array, "m q *k"]:
        """The posterior covariance between two sets of points.

        Args:
            x: the first set, `(m, d)`, of at most 10,000 points.
            other: the second, `(q, d)`; by default `x`.

        Returns:
            An array `(m, q)`, or `(m, q, k)`.
        """
        first = self._joint_points(x)
        return mixtures.covariance(
            self.mixture, first, first if other is None else self._joint_points(other)
        )

    def sample(self, x: ArrayLike, n: int = 1, seed: int | Array = 0) -> Float[Array, "n m *k"]:
        """Joint draws of the posterior.

        Args:
            x: where to draw, `(m, d)`; at most 10,000 points.
            n: how many draws.
            seed: an integer or a JAX key.

        Returns:
            An array `(n, m)`, or `(n, m, k)`.
        """
        return mixtures.sample(self.mixture, self._joint_points(x), as_count(n, "n"), as_key(seed))

    @host_only(instead="Model.covariance")
    def functional(self, x: ArrayLike, weights: ArrayLike, output: int = 0) -> LinearFunctional:
        """The weighted sum Σᵢ wᵢ g(xᵢ) of an output.

        Args:
            x: the points, `(m, d)`, which are also where a run could go. At most 2,048.
            weights: `(m,)`, or `(r, m)` for r sums.
            output: which output, from 0.

        Returns:
            A `LinearFunctional`, with the sum's variance and what a run at each point would gain.
        """
        points = np.asarray(read_points(self, x))
        as_count(len(points), "The number of points in a functional", 1, MAX_FUNCTIONAL_POINTS)
        if np.ndim(weights) == 1:
            _, weights = by_row(len(points), x=x, weights=weights)
        values = np.asarray(as_floats(weights, "weights"))
        if values.shape[-1:] != (len(points),):
            raise ValueError(f"x has shape {points.shape} but weights has shape {values.shape}.")
        require_finite(values, "weights")
        return self.output(output).on_host().functionals(points, values)[0]

    def on_host(self) -> HostModel:
        """Internal: for samplers and searches that run in NumPy."""
        return host_model(self.mixture)

    @property
    def coverage_factor(self) -> float:
        """Standard deviations in half of a 95 % interval: Student's t, since σ² is estimated."""
        most = rules().calibrated_freedom if self.is_calibrated else np.inf
        freedom = self.mixture.freedom() if rules().freedom_of_runs else np.inf
        if is_concrete(freedom):
            return float(stdtrit(np.clip(freedom, 1, most), 0.975))
        possible = np.arange(self.mixture.outputs.posterior.size + 1)
        factors: Any = jnp.asarray(stdtrit(np.clip(possible, 1, most), 0.975))
        return factors[jnp.maximum(freedom, 0)]

    def leave_one_out(self) -> Prediction:
        """Each run as the others predict it, in closed form. Its repeats are left out with it.

        Returns:
            A `Prediction` with a row for each run of `model.x`. Its variance includes the noise.
        """
        return jax.tree.map(self._outputs_at_runs, mixtures.leave_one_out(self.mixture))

    @host_only(instead="Model.leave_one_out")
    def validate(self) -> Validation:
        """Leave-one-out error, Q² and coverage. Warns if the model should not be trusted.

        It also names columns with few levels, no interactions or a dependence, and wild rows.

        Returns:
            A `Validation`, whose `trusted` is true if nothing was found.
        """
        left_out = self.leave_one_out()
        y, mean, variance, noise = jax.device_get(
            (self.y, left_out.mean, left_out.variance, self.noise_std)
        )
        faults = TableFaults.of(self.mixture, np.asarray(self.x), names_of(self), (), self.labels)
        counts = Counts.of(self.mixture)
        report = validate(y, mean, variance, noise, self.dim, faults, self.is_calibrated, counts)
        if report.doubts:
            warn(" ".join(report.doubts))
        return report

    def condition(
        self,
        x: ArrayLike,
        y: ArrayLike,
        fidelity: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
    ) -> "Model":
        """The model with more runs and the same hyperparameters, at O(n²) per run.

        The new runs get the mean noise of the old. A model that is passed into `jit` or carried by
        a loop cannot grow, so fit it with enough `capacity`; past that the result is NaN.

        Args:
            x: the new points, `(m, d)`.
            y: their outputs, `(m,)` or `(m, k)`.
            fidelity: their levels; by default the one that the model predicts.
            gradients: theirs, as in `uq.fit`. Each slope costs as much as a run.

        Returns:
            A new `Model`.
        """
        points = read_points(self, x)
        _, y, fidelity, gradients = by_row(
            len(points), x=x, y=y, fidelity=fidelity, gradients=gradients
        )
        values = as_floats(by_output(y, self.output_names, len(points), gradients), "y")
        if values.size != len(points) * self.output_count or (
            values.ndim == 2 and len(values) != len(points)
        ):
            raise ValueError(
                f"x has shape {points.shape} and y has shape {values.shape}, "
                f"for a model of {self.output_count} outputs."
            )
        values = self._outputs(values, len(points))
        if gradients is None:
            return self._with_runs(points, values, fidelity)
        new = slopes.NewSlopes.read(self.mixture, values, gradients, self.names, self.labels)
        marked = replace(self, mixture=slopes.with_room_for_slopes(self.mixture))
        return marked._with_runs(points, values, fidelity, new)

    def _outputs(self, values: Float[Numbers, "..."], count: int) -> Float[Numbers, "m k"]:
        values = values.reshape(count, self.output_count)
        require_finite(values, "y")
        for index, link in enumerate(self.mixture.links or ()):
            link.require_in_range(values[:, index])
        return values

    def _with_runs(
        self,
        points: Float[Numbers, "m d"],
        values: Any,
        fidelity: ArrayLike | None,
        new: slopes.NewSlopes | None = None,
    ) -> "Model":
        """Each of `values` is a run's outputs, or None for what the model expects."""
        mixture = self.mixture
        size = self._size_with(len(points) + (0 if new is None else new.row_count))
        if size > mixture.outputs.posterior.size:
            posterior = to_device(resize(mixture.outputs.posterior, size))
            mixture = eqx.tree_at(lambda m: m.outputs.posterior, mixture, posterior)
        for index, level in enumerate(self._levels(fidelity, points)):
            mixture = mixtures.with_run(mixture, points[index], values[index], level)
            if new is not None:
                mixture = new.added_to(mixture, index, points[index], level)
        return replace(self, mixture=mixture, count=self.count.plus(len(points)))

    def _size_with(self, more: int) -> int:
        """The padded size for `more` rows. A traced model grows only if it is sure to need to."""
        size = self.mixture.outputs.posterior.size
        if not is_concrete(self):
            has_no_padding = size != padded_size(size)
            is_full = has_no_padding or (self.count.is_known and self.run_count + more > size)
            return padded_size(size + more) if is_full else size
        count = int(np.max(self._runs.rows_in_use)) + more
        what = "The number of runs" + " and slopes" * (self._runs.slope is not None)
        return padded_size(as_count(count, what, most=MAX_RUNS))

    def with_outputs(self, y: ArrayLike) -> "Model":
        """The model with other outputs at the same runs, and the same hyperparameters.

        This makes any model differentiable in its training outputs. Any slopes stay as they
        are; under a transform, those of the transformed output do.

        Args:
            y: shaped like `model.y`.

        Returns:
            A new `Model`.
        """
        count = self.run_count
        values = as_floats(by_output(y, self.output_names, count), "y")
        if values.shape[:1] != (count,) or values.size != count * self.output_count:
            raise ValueError(
                f"y has shape {values.shape}, for {count} runs of {self.output_count} outputs."
            )
        values = self._outputs(values, count)
        # Rows that are none of these runs keep what they have.
        padded = mixtures.runs(self.mixture)[1].reshape(-1, self.output_count)
        index = self._rows(), np.arange(self.output_count)[None]
        if is_concrete(padded, index, values):
            padded = np.array(padded)
            padded[index] = values
        else:
            # JAX would drop the values of rows that are not known, and keep the old ones.
            are_known = jnp.all(index[0] < len(padded))
            padded = jnp.where(are_known, padded.at[index].set(values), jnp.nan)
        return replace(self, mixture=mixtures.with_outputs(self.mixture, padded))

    def believe(self, x: ArrayLike, fidelity: ArrayLike | None = None) -> "Model":
        """The model conditioned on its own predictions, as in the Kriging believer rule.

        Args:
            x: the points, `(m, d)`, such as runs that are under way.
            fidelity: their levels; by default the one that the model predicts.

        Returns:
            A new `Model` with the same mean, and less variance about `x`. If the model has slopes,
            the runs are taken to bring theirs.
        """
        points = read_points(self, x)
        new = slopes.NewSlopes.expected(self.mixture, len(points))
        return self._with_runs(points, [None] * len(points), fidelity, new)

    def level(self, index: int) -> "Model":
        """The same posterior, predicting another fidelity level.

        Args:
            index: the level; 0 is the cheapest.

        Returns:
            A `Model` with the same runs.
        """
        index = as_count(index, "The fidelity level", 0, self.level_count - 1)
        if self.level_count == 1:
            return self
        return replace(self, mixture=mixtures.for_level(self.mixture, index))

    def output(self, index: int) -> "Model":
        """The model of one output alone.

        Args:
            index: which output, from 0.

        Returns:
            A `Model` whose results have no axis for the outputs.
        """
        index = as_count(index, "index", 0, self.output_count - 1)
        if self.output_count == 1:
            return self
        xp = array_module(self)
        optimum, sampler = jax.tree.map(
            lambda leaf: xp.asarray(leaf)[index : index + 1], (self.optimum, self.sampler)
        )
        mixture = self.mixture.of_output(index)
        alone = replace(self, mixture=mixture, optimum=optimum, sampler=sampler, output_names=None)
        return alone if isinstance(self.optimum, np.ndarray) else to_device(alone)

    def outputs(self) -> list["Model"]:
        """The model of each output."""
        return [self.output(index) for index in range(self.output_count)]

    @host_only(instead="Model.predict, and plot outside it")
    def plot_slice(
        self,
        along: str | None = None,
        *,
        at: Mapping[str, float] | None = None,
        output: int = 0,
        ax: Any = None,
    ) -> Any:
        """Draw the prediction along one input, with its interval.

        Args:
            along: the input's name; by default the one with the shortest length scale for its
                range. Unnamed inputs are "x0", "x1" and so on.
            at: where to hold the others, by name; by default at the medians of their runs.
            output: which output, from 0.
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        return draw("slice", self, ax, along=along, at=at, output=output)

    @host_only(instead="Model.predict, and plot outside it")
    def plot_leave_one_out(self, *, output: int = 0, ax: Any = None) -> Any:
        """Draw each run against what the others predict of it.

        Args:
            output: which output, from 0.
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        return draw("leave_one_out", self, ax, output=output)

    def _levels(self, fidelity: ArrayLike | None, points: Numbers) -> list[Any]:
        if fidelity is None:
            return [None] * len(points)
        levels = read_fidelity(fidelity, len(points), self.level_count).tolist()
        return levels if self.level_count > 1 else [None] * len(points)

    def _joint_points(self, x: ArrayLike) -> Float[Numbers, "m d"]:
        points = read_points(self, x)
        as_count(len(points), "The number of points in a joint covariance", 0, MAX_JOINT_POINTS)
        return points

    def _rows(self) -> Int[Numbers, "n k"]:
        """Where each run stands in each output's padded rows."""
        members = self.mixture.principals * self.mixture.members
        runs = self._runs if is_concrete(self) else self.mixture.outputs.posterior.runs
        return self.count.rows(runs.is_value[members])

    def _at_runs(self, values: Shaped[Array, "padded ..."]) -> Shaped[Array, "n ..."]:
        """Without the padding. `values` are by the rows of the first output."""
        return _taken(values, self._rows()[:, 0])

    def _outputs_at_runs(self, values: Float[Array, "padded *k"]) -> Float[Array, "n *k"]:
        if values.ndim == 1:
            return self._at_runs(values)
        return _taken(values, (self._rows(), np.arange(self.output_count)[None]))

    def _sheet(self) -> Sheet:
        return description.sheet(self.mixture, names_of(self), self.fidelity, self.slope_count)


def _taken(values: Shaped[Array, "padded ..."], index: Any) -> Shaped[Array, "n ..."]:
    """`values[index]`, which under a transformation is NaN past the end."""
    if is_concrete(values, index):
        return to_device(np.asarray(values)[index])  # On the host, it compiles nothing.
    return jnp.asarray(values).at[index].get(mode="fill")


def widened(model: Model, factor: float) -> Model:
    """With every posterior variance times `factor`."""
    if factor == 1:
        return model
    mixture = replace(model.mixture, outputs=model.mixture.outputs.widened(factor))
    return replace(model, mixture=mixture)


def names_of(model: Model) -> tuple[str, ...]:
    """The names of its inputs, or "x0", "x1" and so on."""
    return model.names or tuple(f"x{column}" for column in range(model.dim))


def require_model(model: Any) -> None:
    """Refuse anything but a `Model` in float64."""
    require_x64()
    if not isinstance(model, Model):
        raise TypeError(f"model must come from uq.fit or result.model; got {type(model).__name__}.")
    if model.mixture.outputs.posterior.weights.dtype != np.float64:
        raise ValueError(
            "This model was cut to float32, which ruins its predictions. If it was unpickled, call "
            "uq.enable_x64() first and unpickle it again."
        )


def read_points(model: Model, x: Any, name: str = "x") -> Float[Numbers, "m d"]:
    """A user's points in the model's columns, matched by name if they have labels."""
    require_model(model)
    return labelled_points(x, model.dim, model.names, model.labels, name)


def columns_in(model: Model, inputs: Inputs) -> tuple[int, ...]:
    """Where each of the model's columns stands in `inputs`, matched by name if it has names."""
    require_inputs(inputs)
    names = model.names or inputs.names
    if len(inputs) != model.dim or set(names) != set(inputs.names):
        raise ValueError(
            f"The model's inputs are {model.names or model.dim}, but inputs has {inputs.names}."
        )
    order = tuple(map(inputs.names.index, names))
    for name, fitted, index in zip(names, model.labels or (), order, strict=False):
        law = inputs.distributions[index]
        labels = getattr(law, "labels", ())
        is_held = level_count(law) == 1 and not labels
        if fitted and labels != fitted and not is_held:
            raise ValueError(
                f"Input {name!r} must have the model's labels, {list(fitted)}, in order."
            )
    return order
