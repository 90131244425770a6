"""Keeps importable the names that pickles of version 1 hold. See docs/formats.md.

Those pickles named our classes by their modules, private ones included. A name that has since gone
is put back when the package is imported: as today's class if that is stored under the same name,
and else as a `Retired`, from which `study/stored.py` reads what it needs.
"""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

# By module, every name of ours that such a pickle can hold. This table never changes.
_NAMES = {
    "analysis.extremes": "Cuts",
    "challenges.challenger": "Challenge Challenger",
    "challenges.failure_modes": "ModeChallenger",
    "estimate": "Estimate",
    "fitting.candidates": "CandidateModels _Recipe",
    "fitting.cokriging": "LevelHyperparameters",
    "fitting.ensemble": "Candidate",
    "fitting.forms.choice": "Fitted Forms",
    "fitting.forms.partition": "Partition",
    "fitting.forms.piecewise": "Piecewise",
    "fitting.forms.process": "Process",
    "fitting.gradients": "Slopes",
    "fitting.hyperparameters": "HyperparameterSpace",
    "fitting.options": "Setup",
    "fitting.search": "SearchResult Task",
    "fitting.trends.sparse": "Selection",
    "goals.failure": "FailureEstimates FailureProbability _Context",
    "goals.goal": "Step",
    "goals.minimum": "Minimum MinimumEstimates",
    "goals.moment_bounds": "BoundEstimates MomentBounds _Context _at_bounds",
    "goals.moments": "Moments _Context",
    "gp.kernels": "AnyKernel SquaredExponential",
    "gp.levels": "Levels OneLevel",
    "gp.metric": "Metric Warp",
    "gp.output": "Output Scaling",
    "gp.pieces": "Extreme",
    "gp.posterior": "Posterior Runs",
    "gp.trends": "Trend",
    "inputs.box": "Box",
    "inputs.joint": "Inputs",
    "inputs.ranges": "Interval",
    "inputs.samples": "WeightedSample",
    "integrals.intervals": "MomentEstimates",
    "model.coverage": "Coverage",
    "model.mixture": "Mixture",
    "model.model": "Model",
    "numerics.minimise": "LocalMinimum",
    "study.answers": "Answers",
    "study.budget": "Budget",
    "study.first_design": "FirstDesign",
    "study.fitter": "Fitter _Fit",
    "study.history": "History",
    "study.ledger": "Ledger",
    "study.proposals": "Proposer",
    "study.record": "Checkpoint Record",
    "study.result": "Batch Failure Result",
    "study.review": "Review Reviewer",
    "study.study": "Study",
}


# The methods of a `Study` that its parts held. A pickle asks the study for each of them by name.
_STUDY_METHODS = "_check _estimate _fit _is_surprise _modelled"


class Retired(tuple[Any, ...]):
    """Holds the fields of a class that is gone: a named tuple's by position, and others by name."""

    def __new__(cls, *fields: Any) -> "Retired":
        return super().__new__(cls, fields)


def restore_names(successors: Mapping[str, type]) -> None:
    """`successors` are today's classes, by the names that they had."""
    for path, names in _NAMES.items():
        module = _module(f"jaxuq.{path}")
        for name in names.split():
            vars(module).setdefault(name, successors.get(name, Retired))
    for name in _STUDY_METHODS.split():
        setattr(successors["Study"], name, Retired)


def _module(name: str) -> ModuleType:
    """The package has imported all of these that still exist. The others are left empty."""
    return sys.modules.setdefault(name, ModuleType(name))
