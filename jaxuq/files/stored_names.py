"""The names that files use for our classes and their fields. See docs/formats.md.

The names on the left are part of the formats and never change. Those in the code may.
"""

from typing import NamedTuple

from jaxuq.gp.kernels import AnyKernel, Matern, SquaredExponential
from jaxuq.gp.levels import Levels, OneLevel
from jaxuq.gp.links import Asinh, Identity, Logarithm
from jaxuq.gp.metric import Categories, Metric, Warp
from jaxuq.gp.output import Output, Scaling
from jaxuq.gp.pieces import Extreme, Switch
from jaxuq.gp.posterior import Posterior, Runs
from jaxuq.gp.trends import Trend
from jaxuq.inputs.designs import DesignVariable
from jaxuq.inputs.pboxes import PBox
from jaxuq.inputs.processes import Process
from jaxuq.inputs.ranges import Fuzzy, Grid, Interval
from jaxuq.model.field import FieldModel
from jaxuq.model.mixture import Mixture
from jaxuq.model.model import Diagnostics, Model
from jaxuq.model.run_count import RunCount


class Stored(NamedTuple):
    """A class, and for each stored name of a field, the attribute that holds it."""

    kind: type
    fields: dict[str, str]


def _stored(kind: type, same: str = "", **renamed: str) -> Stored:
    """List a class's fields: those in `same` keep their names, the rest are stored=attribute."""
    return Stored(kind, {name: name for name in same.split()} | renamed)


# The only types that a model file can name. A new one, or a new field, needs a new version.
MODEL_TYPES = {
    "Model": _stored(
        Model,
        "optimum sampler count names warped panels labels is_calibrated output_names",
        stack="mixture",
    ),
    "RunCount": _stored(RunCount, "value"),
    "CurveModel": _stored(
        FieldModel,
        "modes centre basis guide rest_weights rest_ratio rest_basis cell_weights shape",
    ),
    "Stack": _stored(Mixture, "outputs links", shares="weights"),
    "Output": _stored(Output, "posterior x y level_y"),
    "Scaling": _stored(Scaling, "centre scale"),
    "Diagnostics": _stored(Diagnostics, "r_hat divergences"),
    "Posterior": _stored(
        Posterior,
        "kernel metric trend runs jitter noise variance weights levels widening",
        whitener="inverse_cholesky",
        trend_whitener="trend_factor",
    ),
    "Runs": _stored(Runs, "t y real level slope run"),
    "Trend": _stored(Trend, "powers recurrence active level"),
    "Metric": _stored(Metric, "length warp directions categories"),
    "Categories": _stored(Categories, "active positions is_seen"),
    "Warp": _stored(Warp, "active origin softness"),
    "OneLevel": _stored(OneLevel),
    "Levels": _stored(
        Levels,
        "weight target",
        carried="correlation",
        fresh="innovation",
        stretch="length_ratio",
    ),
    "SquaredExponential": _stored(SquaredExponential),
    "Matern": _stored(Matern, "rate coefficients"),
    "AnyKernel": _stored(AnyKernel, "rate square_term"),
    "Identity": _stored(Identity),
    "Logarithm": _stored(Logarithm, "sign"),
    "Asinh": _stored(Asinh, "origin softness"),
    "Extreme": _stored(Extreme, "pieces sign"),
    "Switch": _stored(Switch, "low high"),
}

# The kinds of input in a journal's header.
INPUT_KINDS = {
    "Random": type(None),
    "Interval": Interval,
    "Fuzzy": Fuzzy,
    "PBox": PBox,
    "Grid": Grid,
    "Process": Process,
    "DesignVariable": DesignVariable,
}
