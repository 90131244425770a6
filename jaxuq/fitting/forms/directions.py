"""The form of an output that varies mostly along a few combinations of many inputs.

The directions start as the principal axes of a regression's slopes, as for an active subspace
(Constantine 2015). The likelihood then tunes them, as further hyperparameters.

So many hyperparameters can bend to fit any few runs, which then predict each other well. The whole
search is therefore repeated without each fold of the runs, and judged on that fold.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist

from jaxuq.fitting.forms.form import Form, MembersOf, warped_runs_and_slopes
from jaxuq.fitting.latent import LatentFit, WeightedMembers
from jaxuq.gp.links import Identity
from jaxuq.interval_rules import rules
from jaxuq.model.host import predict_members
from jaxuq.model.left_out import precision_of
from jaxuq.numerics.packing import Packed

# Each direction has a hyperparameter for every input.
MOST_DIRECTIONS = 3
# With fewer inputs, a length scale for each does about as well.
_LEAST_INPUTS = 6
# The runs that each hyperparameter of the directions needs.
_RUNS_PER_ENTRY = 1.5
# Directions are sought only if the plain process misses more of the output's std than this,
_GOOD_ENOUGH = 0.02
# and fitted in full only if the quick estimate of them leaves less than this share of that error.
_LEAST_PROMISE = 0.6
# Rounds of that estimate. It sharpens slowly at first, and then within a few.
_ROUNDS = 15
# Its regression is smoothed by this share of the variance, so that its slopes are steady.
_RIDGE = 1e-3
# The directions that are kept hold this share of the mean square slope.
_KEPT = 0.98
# In nats, what it takes to state an entry of a direction, past the cost of any hyperparameter.
_ENTRY_COST = 1.0
# Of the cross-validation. Each is a fit; fewer would leave it too few runs for the directions.
_FOLDS = 10
# With so many runs for each entry, the directions gain little from the runs that judge them.
_PLENTY_PER_ENTRY = 10


class Ridge(Form):
    """One process, with a length scale along each direction and one long one across them all."""

    def __init__(
        self,
        plain: LatentFit,
        directions: Float[np.ndarray, "d r"],
        earlier: "Ridge | None" = None,
    ) -> None:
        self.link = Identity()
        self._plain = plain
        self._directions = directions
        self._earlier = earlier
        start = None if earlier is None else earlier._process
        self._process: LatentFit = plain.like(plain.setup.with_directions(directions), start)
        self.evidence = self._process.evidence - _ENTRY_COST * directions.size

    @cached_property
    def log_density(self) -> float:  # type: ignore[override]
        if self._held_out is None:
            return float(self._process.log_densities().mean() - np.log(self._selection_bias) / 2)
        errors, variances = self._held_out
        return float(-np.log(variances * _excess(errors, variances)).mean() / 2)

    def members(self, members_of: MembersOf) -> list[WeightedMembers]:
        members, weights = members_of(self._process, None)
        return [([member.widened(self._selection_bias) for member in members], weights)]

    def refitted(self, plain: LatentFit) -> "Ridge":
        return Ridge(plain, self._directions, self)

    @cached_property
    def _selection_bias(self) -> float:
        """How much further its variance must grow, for runs that took no part in the search."""
        if not rules().selection_bias:
            return 1.0
        if self._earlier is not None:
            return self._earlier._selection_bias
        count = len(self._plain.setup.t)
        entries = self._directions.size
        least = (count + entries) / (count - entries)  # Akaike's final prediction error.
        if self._held_out is None:
            return least
        seen = _excess(*self._process.likeliest.left_out[:, :count])
        return max(_excess(*self._held_out) / max(seen, 1), least)

    @cached_property
    def _held_out(self) -> Float[np.ndarray, "2 n"] | None:
        """Each run's error and variance, by directions that were found without its fold."""
        count = len(self._plain.setup.t)
        if not rules().selection_bias or count >= _PLENTY_PER_ENTRY * self._directions.size:
            return None
        folds = np.arange(count) % _FOLDS
        return np.hstack([self._searched_without(folds == fold) for fold in np.unique(folds)])

    def _searched_without(self, is_held: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "2 held"]:
        setup = self._plain.setup
        t, y = (part[~is_held] for part in _runs(self._plain))
        root = _principal_axes(t, y)[:, : self._directions.shape[1]]
        output = self._plain.like(setup.at_rows(~is_held).with_directions(_unit(t, root))).output
        means, variances = predict_members([Packed.of(output)], np.asarray(setup.x)[is_held])[:, 0]
        return np.stack([setup.values[is_held, 0] - means, variances + np.finfo(float).tiny])


def _excess(errors: Float[np.ndarray, " n"], variances: Float[np.ndarray, " n"]) -> float:
    """The factor on the variances that makes the errors likeliest."""
    return float(np.mean(errors**2 / variances) + np.finfo(float).eps)


def best_directions(plain: LatentFit) -> Ridge | None:
    """None unless a quick regression along a few directions beats the plain process."""
    count, dim = plain.setup.t.shape
    most = min(int(count / (_RUNS_PER_ENTRY * dim)), MOST_DIRECTIONS)
    if dim < _LEAST_INPUTS or most == 0:
        return None
    posterior = plain.likeliest.best.output.posterior
    precision, weights = precision_of(posterior)
    plain_error = np.sqrt(np.mean((weights / precision.diagonal()) ** 2))
    if plain_error < _GOOD_ENOUGH:
        return None
    t, y = _runs(plain)
    root = _principal_axes(t, y)
    squares = np.sum(root**2, axis=0)
    kept = min(1 + np.searchsorted(np.cumsum(squares), _KEPT * squares.sum()), most)
    if _regress(t, root[:, :kept], y)[1] > _LEAST_PROMISE * plain_error:
        return None
    return Ridge(plain, _unit(t, root[:, :kept]))


def _runs(plain: LatentFit) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, " n"]]:
    """Their warped inputs and their outputs, standardised."""
    count = len(plain.setup.t)
    output = plain.likeliest.best.output
    t = np.asarray(warped_runs_and_slopes(output))[0]
    return t[:count], np.asarray(output.posterior.runs.y)[:count]


def _principal_axes(
    t: Float[np.ndarray, "n d"], y: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "d axes"]:
    """Those of a regression's slopes, the longest first."""
    root = np.eye(t.shape[1])
    for _ in range(_ROUNDS):
        _, sizes, axes = np.linalg.svd(_regress(t, root, y)[0], full_matrices=False)
        root = axes.T * sizes
    return root


def _unit(t: Float[np.ndarray, "n d"], root: Float[np.ndarray, "d r"]) -> Float[np.ndarray, "d r"]:
    """Scaled so that two runs lie about one length scale apart."""
    return root / np.sqrt(2 * np.var(t @ root, axis=0).sum() + np.finfo(float).tiny)


def _regress(
    t: Float[np.ndarray, "n d"], root: Float[np.ndarray, "d r"], y: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "n d"], float]:
    """The slopes at the runs of a Matérn 3/2 regression on t × root, and its leave-one-out error.

    The slopes' principal axes are a better root, since they stretch where the output varies.
    """
    root = _unit(t, root)
    z = t @ root
    distances = np.sqrt(3) * cdist(z, z)
    decay = np.exp(-distances)
    precision = np.linalg.inv((1 + distances) * decay + _RIDGE * np.eye(len(y)))
    weights = precision @ y
    pulls = decay * weights
    slopes = (pulls @ z - pulls.sum(axis=1, keepdims=True) * z) @ root.T
    return slopes, float(np.sqrt(np.mean((weights / precision.diagonal()) ** 2)))
