"""Which kernels and trends to fit, and how the fitted posteriors become a `Model`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxuq.checks import array_module, is_concrete, to_device
from jaxuq.fitting import unseen
from jaxuq.fitting.ensemble import PAIRS, Candidate, combine
from jaxuq.fitting.options import Setup, read_trend
from jaxuq.fitting.polynomials import MAX_DEGREE, orthonormal_recurrence
from jaxuq.fitting.search import Task
from jaxuq.fitting.sparse import Selection, most_terms, select_per_level
from jaxuq.fitting.warping import warped_inputs
from jaxuq.gp.kernels import Kernel, as_kernel
from jaxuq.gp.output import Output
from jaxuq.gp.resolution import LEAST_PANELS, panels_needed
from jaxuq.gp.trends import Trend
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.model.coverage import Coverage
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Model
from jaxuq.numerics.plans import sobol_points

# The ensemble's kernels and trends: from smooth to rough, and then PC-Kriging.
_CANDIDATES = (
    ("squared_exponential", "constant"),
    ("matern52", "constant"),
    ("matern32", "constant"),
    ("squared_exponential", "sparse"),
)
WeightedMembers = tuple[list[Output], np.ndarray]


class CandidateModels:
    """The pairs of kernel and trend to try. The first is the lead, which a single fit uses.

    With `shared`, all of them get one structure, so that they share compiled code.
    """

    def __init__(
        self, setup: Setup, kernel: str | Kernel | None, trend: str | None, shared: bool
    ) -> None:
        self._setup = setup
        self._shared = shared
        self._kernel = kernel
        # A user's kernel may hold arrays, and so cannot be a key.
        pairs = dict.fromkeys((k if kernel is None else "", trend or t) for k, t in _CANDIDATES)
        self._pairs: list[tuple[Any, str]] = [(k or kernel, t) for k, t in pairs]
        self._selections: dict[int, Selection] = {}

    def leads(
        self, offsets: Sequence[Any], choices: Sequence[Sequence[int]] | None = None
    ) -> list[Candidate]:
        """For each output, the likeliest of its `choices`, which are positions among the pairs."""
        leads = []
        for k, starts in enumerate(offsets):
            wanted = [i for i in (choices[k] if choices else [0]) if self._comparable(i)]
            fits = [self._fit(k, i, starts) for i in wanted]
            leads.append(fits[0] if len(fits) == 1 else min(fits, key=lambda c: c.best.at.value))
        return leads

    def calibrated(self, leads: Sequence[Candidate], rng: np.random.Generator) -> Model:
        inputs = self._setup.inputs
        sample = None if inputs is None else WeightedSample.over(inputs, SAMPLE_POINTS, rng)
        coverage = self._coverage()
        # A variance that the user fixed leaves no room for the terms that the runs cannot see.
        is_blind = np.isfinite(coverage.hidden_degree) and leads[0].task.space.variance is None
        members = []
        for k, lead in enumerate(leads):
            point = np.asarray(lead.best.at.point)
            offsets = np.stack([point, np.zeros_like(point)])
            others = [
                self._fit(k, i, offsets) for i in range(len(self._pairs)) if i != lead.model_index
            ]
            outputs, weights = combine(
                [lead, *others], sample, coverage, PAIRS - int(is_blind), rng
            )
            if is_blind:
                richest = max([lead, *others], key=lambda candidate: candidate.model_index)
                outputs += self._cautious(richest, coverage, sample or self._box_of_runs(rng))
                weights = np.append((1 - unseen.WEIGHT) * weights, [unseen.WEIGHT / 2] * 2)
            members.append((outputs, weights))
        return assemble(self._setup, leads, members)

    def _coverage(self) -> Coverage:
        """Of the costliest level, less the blind spots that no answer will look into."""
        setup = self._setup
        x = setup.tasks[0].x.restore(np.asarray(setup.t))[setup.level == setup.level.max()]
        coverage = Coverage.of(np.asarray(x))
        if setup.inputs is None:
            return coverage._replace(levels=np.where(coverage.levels > 1, coverage.levels, np.inf))
        return coverage.given(setup.inputs.linked)

    def _box_of_runs(self, rng: np.random.Generator) -> WeightedSample:
        t = np.asarray(self._setup.t)
        inside = t.min(axis=0) + np.ptp(t, axis=0) * sobol_points(SAMPLE_POINTS, t.shape[1], rng)
        return WeightedSample(
            self._setup.tasks[0].x.restore(inside), np.full(SAMPLE_POINTS, 1 / SAMPLE_POINTS)
        )

    def _cautious(
        self, candidate: Candidate, coverage: Coverage, sample: WeightedSample
    ) -> list[Output]:
        is_free = candidate.task.space.free_length
        return unseen.cautious_members(
            candidate.best.output,
            self._kernel,
            coverage,
            sample,
            np.asarray(False if is_free is None else is_free),
        )

    def _comparable(self, model_index: int) -> bool:
        """Restricted likelihoods can be compared only under the same trend."""
        return model_index < len(self._pairs) and self._pairs[model_index][1] == self._pairs[0][1]

    def _fit(self, output: int, model_index: int, offsets: Any) -> Candidate:
        kernel, trend_name = self._pairs[model_index]
        task: Task = self._setup.tasks[output]
        trend, optimism = self._trend(output, trend_name)
        if any(name == "sparse" for _, name in (self._pairs if self._shared else self._pairs[:1])):
            trend = trend.padded(most_terms(len(task.runs.y)), MAX_DEGREE)
        chosen = as_kernel(kernel, self._shared)
        task = task._replace(space=replace(task.space, kernel=chosen, trend=trend))
        return Candidate(task, task.search(offsets), optimism, model_index)

    def _trend(self, output: int, name: str) -> Selection:
        t = self._setup.t
        level = self._setup.level
        runs = self._setup.tasks[output].runs
        if name != "sparse":
            return _joined([Selection(read_trend(name, t[level == i])) for i in np.unique(level)])
        if output not in self._selections:
            y = np.asarray(runs.y[: len(t)])
            most = most_terms(len(runs.y))
            self._selections[output] = _joined(
                select_per_level(self._recurrence, t, y, most, level)
            )
        return self._selections[output]

    @cached_property
    def _recurrence(self) -> np.ndarray:
        return orthonormal_recurrence(self._setup.t, self._setup.inputs, self._setup.tasks[0].x)


def _joined(levels: Sequence[Selection]) -> Selection:
    if len(levels) == 1:
        return levels[0]
    trends, optimisms = zip(*levels, strict=True)
    return Selection(Trend.per_level(trends), max(optimisms))


def assemble(
    setup: Setup, leads: Sequence[Candidate], members: Sequence[WeightedMembers] | None = None
) -> Model:
    """Without `members`, the model of the leads alone."""
    members = members or [
        ([lead.best.output.inflated(lead.optimism)], np.ones(1)) for lead in leads
    ]
    outputs = [output for group, _ in members for output in group]
    points = [lead.best.at.point for lead in leads]
    xp = array_module(outputs, points)
    stacked = jax.tree.map(lambda *leaves: xp.stack(leaves), *outputs)
    if is_concrete(stacked) and not np.isfinite(stacked.posterior.weights).all():
        raise ValueError("The fit is not finite. Check the scales of the fixed hyperparameters.")
    warped = warped_inputs(setup.tasks[0].space.warp, setup.inputs, setup.t.shape[1])
    panels = panels_needed(stacked.posterior) if is_concrete(stacked) else LEAST_PANELS
    weights = np.stack([of_group for _, of_group in members])
    return to_device(
        Model(Mixture(stacked, weights), xp.stack(points), None, setup.names, warped, panels)
    )
