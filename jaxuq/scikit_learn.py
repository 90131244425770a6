"""`uq.fit` as a scikit-learn regressor. This module needs the extra `jaxuq[sklearn]`."""

from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxuq.checks import import_extra
from jaxuq.fitting.fit import fit
from jaxuq.labelled import by_row
from jaxuq.tracing import host_only

if not TYPE_CHECKING:
    import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxuq.gp.kernels import Kernel

__all__ = ["KrigingRegressor"]


class KrigingRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Kriging for pipelines, cross-validation and grid searches.

    It takes and gives NumPy arrays, so it switches to float64 by itself while it works. After
    `fit`, `model_` is the `uq.Model`.

    Args:
        method, kernel, trend, seed: as in `uq.fit`.
        noise: as in `uq.fit`, but fitted by default. Pass None for exact data.

    Example:
        >>> from jaxuq.scikit_learn import KrigingRegressor
        >>> x = np.random.default_rng(0).uniform(size=(20, 2))
        >>> regressor = KrigingRegressor(noise=None).fit(x, np.sin(x[:, 0]) + x[:, 1])
        >>> print(regressor.predict([[0.5, 0.5]]).round(2))  # sin 0.5 + 0.5
        [0.98]
    """

    def __init__(
        self,
        *,
        method: str = "single",
        kernel: str | Kernel | None = None,
        trend: str | None = None,
        noise: float | Literal["fit"] | None = "fit",
        seed: int = 0,
    ) -> None:
        self.method = method
        self.kernel = kernel
        self.trend = trend
        self.noise = noise
        self.seed = seed

    @host_only(instead="uq.fit and its model")
    def fit(self, X: ArrayLike, y: ArrayLike) -> "KrigingRegressor":
        """Fit to the rows of `X`. `y` is `(n,)`, or `(n, k)` for k outputs."""
        if hasattr(y, "iloc"):
            _, y = by_row(np.shape(y)[0], X=X, y=y)
        x, values = validate_data(
            self, _with_plain_names(X), y, dtype=np.float64, multi_output=True, y_numeric=True
        )
        with jax.enable_x64(True):
            # On the host, so that unpickling in a float32 process loses no digits.
            self.model_ = jax.device_get(fit(x, values, **self.get_params()))
        self._output_shape = values.shape[1:]
        return self

    @host_only(instead="uq.fit and its model")
    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The noise-free mean at each row of `X`, and with `return_std` its std too."""
        check_is_fitted(self)
        x: Float[np.ndarray, "m d"] = validate_data(
            self, _with_plain_names(X), dtype=np.float64, reset=False
        )
        with jax.enable_x64(True):
            prediction = self.model_.predict(x)
            shape = len(x), *self._output_shape
            mean = np.array(prediction.mean).reshape(shape)
            std = np.array(prediction.std).reshape(shape)
        return (mean, std) if return_std else mean


def _with_plain_names(table: Any) -> Any:
    """Make a frame's column names plain `str`, the only type that scikit-learn checks."""
    is_frame = hasattr(table, "iloc") and table.ndim == 2
    if is_frame and all(isinstance(name, str) for name in table.columns):
        return table.set_axis([str(name) for name in table.columns], axis=1)
    return table
