"""The value of a path over a grid: when it first fails, or its worst loss.

One critical point of the grid decides either, so its error is linear in the model's output there.
A last axis of length k has the outputs: failure modes, or quality characteristics.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from jaxuq.checks import require_choice
from jaxuq.inputs.paths import Layout
from jaxuq.inputs.processes import Profile, on_grid

ByOutput = Float[np.ndarray, "s k"]
Paths = Float[np.ndarray, "s points k"]
Kinds = str | Sequence[str]
Profiles = Profile | Sequence[Profile | None] | None
# A crossing that barely happens is not linear: its shift is capped at this part of the window.
_LONGEST_SHIFT = 0.1
# A mode may decide a system's lifetime if its own lies within about this many stds of that.
_CONTENDING_STDS = 2.0
# Stands for zero in a denominator.
_TINY = 1e-300


class Critical(NamedTuple):
    """Each critical point lies `fraction` of the way between two points of the grid."""

    ends: Int[np.ndarray, "s k 2"]
    fraction: ByOutput
    rate: ByOutput

    def points(self, layout: Layout, u: Float[np.ndarray, "s dim"]) -> Float[np.ndarray, "k s d"]:
        """What the simulator gets there."""
        x = layout.points(u, self.ends.reshape(len(u), -1)).reshape(*self.ends.shape, -1)
        return np.moveaxis(
            x[:, :, 0] + self.fraction[..., None] * np.diff(x, axis=2)[:, :, 0], 1, 0
        )


class PathValues(NamedTuple):
    """Each path's value, its slopes in the outputs at their critical points, and which decides."""

    values: Float[np.ndarray, " s"]
    slopes: ByOutput
    deciding: Int[np.ndarray, " s"]


class PathFunctional(Protocol):
    """Reads one value from each path, in two steps, so that only one point needs a variance."""

    def locate(self, means: Paths) -> Critical:
        """The critical points, from the predicted means along each path."""

    def read(self, critical: Critical, mean: ByOutput, std: ByOutput) -> PathValues:
        """From the model's prediction at the critical points."""


@dataclass(frozen=True)
class FirstFailure:
    """When the first mode fails, or in a "parallel" `system` the last. Nothing is repaired."""

    times: Float[np.ndarray, " instants"]
    system: str = "series"
    refine: bool = True

    def locate(self, means: Paths) -> Critical:
        """`rate` is the delay per unit of g: zero for a failure at the start, −1 for none."""
        times = self.times
        shape = len(means), means.shape[2]
        paths = np.moveaxis(means, 2, 1).reshape(-1, means.shape[1])
        rows = np.arange(len(paths))
        by_place = paths.reshape(len(paths), -1, len(times))
        fails = by_place.min(axis=1) <= 0
        after = np.where(fails.any(axis=1), fails.argmax(axis=1), len(times) - 1)
        crosses = fails.any(axis=1) & (after > 0)
        start = by_place[rows, :, after].argmin(axis=1) * len(times)
        ends = np.column_stack([start + after - crosses, start + after])
        above, below = paths[rows[:, None], ends].T
        per_drop = crosses / np.where(crosses, above - below, 1)
        rate = np.where(fails.any(axis=1), per_drop * (times[1] - times[0]), -1)
        return Critical(
            ends.reshape(*shape, 2), (above * per_drop).reshape(shape), rate.reshape(shape)
        )

    def read(self, critical: Critical, mean: ByOutput, std: ByOutput) -> PathValues:
        """Return each path's lifetime, and its slope in each mode's output at the crossing."""
        times = self.times
        step = times[1] - times[0]
        longest = _LONGEST_SHIFT * (times[-1] - times[0])
        slopes = np.clip(critical.rate, 0, longest / (np.maximum(std, np.abs(mean)) + _TINY))
        # One Newton step moves the crossing from the leading member's chord to the mixture's zero.
        lives = times[critical.ends[..., 0] % len(times)] + critical.fraction * step + slopes * mean
        lives = lives.clip(times[0], times[-1])
        deciding = lives.argmin(axis=1) if self.system == "series" else lives.argmax(axis=1)
        values = lives[np.arange(len(lives)), deciding]
        # Another mode counts as far as its own error could make it the deciding one.
        gaps = np.abs(lives - values[:, None]) / (_CONTENDING_STDS * slopes * std + _TINY)
        values = values if self.refine else times[np.searchsorted(times, values)]
        return PathValues(values, 2 * ndtr(-gaps) * slopes, deciding)


