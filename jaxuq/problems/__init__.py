"""Benchmark problems with reference values. Each function here returns a `Problem`."""

# The files go by the question asked: moments.py, bounds.py, failure.py, lifetime.py, over_time.py,
# quality.py, histories.py, design.py and reliability_design.py. The larger simulators have their
# own: frame.py, opensees.py and lunar.py. problem.py and structures.py hold what they share.

from jaxuq.problems.bounds import hybrid_math, roof_truss
from jaxuq.problems.design import branin, hartmann6, stepped_beam, two_bar_truss, two_basins
from jaxuq.problems.failure import four_branch, rare_oscillator, rastrigin
from jaxuq.problems.frame import ten_storey_frame
from jaxuq.problems.histories import sdof_free_vibration, shear_building
from jaxuq.problems.lifetime import (
    corroded_beam_lifetime,
    damped_cosine_lifetime,
    dome_truss_lifetime,
)
from jaxuq.problems.lunar import levitation_height, lunar_sheath
from jaxuq.problems.moments import borehole, composite_beam, ishigami, nonlinear_oscillator
from jaxuq.problems.opensees import concrete_frame, spatial_frame
from jaxuq.problems.over_time import (
    cosine_process,
    dome_truss_reliability,
    nonstationary_process,
    slider_crank,
    space_time_math,
    space_time_slider,
)
from jaxuq.problems.problem import Problem
from jaxuq.problems.quality import (
    robustness_accelerator,
    robustness_cantilever,
    robustness_math,
    robustness_slider,
)
from jaxuq.problems.reliability_design import (
    bracket,
    corroded_beam_design,
    slider_design,
    tubular_column,
    youn_choi,
)

__all__ = [
    "Problem",
    "borehole",
    "bracket",
    "branin",
    "composite_beam",
    "concrete_frame",
    "corroded_beam_design",
    "corroded_beam_lifetime",
    "cosine_process",
    "damped_cosine_lifetime",
    "dome_truss_lifetime",
    "dome_truss_reliability",
    "four_branch",
    "hartmann6",
    "hybrid_math",
    "ishigami",
    "levitation_height",
    "lunar_sheath",
    "nonlinear_oscillator",
    "nonstationary_process",
    "rare_oscillator",
    "rastrigin",
    "robustness_accelerator",
    "robustness_cantilever",
    "robustness_math",
    "robustness_slider",
    "roof_truss",
    "sdof_free_vibration",
    "shear_building",
    "slider_crank",
    "slider_design",
    "space_time_math",
    "space_time_slider",
    "spatial_frame",
    "stepped_beam",
    "ten_storey_frame",
    "tubular_column",
    "two_bar_truss",
    "two_basins",
    "youn_choi",
]
