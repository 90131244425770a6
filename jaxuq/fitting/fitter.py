"""The steps of every fit, whether `uq.fit` asks for it or a study does.

1. `Fitter.set_up` reads and standardises the runs (`options.py`).
2. `Fitter.fit` searches for each output's likeliest kernel and hyperparameters (`latent.py`), and
   then for a form that does better than that plain process (`forms/choice.py`). `Fitter.refit`
   reaches the same for more runs, by a warm start.
3. `Fitter.model` calibrates each latent process, if the method does so (`calibration.py`), and
   joins the posteriors into a `Model` (`assembly.py`).
"""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxuq.checks import (
    array_module,
    as_count,
    as_generator,
    is_concrete,
    require_choice,
    to_device,
)
from jaxuq.fitting import nuts
from jaxuq.fitting.assembly import assemble
from jaxuq.fitting.calibration import Comparison, calibrated_members
from jaxuq.fitting.candidates import CandidateModels
from jaxuq.fitting.forms.choice import Forms, choose_forms, continued_form, without_wild_pieces
from jaxuq.fitting.forms.form import Form, MembersOf
from jaxuq.fitting.latent import LatentFit, WeightedMembers
from jaxuq.fitting.options import set_up
from jaxuq.fitting.search import MAX_STARTS, starting_offsets
from jaxuq.fitting.setups import Setup
from jaxuq.fitting.warping import warped_inputs
from jaxuq.gp.kernels import Kernel, name_or_own
from jaxuq.gp.links import Identity, Link
from jaxuq.gp.own_kernels import (
    field_count,
    require_correlation,
    require_searchable,
    with_float_fields,
)
from jaxuq.gp.trends import TRENDS
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.samples import SAMPLE_POINTS, WeightedSample
from jaxuq.model.model import Model, require_model
from jaxuq.numerics.threads import lapack_threads_for

# The starts of a search where the likelihood may well have several optima.
WIDE_STARTS = 4
# Up to this many runs it often has, and a start costs little.
_FEW_RUNS = 64
# Of many runs, a part is searched first. It is a padded size, at which that takes about a second.
_PART = 400
# A part that is over this share of the runs would save too little.
_LARGEST_SHARE = 0.5
# Each input needs so many runs of the part for its length scale to be told.
_RUNS_PER_INPUT = 10


class Method(NamedTuple):
    """How a fit's candidates become a model.

    Attributes:
        members: the most posteriors that it holds for an output while it fits.
        combine: what it keeps of the candidates once they are compared; None if it has only one.
        samples: whether it draws the hyperparameters, instead of keeping their optimum.
    """

    members: int
    combine: Callable[[Comparison], WeightedMembers] | None = None
    samples: bool = False

    @property
    def is_calibrated(self) -> bool:
        """Whether it compares candidates, and widens them by their errors on runs left out."""
        return self.combine is not None


# A calibrated fit has up to six candidates, and two more members for what a classical plan hides.
METHODS = {
    "single": Method(1),
    "auto": Method(8, Comparison.best_alone),
    "ensemble": Method(8, Comparison.ensemble),
    "nuts": Method(nuts.MEMBERS, samples=True),
}


class Fit(NamedTuple):
    """What a search found: each output's plain process, and the form that replaces it, if any."""

    setup: Setup
    plain: list[LatentFit]
    forms: list[Form | None]

    def model_of(
        self, members: list[WeightedMembers], links: tuple[Link, ...] | None, is_calibrated: bool
    ) -> Model:
        """With the plain processes' optima, for a warm start."""
        setup = self.setup
        points = [process.likeliest.best.at.point for process in self.plain]
        optimum = array_module(points).stack(points)
        warped = warped_inputs(setup.tasks[0].space.warp, setup.inputs, setup.t.shape[1])
        return assemble(setup, members, links, is_calibrated, optimum, warped)


