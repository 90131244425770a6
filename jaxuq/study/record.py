"""The runs of a study, finished, failed and under way: its only state.

A `Record` is immutable, and each method that adds or removes a run returns a new one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuq.challenges.challenger import MOST_CRASHES, Challenge
from jaxuq.checks import as_count, as_floats, list_rows
from jaxuq.gp.padding import MAX_RUNS
from jaxuq.labelled import Names, by_output, output_names_in
from jaxuq.model.cells import Cells
from jaxuq.model.gradients import as_gradients
from jaxuq.study.matching import stands_for

Points = Float[np.ndarray, "_ d"]
# Numbers that agree to this share are the same, as a spreadsheet keeps them.
_SAME = 1e-8


@dataclass(frozen=True)
class Batch:
    """Points to run, as `Study.ask` returns them.

    Attributes:
        x: the points, one per row.
        fidelity: the level to run each at; 0 is the cheapest.

    Example:
        >>> len(uq.Batch(x=np.zeros((3, 2)), fidelity=np.zeros(3, int)))
        3
    """

    x: Float[np.ndarray, "q d"]
    fidelity: Int[np.ndarray, " q"]

    def __len__(self) -> int:
        return len(self.x)


@dataclass(frozen=True)
class Failure:
    """A run that did not give all of its outputs, and why.

    Attributes:
        y: if it gave some, its outputs, with NaN for the others. Most goals use those that it gave.
    """

    x: Float[np.ndarray, " d"]
    reason: str
    fidelity: int = 0
    y: Float[np.ndarray, " k"] | None = None


class Ask(NamedTuple):
    """A run to make, with what the model predicts of it if it is a challenge."""

    x: Float[np.ndarray, " d"]
    level: int
    challenge: Challenge | None = None


class Finished(NamedTuple):
    """Runs as they are told: a row of `y` and a reason for each, and the outputs' names if any.

    Of fields, `y` is flat and zero where a cell is masked, and `fields` are as they were given.
    """

    batch: Batch
    y: Float[np.ndarray, "m k"]
    reasons: Sequence[str | None] | None = None
    gradients: Any = None
    names: Names | None = None
    fields: Sequence[np.ndarray] | None = None
    cells: Cells | None = None

    @classmethod
    def read(
        cls, batch: Batch, y: Any, reasons: Any, gradients: Any, known: Names | None
    ) -> "Finished":
        """Outputs that come by name are put in the order of the `known` names, if there are any."""
        names = output_names_in(y, len(batch))
        if names is not None or isinstance(y, Mapping):
            names = known or names
        values = np.asarray(as_floats(by_output(y, names, len(batch), gradients), "y"))
        is_one_run = len(batch) == 1 and values.ndim < 2
        if not is_one_run and (values.shape[:1] != (len(batch),) or values.ndim > 2):
            raise ValueError(f"x has shape {batch.x.shape} but y has shape {values.shape}.")
        if reasons is not None and len(reasons) != len(batch):
            raise ValueError(f"x has {len(batch)} rows but reasons has {len(reasons)}.")
        values = values.reshape(len(batch), -1 if len(batch) else 0)
        return cls(batch, values, reasons, gradients, names)

    def is_usable(self, keeps_partial: bool) -> Bool[np.ndarray, " m"]:
        """Which runs a model can use: those with every output, or with some if it keeps those."""
        is_given = np.isfinite(self.y)
        return is_given.any(axis=1) & (keeps_partial | is_given.all(axis=1))


class Checkpoint(NamedTuple):
    """A moment in a study, by its counts of usable and of failed runs."""

    runs: int
    failures: int


@dataclass(frozen=True)
class Record:
    """All that a study has asked for and been told.

    Attributes:
        x, y, level: the runs that the model can use. A partial one has NaN in `y`.
        failures: the runs that are of no use.
        pending, cancelled: the points that were asked for, and not told or given up.
        challenges: the runs that test the model, pending ones included.
        checkpoints: the moments whose answers a stop is judged by.
        asks: how many points were ever asked for. It seeds the choice of the next.
        gradients: those of the usable runs, with NaN where unknown. None if no slope is known.
        partial: the usable runs that lack some outputs, as users see them.
        cells: those of a field, if that is what the rows of `y` are.
    """

    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n k"]
    level: Int[np.ndarray, " n"]
    failures: tuple[Failure, ...]
    pending: Batch
    cancelled: Batch
    challenges: tuple[Challenge, ...] = ()
    checkpoints: tuple[Checkpoint, ...] = ()
    asks: int = 0
    gradients: Float[np.ndarray, "n k d"] | None = None
    partial: tuple[Failure, ...] = ()
    output_names: tuple[str, ...] | None = None
    cells: Cells | None = None

    @classmethod
    def empty(cls, dim: int) -> "Record":
        x = np.empty((0, dim))
        level = np.empty(0, int)
        return cls(x, np.empty((0, 0)), level, (), Batch(x, level), Batch(x, level))

    @property
    def finished(self) -> int:
        return len(self.x) + len(self.failures)

    @property
    def present(self) -> Checkpoint:
        return Checkpoint(len(self.x), len(self.failures))

    def complete_per_level(self, levels: int) -> Int[np.ndarray, " levels"]:
        return np.bincount(self.level[self.is_complete], minlength=levels)

    def finished_per_level(self, levels: int) -> Int[np.ndarray, " levels"]:
        return np.bincount(np.append(self.level, self.failed.fidelity), minlength=levels)

    @property
    def failed(self) -> Batch:
        x = np.reshape([failure.x for failure in self.failures], (-1, self.x.shape[1]))
        return Batch(x, np.array([failure.fidelity for failure in self.failures], int))

    @property
    def is_complete(self) -> Bool[np.ndarray, " n"]:
        if self.cells is not None:  # No field is partial, and reading them all takes long.
            return np.ones(len(self.x), bool)
        return ~np.isnan(self.y).any(axis=1)

    def complete(self) -> "Record":
        """With the partial runs among the failures, as users see them."""
        if not self.partial:
            return self
        return replace(self.at_rows(self.is_complete), failures=self.failures + self.partial)

    def at_rows(self, rows: Any) -> "Record":
        """With only these of the usable runs. The challenges' rows are left as they are."""
        by_row = dict(zip(np.flatnonzero(~self.is_complete).tolist(), self.partial, strict=True))
        kept = np.arange(len(self.x))[rows].tolist()
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            level=self.level[rows],
            gradients=self.gradients_of(rows),
            partial=tuple(by_row[row] for row in kept if row in by_row),
        )

    def of_output(self, output: int, rows: Int[np.ndarray, " m"]) -> "Record":
        """That output alone, at runs which have it."""
        runs = self.at_rows(rows)
        gradients = None if runs.gradients is None else runs.gradients[:, [output]]
        alone = replace(runs, y=runs.y[:, [output]], gradients=gradients, partial=())
        return replace(alone, gradients=alone.gradients_of(slice(None)))

    @property
    def crashes(self) -> Batch:
        """The failed runs, less remote challenges: nearer ones followed, and speak for those."""
        failed = self.failed
        remote = [
            challenge.x
            for challenge in self.challenges
            if challenge.outcome == "crashed" and challenge.is_remote
        ]
        is_remote = np.array(
            [any(np.array_equal(x, point) for point in remote) for x in failed.x], bool
        )
        if is_remote.sum() >= MOST_CRASHES:
            return failed
        return Batch(failed.x[~is_remote], failed.fidelity[~is_remote])

    def settled(self) -> "Record":
        """Without the pending points."""
        return replace(self, pending=Batch(self.x[:0], self.level[:0]))

    def tried(self, level: int) -> Points:
        """The points of a level: the usable runs, then the failed and the pending ones."""
        batches = Batch(self.x, self.level), self.failed, self.pending
        return np.vstack([batch.x[batch.fidelity == level] for batch in batches])

    @property
    def is_fitted(self) -> Bool[np.ndarray, " n"]:
        """The runs that the model sees: all but the remote challenges that passed."""
        passed = [challenge for challenge in self.challenges if challenge.outcome == "passed"]
        remote = np.array([challenge.row for challenge in passed if challenge.is_remote], int)
        return ~np.isin(np.arange(len(self.x)), remote)

    @property
    def fitted_count(self) -> int:
        return int(self.is_fitted.sum())

    @property
    def surprises(self) -> int:
        return sum(challenge.outcome == "surprised" for challenge in self.challenges)

    def fitted(self) -> "Record":
        """The successful runs that the model sees."""
        rows = slice(None) if self.is_fitted.all() else self.is_fitted  # A slice copies nothing.
        return replace(self.at_rows(rows), challenges=())

    def gradients_of(self, rows: Any) -> Float[np.ndarray, "m k d"] | None:
        if self.gradients is None or np.isnan(self.gradients[rows]).all():
            return None
        return self.gradients[rows]

    def until(self, checkpoint: Checkpoint) -> "Record":
        """The finished runs as they were then."""
        runs, failures = checkpoint
        made = tuple(
            challenge
            for challenge in self.challenges
            if challenge.row is None or challenge.row < runs
        )
        nothing = Batch(self.x[:0], self.level[:0])
        return replace(
            self.at_rows(slice(runs)),
            failures=self.failures[:failures],
            pending=nothing,
            cancelled=nothing,
            challenges=made,
            checkpoints=(),
            asks=0,
        )

    def with_checkpoint(self, checkpoint: Checkpoint) -> "Record":
        """A failed run alone only revises the last one: it must not count as confirming it."""
        earlier = self.checkpoints
        if earlier[-1:] == (checkpoint,):
            return self
        if earlier and earlier[-1].runs == checkpoint.runs:
            earlier = earlier[:-1]
        return replace(self, checkpoints=(*earlier, checkpoint))

    def holds(self, x: np.ndarray, y: Float[np.ndarray, " k"], level: Any) -> bool:
        """Whether this very run is finished, perhaps with other rounding, and not pending anew."""

        def has(batch: Batch) -> np.ndarray:
            return np.isclose(batch.x, x, _SAME, 0).all(axis=1) & (batch.fidelity == level)

        if has(self.pending).any():
            return False
        is_given = np.isfinite(y)
        if not is_given.any():
            return bool(has(self.failed).any() or has(Batch(self.x, self.level)).any())
        failures = compress(self.failures, has(self.failed))
        failed = [failure.y for failure in failures if failure.y is not None]
        return any(
            outputs.shape == y.shape and np.isclose(outputs, y, _SAME, 0)[is_given].all()
            for outputs in (*self.y[has(Batch(self.x, self.level))], *failed)
        )

    def asked(self, point: np.ndarray, level: int, challenge: Challenge | None) -> "Record":
        return replace(
            self,
            pending=_joined(self.pending, point, level),
            challenges=self.challenges + ((challenge,) if challenge else ()),
            asks=self.asks + 1,
        )

    def released(
        self, point: np.ndarray, level: int, spread: Float[np.ndarray, " d"]
    ) -> tuple["Record", Challenge | None]:
        """Without the pending point that `point` stands for; and its challenge, if it is one."""
        x = self.pending.x
        levels = self.pending.fidelity
        gaps = np.where(levels == level, stands_for(point[None], x, spread)[0], np.inf)
        if not np.any(gaps < 1):
            return self, None
        index = gaps.argmin()
        waiting = (other for other in self.challenges if other.outcome == "pending")
        challenge = next((other for other in waiting if np.array_equal(other.x, x[index])), None)
        pending = Batch(np.delete(x, index, axis=0), np.delete(levels, index))
        others = tuple(other for other in self.challenges if other is not challenge)
        return replace(self, pending=pending, challenges=others), challenge

    def given_up(self, point: np.ndarray, level: int, spread: Float[np.ndarray, " d"]) -> "Record":
        record = self.released(point, level, spread)[0]
        return replace(record, cancelled=_joined(self.cancelled, point, level))

    def withdrawn(
        self, batch: Batch, spread: Float[np.ndarray, " d"], given: Checkpoint
    ) -> "Record":
        """Without the finished runs at the points of `batch`. The first, `given` ones stay."""
        finished = np.vstack([self.x, self.failed.x])
        levels = np.append(self.level, self.failed.fidelity)
        gaps = stands_for(batch.x, finished, spread)
        gaps[batch.fidelity[:, None] != levels] = np.inf
        # A repeated run goes with its twin, but a neighbour stays.
        is_meant = (gaps < 1) & (gaps == gaps.min(axis=1, keepdims=True, initial=np.inf))
        is_meant[:, : given.runs] = False
        is_meant[:, len(self.x) : len(self.x) + given.failures] = False
        if len(unknown := np.flatnonzero(~is_meant.any(axis=1))):
            raise ValueError(
                f"No run was told at x's {list_rows(unknown)}, so there is none to withdraw. "
                "Cancel a pending point, and correct a run of data= there."
            )
        kept, kept_failures = np.split(~is_meant.any(axis=0), [len(self.x)])
        rows = np.cumsum(kept) - 1
        gone = finished[is_meant.any(axis=0)]
        challenges = tuple(
            challenge if challenge.row is None else replace(challenge, row=int(rows[challenge.row]))
            for challenge in self.challenges
            if (challenge.outcome == "pending" or not np.any(np.all(challenge.x == gone, axis=1)))
        )
        left = self.at_rows(kept)
        if not kept.any():  # Later runs may have other outputs.
            left = replace(left, y=np.empty((0, 0)), output_names=None, cells=None)
        failures = tuple(compress(self.failures, kept_failures))
        return replace(left, failures=failures, challenges=challenges, checkpoints=())

    def told(self, runs: Finished, is_usable: Bool[np.ndarray, " m"]) -> "Record":
        """With these runs finished. Their pending points are for `released` to remove."""
        batch, y, reasons, gradients, names, _, cells = runs
        as_count(self.finished + len(batch), "The number of runs", most=MAX_RUNS)
        if is_usable.any() and len(self.y) and y.shape[1] != self.y.shape[1]:
            raise ValueError(
                f"y has {y.shape[1]} outputs per run, but earlier runs had {self.y.shape[1]}."
            )
        is_given = np.isfinite(y)
        values = np.where(is_given, y, np.nan)

        def failures(is_meant: Bool[np.ndarray, " m"]) -> tuple[Failure, ...]:
            return tuple(
                Failure(
                    batch.x[row].copy(),
                    (reasons[row] if reasons else None) or _complaint(y[row]),
                    int(batch.fidelity[row]),
                    values[row] if is_given[row].any() else None,
                )
                for row in np.flatnonzero(is_meant).tolist()
            )

        outputs = [rows for rows in (self.y, values[is_usable]) if len(rows)]
        return replace(
            self,
            x=np.vstack([self.x, batch.x[is_usable]]),
            y=np.vstack(outputs) if outputs else self.y,
            level=np.append(self.level, batch.fidelity[is_usable]),
            failures=self.failures + failures(~is_usable),
            partial=self.partial + failures(is_usable & ~is_given.all(axis=1)),
            gradients=self._with_gradients(gradients, is_usable, y.shape[1]),
            output_names=names if names is not None and is_usable.any() else self.output_names,
            cells=cells or self.cells,
        )

    def _with_gradients(
        self, gradients: Any, good: Bool[np.ndarray, " m"], outputs: int
    ) -> Float[np.ndarray, "n k d"] | None:
        """With those of the `good` new runs. An infinite slope, as of a root at 0, is unknown."""
        if not good.any() or (gradients is None and self.gradients is None):
            return self.gradients
        shape = (outputs, self.x.shape[1])
        joined = np.full((len(self.x) + good.sum(), *shape), np.nan)
        if self.gradients is not None:
            joined[: len(self.x)] = self.gradients
        if gradients is not None:
            new = as_gradients(gradients, (len(good), *shape))[good]
            joined[len(self.x) :] = np.where(np.isfinite(new), new, np.nan)
        return None if np.isnan(joined).all() else joined


def _joined(batch: Batch, point: np.ndarray, level: int) -> Batch:
    return Batch(np.vstack([batch.x, point]), np.append(batch.fidelity, level))


def _complaint(outputs: Float[np.ndarray, " k"]) -> str:
    return f"the output was {np.array2string(outputs.squeeze(), threshold=8)}"
