"""Differentiable Kriging surrogates for uncertainty quantification."""

from jaxuq import criteria, density, goals, kernels, problems, reliability
from jaxuq import pickles as _pickles  # noqa: F401  Importing it sets how our objects are pickled.
from jaxuq import plot as _plot  # noqa: F401  Importing it registers the pictures with `display`.
from jaxuq import report as _report  # noqa: F401  Importing it registers the HTML report.
from jaxuq.checks import JaxuqWarning, enable_x64
from jaxuq.design.pareto import pareto_front
from jaxuq.distributions.discrete import categorical, constant, discrete
from jaxuq.distributions.families import (
    beta,
    fisher_f,
    from_pdf,
    gamma,
    gumbel,
    inverse_gamma,
    lognormal,
    mixture,
    normal,
    scatter,
    student_t,
    triangular,
    truncated_normal,
    uniform,
    weibull,
)
from jaxuq.estimate import Estimate
from jaxuq.files.models import load, save
from jaxuq.fitting.fit import fit
from jaxuq.fitting.fit_field import fit_field
from jaxuq.fitting.given import log_likelihood
from jaxuq.gp.kernels import Kernel
from jaxuq.gp.output import Prediction
from jaxuq.inputs.designs import design_choice, design_variable
from jaxuq.inputs.joint import Inputs
from jaxuq.inputs.measurements import from_samples
from jaxuq.inputs.paths import sample_paths
from jaxuq.inputs.processes import gaussian_process
from jaxuq.inputs.ranges import fuzzy, grid, interval
from jaxuq.integrals.moments import OutputMoments
from jaxuq.model.field import FieldModel
from jaxuq.model.functional import LinearFunctional
from jaxuq.model.hyperparameters import Hyperparameters
from jaxuq.model.model import Model
from jaxuq.quantities.bounds import moment_bounds
from jaxuq.quantities.distribution import cdf_bounds, output_distribution, output_pdf
from jaxuq.quantities.failure_bounds import failure_bounds
from jaxuq.quantities.moment_functions import moment_intervals, moments
from jaxuq.quantities.shapley import shapley
from jaxuq.quantities.sobol import SobolIndices, sobol
from jaxuq.quantities.sobol_intervals import sobol_intervals
from jaxuq.quantities.tail_functions import (
    failure_intervals,
    failure_probability,
    quantile,
    quantile_intervals,
)
from jaxuq.report.maps import save_maps
from jaxuq.scoring.pools import Pool
from jaxuq.scoring.scoring import score
from jaxuq.scoring.selection import select
from jaxuq.simulators.command import Command
from jaxuq.simulators.simulator import Simulator
from jaxuq.study.record import Batch
from jaxuq.study.result import Result
from jaxuq.study.run import run
from jaxuq.study.study import Study

__version__ = "0.1.0"

# A curve is a field of one axis.
CurveModel = FieldModel

__all__ = [
    "Batch",
    "Command",
    "CurveModel",
    "Estimate",
    "FieldModel",
    "Hyperparameters",
    "Inputs",
    "JaxuqWarning",
    "Kernel",
    "LinearFunctional",
    "Model",
    "OutputMoments",
    "Pool",
    "Prediction",
    "Result",
    "Simulator",
    "SobolIndices",
    "Study",
    "beta",
    "categorical",
    "cdf_bounds",
    "constant",
    "criteria",
    "density",
    "design_choice",
    "design_variable",
    "discrete",
    "enable_x64",
    "failure_bounds",
    "failure_intervals",
    "failure_probability",
    "fisher_f",
    "fit",
    "fit_field",
    "from_pdf",
    "from_samples",
    "fuzzy",
    "gamma",
    "gaussian_process",
    "goals",
    "grid",
    "gumbel",
    "interval",
    "inverse_gamma",
    "kernels",
    "load",
    "log_likelihood",
    "lognormal",
    "mixture",
    "moment_bounds",
    "moment_intervals",
    "moments",
    "normal",
    "output_distribution",
    "output_pdf",
    "pareto_front",
    "problems",
    "quantile",
    "quantile_intervals",
    "reliability",
    "run",
    "sample_paths",
    "save",
    "save_maps",
    "scatter",
    "score",
    "select",
    "shapley",
    "sobol",
    "sobol_intervals",
    "student_t",
    "triangular",
    "truncated_normal",
    "uniform",
    "weibull",
]