@dataclass(frozen=True)
class Fitter:
    """The choices of a fit that do not depend on its runs. It keeps no runs and no results."""

    method: Method
    inputs: Inputs | None
    kernel: str | Kernel | None
    trend: str | None
    forms: Forms
    takes_logarithm: bool
    seed: int

    @classmethod
    def read(
        cls,
        method: str,
        inputs: Inputs | None,
        kernel: str | Kernel | None,
        trend: str | None,
        transform: str | None,
        seed: int,
        may_choose_form: bool,
        are_margins: bool = False,
    ) -> "Fitter":
        """Check the options that `uq.fit` describes.

        Args:
            may_choose_form: whether the caller's other options leave the outputs' forms open.
            are_margins: whether the outputs must be able to cross zero.
        """
        require_choice(method, METHODS, "method")
        chosen = METHODS[method]
        kernel = None if kernel is None else name_or_own(kernel)
        if isinstance(kernel, Kernel):
            kernel = with_float_fields(kernel)
            require_correlation(kernel)
            require_searchable(kernel)
        if trend is not None:
            require_choice(trend, TRENDS, "trend")
        is_free = may_choose_form and chosen.is_calibrated and kernel is None and trend is None
        forms = Forms.read(transform, is_free, are_margins)
        takes_logarithm = transform == "log" and not are_margins
        return cls(chosen, inputs, kernel, trend, forms, takes_logarithm, seed)

    @property
    def set_up(self) -> Callable[..., Setup]:
        """`options.set_up`, with the arguments that follow from these choices filled in."""
        return partial(
            set_up,
            inputs=self.inputs,
            kernel=self.kernel,
            centred=self.trend != "zero",
            members=self.method.members,
            takes_logarithm=self.takes_logarithm,
        )

    def fit(
        self,
        setup: Setup,
        starts: int | None = None,
        warm_start: Model | None = None,
        tries_rough: bool = False,
    ) -> Fit:
        """Search for the hyperparameters from several starts, and then choose the forms.

        With `tries_rough`, Matérn 5/2 competes with the squared exponential from the outset.
        """
        if self.forms.structures and starts is None and warm_start is None and _is_large(setup):
            return self.refit(setup, self.fit(self._random_part(setup), starts=2))
        offsets = _read_starts(setup, starts, warm_start, self.seed)
        with _threads_for(setup):
            plain = [
                LatentFit(models, models.search(own, tries_rough))
                for models, own in zip(self._candidates(setup), offsets, strict=True)
            ]
            return Fit(setup, plain, choose_forms(plain, self.forms, self.seed))

    def refit(self, setup: Setup, earlier: Fit) -> Fit:
        """Go on from the `earlier` fit of fewer runs. It has one start, and seeks no new form."""
        with _threads_for(setup):
            plain = list(map(LatentFit.continued, earlier.plain, self._candidates(setup)))
            forms = [
                continued_form(form, process, self.forms)
                for form, process in zip(earlier.forms, plain, strict=True)
            ]
        return Fit(setup, plain, forms)

    def model(self, fit: Fit) -> Model:
        """The model at the optimal hyperparameters, calibrated if the method is."""
        if self.method.combine is None:
            return self.uncalibrated(fit)
        members_of = partial(calibrated_members, self.method.combine, self._sample, self.seed)
        return _assembled(fit, members_of, is_calibrated=True)

    def uncalibrated(self, fit: Fit) -> Model:
        """The likeliest posterior of each process, for which no other candidate is fitted."""
        return _assembled(fit, lambda process, _: ([process.output], np.ones(1)), False)

    def sampled(self, fit: Fit, priors: Any, draws: int) -> Model:
        """The mixture over draws of the hyperparameters, by NUTS, on the device."""
        with _threads_for(fit.setup):
            members, diagnostics = nuts.sample_outputs(fit.plain, priors, draws, self.seed)
            model = fit.model_of(members, fit.setup.links, is_calibrated=True)
        return replace(to_device(model), sampler=diagnostics)

    @cached_property
    def _sample(self) -> WeightedSample | None:
        """The points at which candidates are compared, if the inputs are known."""
        if self.inputs is None:
            return None
        return WeightedSample.over(self.inputs, SAMPLE_POINTS, as_generator(self.seed))

    def _candidates(self, setup: Setup) -> list[CandidateModels]:
        """Those of each output. They share what depends on the points alone."""
        shared = self.method.is_calibrated
        first = CandidateModels(setup.of_output(0), self.kernel, self.trend, shared)
        return [first, *(first.like(setup.of_output(k)) for k in range(1, len(setup.tasks)))]

    def _random_part(self, setup: Setup) -> Setup:
        rows = as_generator(self.seed).permutation(len(setup.t))[:_PART]
        noise = "fit" if setup.tasks[0].space.fits_noise else None
        with warnings.catch_warnings(action="ignore"):  # Any that hold of all the runs were given.
            return self.set_up(setup.x[rows], setup.values[rows], noise=noise)


def _assembled(fit: Fit, members_of: MembersOf, is_calibrated: bool) -> Model:
    """An output whose pieces turn out wild falls back on its plain process."""
    links = fit.setup.links
    if any(fit.forms):
        links = tuple(Identity() if form is None else form.link for form in fit.forms)
    members = []
    with _threads_for(fit.setup):
        for plain, form in zip(fit.plain, fit.forms, strict=True):
            members += [members_of(plain, None)] if form is None else form.members(members_of)
        model = fit.model_of(members, links, is_calibrated)
        forms = without_wild_pieces(fit.forms, fit.setup, model)
    if forms == fit.forms:
        return model
    return _assembled(fit._replace(forms=forms), members_of, is_calibrated)


def _threads_for(setup: Setup) -> AbstractContextManager[Any]:
    return lapack_threads_for(len(setup.tasks[0].runs.y))


def _is_large(setup: Setup) -> bool:
    """Only runs of one level, with no slopes and no noise of their own, are thinned."""
    count, dim = setup.t.shape
    is_plain = not setup.level.any() and setup.slopes is None and setup.noise_std is None
    return is_plain and _RUNS_PER_INPUT * dim <= _PART <= _LARGEST_SHARE * count


def _read_starts(setup: Setup, starts: int | None, warm: Model | None, seed: int) -> list[Any]:
    """Each output's starting points."""
    space = setup.tasks[0].space
    outputs = len(setup.tasks)
    if not space.free_count and (starts is not None or warm is not None):
        raise ValueError("Every hyperparameter is fixed, so starts and warm_start have no use.")
    earlier: Any = [None] * outputs
    if warm is not None:
        require_model(warm)
        earlier = np.asarray(warm.optimum) if is_concrete(warm) else warm.optimum
        earlier = space.with_field_slots(earlier)
        if earlier.shape != (outputs, space.free_count):
            raise ValueError("warm_start must have the same inputs, outputs and options.")
    if starts is None:
        # Few runs, noise, several levels and a kernel's fields all tend to give several optima.
        is_multimodal = len(setup.t) <= _FEW_RUNS or space.fits_noise or space.cokriging
        starts = WIDE_STARTS if is_multimodal or field_count(space.kernel) else 1
    count = as_count(starts, "starts", most=MAX_STARTS)
    return [starting_offsets(space.free_count, count, seed, point) for point in earlier]