@dataclass(frozen=True)
class WorstLoss:
    """The largest Taguchi loss over the grid, of the sum of the characteristics' losses.

    A last axis of length one serves for every output. The kind "loss" is an output that is a loss.
    """

    kinds: tuple[str, ...]
    target: Float[np.ndarray, "points #k"]
    weight: Float[np.ndarray, "points #k"]

    @classmethod
    def of(
        cls, kind: Kinds, target: Profiles, weight: Profiles, places: Float[np.ndarray, "points c"]
    ) -> "WorstLoss":
        """Check a user's characteristics, and evaluate their targets and weights at `places`."""
        kinds, targets, weights = read_characteristics(kind, target, weight)
        mesh = list(places.T)
        levels = [on_grid(0.0 if each is None else each, mesh, "target") for each in targets]
        factors = np.column_stack([on_grid(each, mesh, "weight") for each in weights])
        if np.any(factors < 0):
            raise ValueError("weight must not be negative.")
        return cls(tuple(kinds), np.column_stack(levels), factors)

    def require_outputs(self, count: int) -> None:
        if len(self.kinds) not in (1, count):
            raise ValueError(
                f"kind, target and weight describe {len(self.kinds)} characteristics, but there "
                f"are {count} outputs."
            )

    def terms(self, y: Float[np.ndarray, "... k"], points: Any = slice(None)) -> tuple[Any, Any]:
        """Each output's loss at some points of the grid, and its derivative."""
        kinds = np.array(self.kinds)
        response = y - self.target[points]
        weight = self.weight[points]
        loss = np.where(kinds == "loss", response, weight * response**2)
        slope = np.where(kinds == "loss", 1, 2 * weight * response)
        if (is_larger := kinds == "larger").any():
            # A poor model may cross zero, where this loss has a pole.
            least = 1e-3 * np.abs(response).mean(axis=tuple(range(y.ndim - 1)))
            response = np.maximum(response, np.where(is_larger, least, 1))
            loss = np.where(is_larger, weight / response**2, loss)
            slope = np.where(is_larger, -2 * weight / response**3, slope)
        return loss, slope

    def locate(self, means: Paths) -> Critical:
        worst = self.terms(means)[0].sum(axis=2).argmax(axis=1)
        zeros = np.zeros((len(means), means.shape[2]))
        return Critical(np.tile(worst[:, None, None], (1, means.shape[2], 2)), zeros, zeros)

    def read(self, critical: Critical, mean: ByOutput, std: ByOutput) -> PathValues:
        loss, slopes = self.terms(mean, critical.ends[:, 0, 0])
        return PathValues(loss.sum(axis=1), slopes, np.zeros(len(mean), int))


def read_characteristics(kind: Kinds, target: Profiles, weight: Profiles) -> list[list[Any]]:
    """Three lists of one length. Each argument is one for all the outputs, or a list of them."""
    given: dict[str, Any] = {"kind": kind, "target": target, "weight": weight}
    lists = {
        name: list(entry)
        for name, entry in given.items()
        if isinstance(entry, list | tuple) or getattr(entry, "shape", None)
    }
    lengths = {name: len(entries) for name, entries in lists.items()}
    count = max(lengths.values(), default=1)
    if len(set(lengths.values())) > 1 or count == 0:
        raise ValueError(f"Each list needs an entry for each output; got the lengths {lengths}.")
    kinds, targets, weights = (lists.get(name, [entry] * count) for name, entry in given.items())
    for each, level in zip(kinds, targets, strict=True):
        require_choice(each, ("nominal", "smaller", "larger"), "kind")
        if (level is None) == (each == "nominal"):
            raise ValueError("Give a target with kind='nominal', and with no other kind.")
    return [kinds, targets, weights]
