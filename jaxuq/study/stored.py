"""What a pickle keeps of a study: its settings and its record, and no model."""

from typing import Any

import numpy as np

from jaxuq.study.record import Checkpoint, Record


def given_data(record: Record, given: Checkpoint) -> tuple[Any, ...]:
    """The study's `data`, with NaN for the outputs of its failed runs."""
    first = record.until(given)
    failed = np.full((given.failures, max(first.y.shape[1], 1)), np.nan)
    y = np.vstack([first.y, failed]) if given.runs else failed
    if record.cells is not None and given.runs:
        y = record.cells.shaped(y)
    return np.vstack([first.x, first.failed.x]), y, np.append(first.level, first.failed.fidelity)


def from_version_1(parts: dict[str, Any]) -> dict[str, Any]:
    """The stored form of a study whose pickle holds all of its parts as they were in memory.

    A part may be a `Retired`, so a named tuple is read by position, and any other part by `vars`.
    """
    fitter = vars(parts["_fitter"])
    budget = vars(parts["_budget"])
    ledger = vars(parts["_ledger"])
    has_transforms, has_structures, _, is_warped = fitter["_forms"][:4]
    transform = None
    if fitter["_takes_logarithm"] or is_warped:
        transform = "log"
    elif has_transforms:
        transform = "default" if has_structures else "auto"
    options = {
        "budget": budget["limit"],
        "costs": budget["costs"],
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
        "record": ledger["record"],
        "given": ledger["given"],
        "first_sizes": parts["_first_sizes"],
        "first_plans": vars(parts["_first"])["_plans"],
        "answers": steps,
    }
