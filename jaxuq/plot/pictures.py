"""Every picture, by the name that `display.draw` is given."""

from collections.abc import Callable
from typing import Any

from jaxuq.plot import answers, models, results

# Callers name a picture and import none, so that matplotlib stays optional.
PICTURES: dict[str, Callable[..., Any]] = {
    "density": answers.draw_density,
    "distribution": answers.draw_distribution,
    "failure_curve": answers.draw_failure_curve,
    "front": answers.draw_front,
    "leave_one_out": models.draw_leave_one_out,
    "membership": answers.draw_membership,
    "result": results.draw,
    "shapley": answers.draw_shapley,
    "slice": models.draw_slice,
    "sobol": answers.draw_sobol,
}
