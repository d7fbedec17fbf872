"""A scikit-learn estimator for minimax regression. It needs the `sklearn` extra."""

from typing import Any

import numpy as np

from ._errors import require
from ._fits.fit import fit

require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["ChebyshevRegressor"]


class ChebyshevRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression that minimises the largest absolute residual.

    Parameters:
        fit_intercept: Add a constant term.
        positive: Keep the coefficients from being negative.
        strict, backend: As in `chebgpu.fit`.

    Attributes:
        coef_, intercept_: As in LinearRegression.
        error_: The largest residual on the training data, for each target.
        support_: The samples that prove it optimal, padded with -1.
    """

    def __init__(
        self, *, fit_intercept: bool = True, positive: bool = False, strict: bool = False, backend: str = "auto"
    ) -> None:
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.strict = strict
        self.backend = backend

    def fit(self, X: Any, y: Any, weights: Any = None) -> "ChebyshevRegressor":
        """`weights` multiply the residuals. That is not repeating samples, so they are not called sample_weight."""
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        features = X.shape[1]
        V = np.column_stack([X, np.ones(len(X))]) if self.fit_intercept else X
        bounds = (np.where(np.arange(V.shape[1]) < features, 0, -np.inf), None) if self.positive else None
        result = fit(V, y.T, weights=weights, bounds=bounds, strict=self.strict, backend=self.backend)
        self.coef_ = result.x[..., :features]
        self.intercept_ = result.x[..., features:].sum(axis=-1)
        self.error_, self.support_ = result.error, result.support
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_.T + self.intercept_
