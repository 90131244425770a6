"""What a pickle keeps of a study: its settings and its record, and no model."""

from typing import Any

import numpy as np

from jaxuq.study.record import Checkpoint, Record


def given_data(record: Record, given: Checkpoint) -> tuple[Any, ...]:
    """The study's `data`, with NaN for the outputs of its failed runs."""
    first = record.until(given)
    failed = np.full((given.failures, max(first.y.shape[1], 1)), np.nan)
    y = np.vstack([first.y, failed]) if given.runs else failed
    return np.vstack([first.x, first.failed.x]), y, np.append(first.level, first.failed.fidelity)


def from_version_1(parts: dict[str, Any]) -> dict[str, Any]:
    """The stored form of a study whose pickle holds all of its parts as they were in memory."""
    fitter = vars(parts["_fitter"])
    forms = fitter["_forms"]
    transform = None
    if fitter["_takes_logarithm"] or forms.are_warped:
        transform = "log"
    elif forms.transforms:
        transform = "default" if forms.structures else "auto"
    options = {
        "budget": parts["_budget"].limit,
        "costs": parts["_budget"].costs,
        "fit_method": fitter["method"],
        "kernel": fitter["_kernel"],
        "trend": fitter["_trend"],
        "noise": fitter["_noise"],
        "seed": parts["_seed"],
        "min_runs": vars(parts["_reviewer"])["_min_runs"],
        "transform": transform,
        "gradient_noise": fitter["_gradient_noise"],
    }
    steps = vars(parts["_answers"])["_steps"]
    return {
        "goal": parts["goal"],
        "inputs": parts["inputs"],
        "options": options,
        "record": parts["_ledger"].record,
        "given": parts["_ledger"].given,
        "first_sizes": parts["_first_sizes"],
        "first_plans": vars(parts["_first"])["_plans"],
        "answers": steps,
    }
