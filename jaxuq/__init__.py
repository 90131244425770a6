"""Differentiable Kriging surrogates for uncertainty quantification."""

from jaxuq import criteria, goals, problems
from jaxuq.checks import JaxuqWarning, enable_x64
from jaxuq.estimate import Estimate
from jaxuq.inputs.families import (
    beta,
    fisher_f,
    from_pdf,
    gamma,
    gumbel,
    inverse_gamma,
    lognormal,
    mixture,
    normal,
    student_t,
    triangular,
    truncated_normal,
    uniform,
    weibull,
)
from jaxuq.inputs.joint import Inputs
from jaxuq.integrals.intervals import moment_intervals, sobol_intervals
from jaxuq.integrals.moments import OutputMoments, moments
from jaxuq.integrals.sobol import SobolIndices, sobol
from jaxuq.learning.pools import Pool
from jaxuq.learning.scoring import score
from jaxuq.learning.selection import select
from jaxuq.study.result import Batch, Result
from jaxuq.study.run import run
from jaxuq.study.study import Study
from jaxuq.surrogate.fitting import fit
from jaxuq.surrogate.model import Model
from jaxuq.surrogate.output import Prediction

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Estimate",
    "Inputs",
    "JaxuqWarning",
    "Model",
    "OutputMoments",
    "Pool",
    "Prediction",
    "Result",
    "SobolIndices",
    "Study",
    "beta",
    "criteria",
    "enable_x64",
    "fisher_f",
    "fit",
    "from_pdf",
    "gamma",
    "goals",
    "gumbel",
    "inverse_gamma",
    "lognormal",
    "mixture",
    "moment_intervals",
    "moments",
    "normal",
    "problems",
    "run",
    "score",
    "select",
    "sobol",
    "sobol_intervals",
    "student_t",
    "triangular",
    "truncated_normal",
    "uniform",
    "weibull",
]
