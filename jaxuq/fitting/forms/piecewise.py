"""The form of an output with kinks or a jump: a smooth process for each group of runs.

`partition.py` finds the groups. The output is the least or the greatest of the pieces, or else a
gate (`gate.py`) switches between two of them.
"""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist

from jaxuq.fitting.forms.form import Form, MembersOf, warped_runs_and_slopes
from jaxuq.fitting.forms.gate import fit_gate
from jaxuq.fitting.forms.partition import GATED, Partition, PartitionSearch, is_small
from jaxuq.fitting.forms.sites import over_all_runs
from jaxuq.fitting.latent import LatentFit, WeightedMembers
from jaxuq.gp.output import Output
from jaxuq.gp.pieces import Extreme, Switch
from jaxuq.interval_rules import rules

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
        self, plain: LatentFit, partition: Partition, earlier: "Piecewise | None" = None
    ) -> None:
        self._setup = plain.setup
        self._partition = partition
        count = partition.labels.max() + 1
        starts = earlier._pieces if earlier and len(earlier._pieces) == count else [None] * count
        self._pieces: list[LatentFit] = [
            plain.like(plain.setup.at_rows(partition.labels == label), start)
            for label, start in enumerate(starts)
        ]
        self._gate: Output | None = None
        self.link = Extreme(int(count), partition.rule)
        self.evidence = sum(piece.evidence for piece in self._pieces) - partition.cost
        if partition.rule == GATED:
            self._gate, of_sides = fit_gate(plain.output, partition.labels == 0)
            self.link = Switch(
                np.asarray(plain.setup.values.min()), np.asarray(plain.setup.values.max())
            )
            self.evidence += partition.cost + of_sides
        densities = np.concatenate([piece.log_densities() for piece in self._pieces])
        self.log_density = float(densities.mean())

    def members(self, members_of: MembersOf) -> list[WeightedMembers]:
        pieces = []
        for label, piece in enumerate(self._pieces):
            # Behind a gate a piece may be as wild as it likes. Among the least it would take over.
            subdomain = None if self._gate is None else partial(self._is_nearest, label)
            members, weights = members_of(piece, subdomain)
            pieces.append(([self._in_place(member, label) for member in members], weights))
        if self._gate is None:
            return pieces
        # Gates of other shapes have other scales, so they cannot be mixed.
        return [([self._gate], np.ones(1)), *pieces]

    def refitted(self, plain: LatentFit) -> "Piecewise | None":
        if len(plain.setup.t) > MOST_RUNS:
            return None
        partition = _search(plain).continued(self._partition)
        return Piecewise(plain, partition, self) if partition.labels.any() else None

    def _is_nearest(self, label: int, x: Float[np.ndarray, "m d"]) -> Bool[np.ndarray, " m"]:
        distances = cdist(self._setup.tasks[0].x.standardise(x), self._setup.t)
        return self._partition.labels[distances.argmin(axis=1)] == label

    def _in_place(self, piece: Output, label: int) -> Output:
        """The piece as a posterior of all the runs, of which the others only bound it."""
        is_own = self._partition.labels == label
        # Runs too few to test a plane say little of its scale, so it gets that of the output.
        if rules().untested_terms and is_small(is_own.sum(), self._setup.t.shape[1]):
            piece = piece.widened(max(1 / float(piece.posterior.widened_variance), 1))
        y = self._setup.values[:, 0]
        return over_all_runs(piece, self._setup.t, y, is_own, self._partition.rule)


def best_pieces(plain: LatentFit, is_margin: bool, rng: np.random.Generator) -> Piecewise | None:
    """A few odd runs may be wild rows, and make no piece. Of a margin they may be a rare mode."""
    count, dim = plain.setup.t.shape
    if not 2 * (dim + 1) + _SPARE_RUNS <= count <= MOST_RUNS:
        return None
    partition = _search(plain).best(rng)
    evidence = partition.evidence - count * np.log(plain.likeliest.task.y.scale)
    if not partition.labels.any() or evidence < plain.evidence - _NEAR_EVIDENCE:
        return None
    if not is_margin and is_small(np.bincount(partition.labels).min(), dim):
        return None
    return Piecewise(plain, partition)


def _search(plain: LatentFit) -> PartitionSearch:
    count = len(plain.setup.t)
    t, slopes = np.asarray(warped_runs_and_slopes(plain.likeliest.best.output))[:, :count]
    spread = np.where(np.ptp(t, axis=0) > 0, t.std(axis=0), 1)
    y = np.asarray(plain.likeliest.task.runs.y)[:count]
    return PartitionSearch((t - t.mean(axis=0)) / spread, y, slopes)
