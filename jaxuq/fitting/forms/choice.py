"""Chooses each output's form from its runs: plain, transformed, in pieces, or along directions.

A plain process has closed forms and is the best tried, so it stays unless a rival is far likelier,
and also predicts the runs left out better than every plain candidate does.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuq.checks import as_generator, require_choice
from jaxuq.fitting.assembly import assemble
from jaxuq.fitting.candidates import CalibrationOptions, CandidateModels
from jaxuq.fitting.ensemble import Candidate, WeightedMembers
from jaxuq.fitting.forms.directions import best_directions
from jaxuq.fitting.forms.piecewise import best_pieces
from jaxuq.fitting.forms.process import Form, Process
from jaxuq.fitting.forms.transforms import Transformed, best_transform
from jaxuq.gp.links import Identity
from jaxuq.model.model import Model

# What `transform=` takes, beside None.
TRANSFORMS = ("default", "log", "auto")
# Each output is searched on its own, and has a term of its own in the compiled code.
MOST_OUTPUTS = 16
# With fewer runs than this, some transform fits them by chance.
_LEAST_RUNS = 8
# In nats: a rival must be about fifty times as likely.
_LEAST_EVIDENCE = 4.0
# Pieces and directions are the best of a wide search, which gains a little on any response. Real
# ones gain a nat or more for each run.
_EVIDENCE_PER_RUN = 0.25
# In nats for each run left out, by whether the rival is piecewise and whether it is of a margin.
# To be worth the closed form, a rival must cut the errors by a third; a margin has no use for that.
# Pieces also gain by cutting a smooth peak out, and then err widely between the runs, so they must
# cut the errors twentyfold. A margin's later runs would expose them sooner.
_LEAST_GAINS = {(False, False): 0.4, (False, True): 0.15, (True, False): 3.0, (True, True): 1.5}
# Between its runs, a sound model strays from them by less than this many times their range.
_WILD = 30.0
# A density rewards getting the least values right, but moments rest on the greatest. So on runs
# left out, a transform's squared error may be at most this many times the plain process's.
_MOST_SQUARED_ERROR = 2.0


class Forms(NamedTuple):
    """Which rivals the plain process has.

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
    def read(cls, transform: Any, is_free: bool, are_margins: bool = False) -> "Forms":
        """`is_free` for a calibrated model with nothing fixed. "log" is for `set_up` to take."""
        if transform is not None:
            require_choice(transform, TRANSFORMS, "transform, if not None,")
        is_auto = transform == "auto" or (transform == "default" and is_free)
        are_warped = are_margins and transform == "log"
        return cls(is_auto or are_warped, is_auto and is_free, are_margins, are_warped)


