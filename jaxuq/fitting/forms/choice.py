"""Chooses each output's form from its runs: plain, transformed, in pieces, or along directions.

A plain process has closed-form moments and is the best tried. So it stays unless another form is
far likelier, and also predicts the runs left out better than every plain candidate does.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuq.checks import as_generator, require_choice
from jaxuq.fitting.forms.directions import best_directions
from jaxuq.fitting.forms.form import Form
from jaxuq.fitting.forms.piecewise import best_pieces
from jaxuq.fitting.forms.transforms import Transformed, best_transform
from jaxuq.fitting.latent import LatentFit
from jaxuq.fitting.setups import Setup
from jaxuq.model.model import Model

# What `transform=` takes, beside None.
TRANSFORMS = ("default", "log", "auto")
# Each output is searched on its own, and has a term of its own in the compiled code.
MOST_OUTPUTS = 16
# With fewer runs than this, some transform fits them by chance.
_LEAST_RUNS = 8
# In nats: a form must be about fifty times as likely.
_LEAST_EVIDENCE = 4.0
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
# A density rewards getting the least values right, but moments rest on the greatest. So on runs
# left out, a transform's squared error may be at most this many times the plain process's.
_MOST_SQUARED_ERROR = 2.0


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


def _is_likely(form: Form, plain: LatentFit, is_margin: bool) -> bool:
    gain = form.evidence - plain.evidence
    if isinstance(form, Transformed):
        # A margin gives up nothing for a transform, which has paid for its own parameters.
        return gain > (0 if is_margin else _LEAST_EVIDENCE)
    return gain > _LEAST_EVIDENCE + _EVIDENCE_PER_RUN * len(plain.setup.t)


def _best_form(plain: LatentFit, allowed: Forms, seed: int) -> Form | None:
    setup = plain.setup
    if not np.ptp(setup.values):
        return None
    transformed = best_transform(plain, allowed.are_margins, allowed.are_warped)
    if allowed.are_warped:
        return transformed
    found: list[Form | None] = [transformed]
    space = setup.tasks[0].space
    is_exact = not space.fits_noise and space.noise_variance is None
    if allowed.structures and is_exact and setup.slopes is None and space.categories is None:
        found += [
            best_pieces(plain, allowed.are_margins, as_generator(seed)),
            best_directions(plain),
        ]
    likely = [form for form in found if form and _is_likely(form, plain, allowed.are_margins)]
    if not likely:
        return None
    candidates = plain.candidates
    to_beat = max(plain.log_densities(candidate).mean() for candidate in candidates)
    better = [
        form
        for form in likely
        if form.log_density > to_beat + _LEAST_GAINS[form.link.is_piecewise, allowed.are_margins]
    ]
    if not allowed.are_margins and transformed is not None and transformed in better:
        y = setup.values[:, 0]
        least = min(np.mean((y - plain.left_out(other).mean) ** 2) for other in candidates)
        if np.mean((y - transformed.left_out_means()) ** 2) > _MOST_SQUARED_ERROR * least:
            better.remove(transformed)
    return max(better, key=lambda form: form.evidence, default=None)
