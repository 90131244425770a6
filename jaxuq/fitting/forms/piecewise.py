"""Fits an output that is smooth piece by piece, if its runs show that it is."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist

from jaxuq.fitting.candidates import CalibrationOptions
from jaxuq.fitting.ensemble import WeightedMembers
from jaxuq.fitting.forms.gate import fit_gate
from jaxuq.fitting.forms.partition import GATED, Partition, PartitionSearch, is_small
from jaxuq.fitting.forms.process import Form, Process, warped_runs_and_slopes
from jaxuq.fitting.forms.sites import over_all_runs
from jaxuq.gp.output import Output
from jaxuq.gp.pieces import Extreme, Switch

# The search takes a few seconds at this many runs, and grows with their cube.
MOST_RUNS = 640
# Two planes have 2 (d + 1) terms, so fewer runs than that and these fit them whatever they hold.
_SPARE_RUNS = 4
# Pieces are fitted in full only if the search's simple ones come within this many nats of the
# plain process, which has a length scale for each input.
_NEAR_EVIDENCE = 10.0


class Piecewise(Form):
    """A process for each group of runs, and for a jump a gate between them."""

    def __init__(
        self, plain: Process, partition: Partition, earlier: "Piecewise | None" = None
    ) -> None:
        self._setup = plain.setup
        self._partition = partition
        count = partition.labels.max() + 1
        is_same = earlier is not None and len(earlier._pieces) == count
        starts = earlier._pieces if earlier and is_same else [None] * count
        self._pieces: list[Process] = [
            plain.rival(plain.setup.at_rows(partition.labels == label), start)
            for label, start in enumerate(starts)
        ]
        self._gate: Output | None = None
        self.link = Extreme(int(count), partition.rule)
        self.evidence = sum(piece.evidence for piece in self._pieces) - partition.cost
        if partition.rule == GATED:
            self._gate, of_sides = fit_gate(plain.output(), partition.labels == 0)
            self.link = Switch(
                np.asarray(plain.setup.values.min()), np.asarray(plain.setup.values.max())
            )
            self.evidence += partition.cost + of_sides
        densities = np.concatenate([piece.log_densities() for piece in self._pieces])
        self.log_density = float(densities.mean())

    def leads(self) -> list[Output]:
        pieces = [self._in_place(piece.output(), i) for i, piece in enumerate(self._pieces)]
        return pieces if self._gate is None else [self._gate, *pieces]

    def members(self, calibration: CalibrationOptions) -> list[WeightedMembers]:
        pieces = []
        for label, piece in enumerate(self._pieces):
            # Behind a gate a piece may be as wild as it likes. Among the least it would take over.
            territory = None if self._gate is None else partial(self._is_nearest, label)
            members, weights = piece.members(calibration, territory)
            pieces.append(([self._in_place(member, label) for member in members], weights))
        if self._gate is None:
            return pieces
        # Gates of other shapes have other scales, so they cannot be mixed.
        return [([self._gate], np.ones(1)), *pieces]

    def refitted(self, plain: Process) -> "Piecewise | None":
        if len(plain.setup.t) > MOST_RUNS:
            return None
        partition = _search(plain).continued(self._partition)
        return Piecewise(plain, partition, self) if partition.labels.any() else None

    def _is_nearest(self, label: int, x: Float[np.ndarray, "m d"]) -> Bool[np.ndarray, " m"]:
        distances = cdist(self._setup.tasks[0].x.standardise(x), self._setup.t)
        return self._partition.labels[distances.argmin(axis=1)] == label

    def _in_place(self, piece: Output, label: int) -> Output:
        is_own = self._partition.labels == label
        if is_small(is_own.sum(), self._setup.t.shape[1]):
            piece = piece.widened(max(1 / float(piece.posterior.widened_variance), 1))
        y = self._setup.values[:, 0]
        return over_all_runs(piece, self._setup.t, y, is_own, self._partition.rule)


def best_pieces(plain: Process, is_margin: bool, rng: np.random.Generator) -> Piecewise | None:
    """A few odd runs may be wild rows, and make no piece. Of a margin they may be a rare mode."""
    count, dim = plain.setup.t.shape
    if not 2 * (dim + 1) + _SPARE_RUNS <= count <= MOST_RUNS:
        return None
    partition = _search(plain).best(rng)
    evidence = partition.evidence - count * np.log(plain.lead.task.y.scale)
    if not partition.labels.any() or evidence < plain.evidence - _NEAR_EVIDENCE:
        return None
    if not is_margin and is_small(np.bincount(partition.labels).min(), dim):
        return None
    return Piecewise(plain, partition)


def _search(plain: Process) -> PartitionSearch:
    count = len(plain.setup.t)
    t, slopes = np.asarray(warped_runs_and_slopes(plain.lead.best.output))[:, :count]
    spread = np.where(np.ptp(t, axis=0) > 0, t.std(axis=0), 1)
    y = np.asarray(plain.lead.task.runs.y)[:count]
    return PartitionSearch((t - t.mean(axis=0)) / spread, y, slopes)