class Fitted(NamedTuple):
    """Every output's plain lead, and the form that takes its place, if one does."""

    models: CandidateModels
    leads: list[Candidate]
    forms: list[Form | None]

    @classmethod
    def choose(
        cls, models: CandidateModels, leads: list[Candidate], forms: Forms, seed: int
    ) -> "Fitted":
        is_open = forms.transforms and (forms.are_warped or _can_choose(models))
        chosen = [
            _best_form(_plain(models, leads, k), forms, seed) if is_open else None
            for k in range(len(leads))
        ]
        return cls(models, leads, chosen)

    def continued(self, models: CandidateModels, forms: Forms) -> "Fitted":
        """For more runs. A form stays for as long as it is likelier than the plain process."""
        leads = [
            models.of_output(k).continue_from(self.models.of_output(k), lead)
            for k, lead in enumerate(self.leads)
        ]
        chosen: list[Form | None] = []
        for k, earlier in enumerate(self.forms):
            form = earlier and earlier.refitted(plain := _plain(models, leads, k))
            stays = form is not None and (forms.are_warped or form.evidence > plain.evidence)
            chosen.append(form if stays else None)
        return Fitted(models, leads, chosen)

    def single(self) -> Model:
        """One posterior for each process."""
        by_output = [
            [lead.best.output.widened(lead.optimism)] if form is None else form.leads()
            for lead, form in zip(self.leads, self.forms, strict=True)
        ]
        members = [[([lead], np.ones(1)) for lead in leads] for leads in by_output]
        model = self._model(members, is_calibrated=False)
        tamed = self._without_wild_pieces(model)
        return model if tamed is self else tamed.single()

    def calibrated(self, calibration: CalibrationOptions) -> Model:
        members = [
            form.members(calibration)
            if form
            else [_plain(self.models, self.leads, k).members(calibration)]
            for k, form in enumerate(self.forms)
        ]
        model = self._model(members, is_calibrated=True)
        tamed = self._without_wild_pieces(model)
        return model if tamed is self else tamed.calibrated(calibration)

    def _without_wild_pieces(self, model: Model) -> "Fitted":
        """Bounds that a piece's own runs contradict can throw it far off."""
        is_piecewise = np.array(
            [form is not None and form.link.is_piecewise for form in self.forms]
        )
        if not is_piecewise.any():
            return self
        setup = self.models.setup
        between = setup.tasks[0].x.restore((setup.t + np.roll(setup.t, 1, axis=0)) / 2)
        mean, std = model.on_host().predict(np.asarray(between))
        strays = np.max(np.abs(mean - setup.values.mean(axis=0)) + std, axis=0)
        is_wild = is_piecewise & ~(strays < _WILD * np.ptp(setup.values, axis=0))
        if not is_wild.any():
            return self
        return self._replace(
            forms=[None if wild else f for f, wild in zip(self.forms, is_wild, strict=True)]
        )

    def _model(self, by_output: Sequence[Sequence[WeightedMembers]], is_calibrated: bool) -> Model:
        links = self.models.setup.links
        if any(self.forms):
            links = tuple(Identity() if form is None else form.link for form in self.forms)
        members = [process for processes in by_output for process in processes]
        return assemble(self.models.setup, self.leads, members, links, is_calibrated)


def _can_choose(models: CandidateModels) -> bool:
    """On a classical plan many forms fit exactly, and the runs cannot tell them apart."""
    count, outputs = models.setup.values.shape
    is_enough = count >= _LEAST_RUNS and outputs <= MOST_OUTPUTS
    return is_enough and not np.isfinite(models.coverage.hidden_degree)


def _plain(models: CandidateModels, leads: Sequence[Candidate], output: int) -> Process:
    return Process(models.of_output(output), leads[output])


def _is_likely(form: Form, plain: Process, is_margin: bool) -> bool:
    gain = form.evidence - plain.evidence
    if isinstance(form, Transformed):
        # A margin gives up nothing for a transform, which has paid for its own parameters.
        return gain > (0 if is_margin else _LEAST_EVIDENCE)
    return gain > _LEAST_EVIDENCE + _EVIDENCE_PER_RUN * len(plain.setup.t)


def _best_form(plain: Process, forms: Forms, seed: int) -> Form | None:
    setup = plain.setup
    if not np.ptp(setup.values):
        return None
    transformed = best_transform(plain, forms.are_margins, forms.are_warped)
    if forms.are_warped:
        return transformed
    rivals: list[Form | None] = [transformed]
    space = setup.tasks[0].space
    is_exact = not space.fits_noise and space.noise_variance is None
    if forms.structures and is_exact and setup.slopes is None and space.categories is None:
        rivals += [
            best_pieces(plain, forms.are_margins, as_generator(seed)),
            best_directions(plain),
        ]
    likely = [form for form in rivals if form and _is_likely(form, plain, forms.are_margins)]
    if not likely:
        return None
    candidates = plain.models.beside(plain.lead)
    to_beat = max(plain.log_densities(candidate).mean() for candidate in candidates)
    better = [
        form
        for form in likely
        if form.log_density > to_beat + _LEAST_GAINS[form.link.is_piecewise, forms.are_margins]
    ]
    if not forms.are_margins and transformed is not None and transformed in better:
        y = setup.values[:, 0]
        least = min(np.mean((y - plain.left_out(other).mean) ** 2) for other in candidates)
        if np.mean((y - transformed.left_out_means()) ** 2) > _MOST_SQUARED_ERROR * least:
            better.remove(transformed)
    return max(better, key=lambda form: form.evidence, default=None)
