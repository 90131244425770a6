"""A calibrated fit of many runs does its wide search on a part of them."""

import warnings
from typing import Any

from jaxuq.checks import as_generator
from jaxuq.fitting.candidates import CandidateModels
from jaxuq.fitting.forms.choice import Fitted, Forms
from jaxuq.fitting.options import Setup, set_up
from jaxuq.fitting.search import starting_offsets

# The runs in that part: one of the padded sizes, at which a search takes a second or so.
_PART = 400
# A part that is over this share of the runs would save too little.
_LARGEST_SHARE = 0.5
# Each input needs so many runs of the part for its length scale to be told.
_RUNS_PER_INPUT = 10


def is_large(setup: Setup) -> bool:
    """Only runs of one level, with no slopes and no noise of their own, are thinned."""
    count, dim = setup.t.shape
    is_plain = not setup.level.any() and setup.slopes is None and setup.noise_std is None
    return is_plain and _RUNS_PER_INPUT * dim <= _PART <= _LARGEST_SHARE * count


def from_part(models: CandidateModels, forms: Forms, seed: int) -> Fitted:
    """Choose the forms on a random part, and go on to all the runs from where that ended."""
    setup = models.setup
    task = setup.tasks[0]
    rows = as_generator(seed).permutation(len(setup.t))[:_PART]
    noise: Any = "fit" if task.space.fits_noise else None
    with warnings.catch_warnings(action="ignore"):  # Any that hold of all the runs were given.
        part = set_up(task.x.restore(setup.t[rows]), setup.values[rows], setup.inputs, noise=noise)
    of_part = models.like(part)
    outputs = len(part.tasks)
    starts = starting_offsets(part.tasks[0].space.free_count, 2, seed, None)
    leads = of_part.leads([starts] * outputs)
    return Fitted.choose(of_part, leads, forms, seed).continued(models, forms)
