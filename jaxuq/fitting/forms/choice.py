"""Chooses each output's form from its runs: plain, transformed, in pieces, or along directions.

A plain process has closed-form moments and is the best tried. So it stays unless another form is
far likelier, and also predicts the runs left out better than every plain candidate does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxuq.checks import as_generator, require_choice
from jaxuq.fitting.candidates import MANY_INPUTS
from jaxuq.fitting.forms.directions import Ridge, best_directions
from jaxuq.fitting.forms.form import LEAST_EVIDENCE, Form
from jaxuq.fitting.forms.piecewise import best_pieces
from jaxuq.fitting.forms.transforms import Transformed, best_transform
from jaxuq.fitting.latent import LatentFit
from jaxuq.fitting.setups import Setup
from jaxuq.gp.links import Identity, Transform
from jaxuq.model.model import Model

# What `transform=` takes, beside None.
TRANSFORMS = ("default", "log", "auto")
# Each output is searched on its own, and has a term of its own in the compiled code.
MOST_OUTPUTS = 16
# With fewer runs than this, some transform fits them by chance.
_LEAST_RUNS = 8
# Pieces and directions are the best of a wide search, which gains a little on any response. Real
# ones gain a nat or more for each run.
_EVIDENCE_PER_RUN = 0.25
# In nats for each run left out, by whether the form is piecewise and whether it is of a margin.
# A form must cut the errors by a third to make up for the closed-form moments, which a margin does
# not use.
# Pieces also gain by cutting a smooth peak out, and then err widely between the runs, so they must
# cut the errors twentyfold. A margin's later runs would expose them sooner.
_LEAST_GAINS = {(False, False): 0.4, (False, True): 0.15, (True, False): 3.0, (True, True): 1.5}
# Between its runs, a sound model strays from them by less than this many times their range.
_WILD = 30.0


class Forms(NamedTuple):
    """Which forms may take the place of the plain process.

    Attributes:
        transforms: whether a transform may be chosen.
        structures: whether pieces and directions may.
        are_margins: whether the outputs must be able to cross zero.
        are_warped: whether each output gets an asinh, whatever the runs say.
    """

    transforms: bool = False
    structures: bool = False
    are_margins: bool = False
    are_warped: bool = False

    @classmethod
    def read(cls, transform: Any, is_free: bool, are_margins: bool) -> "Forms":
        """`is_free` for a calibrated model with nothing fixed. "log" is for `set_up` to take."""
        if transform is not None:
            require_choice(transform, TRANSFORMS, "transform, if not None,")
        is_auto = transform == "auto" or (transform == "default" and is_free)
        are_warped = are_margins and transform == "log"
        return cls(is_auto or are_warped, is_auto and is_free, are_margins, are_warped)


def choose_forms(plain: Sequence[LatentFit], allowed: Forms, seed: int) -> list[Form | None]:
    """For each output, the form that takes the place of its plain process, if one does."""
    if allowed.transforms and (allowed.are_warped or _can_choose(plain)):
        return [_best_form(process, allowed, seed) for process in plain]
    return [None] * len(plain)


def continued_form(earlier: Form | None, plain: LatentFit, allowed: Forms) -> Form | None:
    """For more runs. A form stays for as long as it is likelier than the plain process."""
    form = None if earlier is None else earlier.refitted(plain)
    stays = form is not None and (allowed.are_warped or form.evidence > plain.evidence)
    return form if stays else None


def without_wild_pieces(forms: list[Form | None], setup: Setup, model: Model) -> list[Form | None]:
    """Drop the piecewise forms whose `model` strays far from the outputs between the runs.

    Bounds that a piece's own runs contradict can throw it so far off.
    """
    is_piecewise = np.array([form is not None and form.link.is_piecewise for form in forms])
    if not is_piecewise.any():
        return forms
    between = setup.tasks[0].x.restore((setup.t + np.roll(setup.t, 1, axis=0)) / 2)
    mean, std = model.on_host().predict(np.asarray(between))
    strays = np.max(np.abs(mean - setup.values.mean(axis=0)) + std, axis=0)
    is_wild = is_piecewise & ~(strays < _WILD * np.ptp(setup.values, axis=0))
    return [None if wild else form for form, wild in zip(forms, is_wild, strict=True)]


def _can_choose(plain: Sequence[LatentFit]) -> bool:
    """On a classical plan many forms fit exactly, and the runs cannot tell them apart."""
    is_enough = len(plain[0].setup.t) >= _LEAST_RUNS and len(plain) <= MOST_OUTPUTS
    return is_enough and not np.isfinite(plain[0].models.blind_spots.hidden_degree)


def _best_form(plain: LatentFit, allowed: Forms, seed: int) -> Form | None:
    setup = plain.setup
    if not np.ptp(setup.values):
        return None
    transformed = best_transform(plain, allowed.are_margins, allowed.are_warped)
    if allowed.are_warped:
        return transformed
    contest = _Contest(plain, allowed.are_margins)
    space = setup.tasks[0].space
    is_exact = not space.fits_noise and space.noise_variance is None
    seeks_structures = allowed.structures and is_exact and setup.slopes is None
    found: list[Form | None] = [transformed]
    if seeks_structures and space.categories is None and space.cokriging is None:
        found.append(best_pieces(plain, allowed.are_margins, as_generator(seed)))
    better = [form for form in found if form and contest.is_better(form)]
    best = max(better, key=lambda form: form.evidence, default=None)
    # Directions fit one failure mode so soon that no run strays to another. So a margin has them
    # only where its inputs are too many to do without.
    if not seeks_structures or (allowed.are_margins and setup.t.shape[1] < MANY_INPUTS):
        return best
    links: list[Transform] = [Identity()]
    if transformed is not None and transformed.evidence > plain.evidence:
        links.append(transformed.link)
    ridge = best_directions(plain, links)
    return ridge if ridge and contest.are_directions_better(ridge, best) else best


@dataclass(frozen=True)
class _Contest:
    """The tests that a form must pass against the plain process, the cheapest first."""

    plain: LatentFit
    is_margin: bool

    def is_better(self, form: Form) -> bool:
        least = self._least_evidence_of_search
        if isinstance(form, Transformed):
            # A margin gives up nothing for a transform, which has paid for its own parameters.
            least = 0 if self.is_margin else LEAST_EVIDENCE
        is_likely = form.evidence > self.plain.evidence + least
        return is_likely and form.log_density > self._to_beat(form) and self._keeps_squares(form)

    def are_directions_better(self, ridge: Ridge, rival: Form | None) -> bool:
        """Their evidence flatters them, so they must also predict better than a `rival` form."""
        if ridge.evidence <= (rival or self.plain).evidence + self._least_evidence_of_search:
            return False
        to_beat = max(self._to_beat(ridge), -np.inf if rival is None else rival.log_density)
        is_hopeful = ridge.log_density_at_runs > to_beat and self._keeps_squares(ridge)
        return is_hopeful and ridge.log_density > to_beat

    @property
    def _least_evidence_of_search(self) -> float:
        return LEAST_EVIDENCE + _EVIDENCE_PER_RUN * len(self.plain.setup.t)

    def _to_beat(self, form: Form) -> float:
        """The log density of the best plain candidate, and the gain that the form must add."""
        best = max(self.plain.log_densities(other).mean() for other in self.plain.candidates)
        return best + _LEAST_GAINS[form.link.is_piecewise, self.is_margin]

    def _keeps_squares(self, form: Form) -> bool:
        """A density rewards getting the least values right, but moments rest on the greatest."""
        if self.is_margin or not isinstance(form, Transformed):
            return True
        y = self.plain.setup.values[:, 0]
        means = (self.plain.left_out(other).mean for other in self.plain.candidates)
        least = min(np.mean((y - mean) ** 2) for mean in means)
        return bool(np.mean((y - form.left_out_means()) ** 2) <= least)
