"""Keeps importable the names that pickles of version 1 hold. See docs/formats.md.

Those pickles named our classes and functions by their modules, private ones included. A name that
has since gone is put back when the package is imported: as today's class if that is a stored type,
and else as a `Retired`, from which `study/stored.py` reads what it needs.

A few names are in neither table, because pickles of every version need the real thing: the classes
of distributions, `History`, and the defaults of goals. tests/test_pickles.py lists them.
"""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

# By module, the classes that are stored types today. These tables never change.
_STORED = {
    "challenges.challenger": "Challenge",
    "estimate": "Estimate",
    "goals.density": "Density DensityEstimates",
    "goals.envelope": "Envelope EnvelopeEstimates",
    "goals.failure": "FailureEstimates FailureProbability",
    "goals.goal": "Step",
    "goals.lifetime": "Lifetime LifetimeEstimates",
    "goals.minimum": "Minimum MinimumEstimates",
    "goals.moment_bounds": "BoundEstimates MomentBounds",
    "goals.moments": "Moments",
    "goals.quality_loss": "LossEstimates QualityLoss",
    "goals.quantile": "Quantile QuantileEstimates",
    "goals.robust_design": "DesignEstimates RobustDesign",
    "gp.kernels": "AnyKernel Matern SquaredExponential",
    "gp.levels": "Levels OneLevel",
    "gp.links": "Asinh Identity Logarithm",
    "gp.metric": "Categories Metric Warp",
    "gp.output": "Output Scaling",
    "gp.pieces": "Extreme Switch",
    "gp.posterior": "Posterior Runs",
    "gp.trends": "Trend",
    "inputs.designs": "DesignVariable",
    "inputs.joint": "Inputs",
    "inputs.processes": "Process",
    "inputs.ranges": "Fuzzy Grid Interval",
    "integrals.intervals": "MomentEstimates",
    "model.curves": "CurveModel",
    "model.mixture": "Mixture",
    "model.model": "Diagnostics Model",
    "study.record": "Checkpoint Record",
    "study.result": "Batch Failure Result",
    "study.study": "Study",
}
# Those whose stored name is not the one that their class had.
_STORED_AS = {"Mixture": "Stack"}
# The rest: a study's working parts, which it builds anew when it is opened.
_WORKING_PARTS = {
    "analysis.extremes": "Cuts",
    "challenges.around_tails": "TailChallenger",
    "challenges.around_worst_case": "WorstCaseChallenger",
    "challenges.challenger": "Challenger",
    "challenges.failure_modes": "ModeChallenger",
    "fitting.candidates": "CandidateModels _Recipe",
    "fitting.cokriging": "LevelHyperparameters",
    "fitting.ensemble": "Candidate",
    "fitting.forms.choice": "Fitted Forms",
    "fitting.forms.directions": "Ridge",
    "fitting.forms.partition": "Partition",
    "fitting.forms.piecewise": "Piecewise",
    "fitting.forms.process": "Process",
    "fitting.forms.sites": "Sites",
    "fitting.forms.transforms": "Transformed",
    "fitting.gradients": "Slopes",
    "fitting.hyperparameters": "HyperparameterSpace",
    "fitting.options": "Setup",
    "fitting.search": "SearchResult Task",
    "fitting.trends.sparse": "Selection",
    "goals.density": "_Context",
    "goals.failure": "_Context",
    "goals.moment_bounds": "_Context _at_bounds",
    "goals.moments": "_Context",
    "goals.paths": "Context",
    "goals.quality_loss": "_draw_rivals",
    "goals.quantile": "_Context",
    "goals.robust_design": "_LimitState",
    "inputs.box": "Box",
    "inputs.paths": "Layout",
    "inputs.samples": "WeightedSample",
    "integrals.critical": "FirstFailure WorstLoss",
    "learning.ak_mcs": "PoolSearch",
    "learning.boundary": "EFF U",
    "learning.candidates": "Candidates",
    "model.coverage": "Coverage",
    "model.curves": "Reduction",
    "model.normal_space": "InNormalSpace",
    "numerics.minimise": "LocalMinimum",
    "study.answers": "Answers",
    "study.budget": "Budget",
    "study.first_design": "FirstDesign",
    "study.fitter": "Fitter _Fit",
    "study.ledger": "Ledger",
    "study.normal_space": "NormalSpaceFitter",
    "study.proposals": "Proposer",
    "study.review": "Review Reviewer",
}
# The methods of a `Study` that its parts held. A pickle asks the study for each of them by name.
_STUDY_METHODS = "_check _estimate _fit _is_surprise _modelled"


class Retired(tuple[Any, ...]):
    """Holds the fields of a class that is gone: a named tuple's by position, and others by name.

    The class itself stands in for a function, since a `functools.partial` only needs a callable.
    """

    def __new__(cls, *fields: Any) -> "Retired":
        return super().__new__(cls, fields)


def restore_names(stored_types: Mapping[str, type]) -> None:
    """Put back each name that is gone. `stored_types` are today's classes, by stored name."""
    for path, names in _STORED.items():
        for name in names.split():
            vars(_module(path)).setdefault(name, stored_types[_STORED_AS.get(name, name)])
    for path, names in _WORKING_PARTS.items():
        for name in names.split():
            vars(_module(path)).setdefault(name, Retired)
    for name in _STUDY_METHODS.split():
        setattr(stored_types["Study"], name, Retired)


def _module(path: str) -> ModuleType:
    """The package has imported all of these that still exist. The others are left empty."""
    name = f"jaxuq.{path}"
    return sys.modules.setdefault(name, ModuleType(name))
