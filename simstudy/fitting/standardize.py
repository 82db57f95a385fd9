"""A user's Gaussian model in the form that the kernels like: well scaled, and of a few sizes."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from simstudy.data.design import Design
from simstudy.data.matrix import qr_triangle
from simstudy.errors import SimstudyError
from simstudy.study import Interval

_EXACT_FIT = 1e-13  # residuals this small beside the response are rounding


def whitener(matrix: np.ndarray) -> np.ndarray:
    """W such that the columns of `matrix @ W` are orthogonal, with mean square one."""
    triangle = qr_triangle(matrix) / np.sqrt(len(matrix))
    triangle *= np.sign(np.diag(triangle))[:, None]
    return solve_triangular(triangle, np.eye(len(triangle)))


def padded_size(count: int) -> int:
    """A size at most a quarter above `count`, or 16, so that similar data share a compilation."""
    step = 2 ** max(count.bit_length() - 3, 4)
    return -(-max(count, 1) // step) * step


def pad(array: np.ndarray, size: int | None = None, value: Any = 0) -> Any:
    """Lengthen the first axis to `size`, by default its `padded_size`."""
    extra = (padded_size(len(array)) if size is None else size) - len(array)
    return np.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), constant_values=value)


def _root(design: Design, mean_weight: float) -> np.ndarray | float:
    return 1.0 if design.weights is None else np.sqrt(design.weights / mean_weight)


def _by_row(factors: np.ndarray | float, matrix: np.ndarray) -> np.ndarray:
    return factors[:, None] * matrix if isinstance(factors, np.ndarray) else matrix


class Standardized(NamedTuple):
    """The kernels see X W, and (y - offset - X b) / s for the ordinary least squares b.

    The model is the same, but its sums of squares no longer depend on units or origins. With
    weights, each row is multiplied by the root of its weight over the `mean_weight`, so that all
    have the residual variance of a row of that weight.
    """

    whitener: np.ndarray
    ols: np.ndarray
    scale: float
    mean_weight: float = 1.0

    @classmethod
    def of(cls, design: Design) -> "Standardized":
        rows, columns = design.X.shape
        if rows <= columns:
            raise SimstudyError(f"{rows} rows are too few for {columns} fixed effects.")
        mean_weight = 1.0 if design.weights is None else float(design.weights.mean())
        root = _root(design, mean_weight)
        x, y = _by_row(root, design.X), root * (design.y - design.offset)
        transform = whitener(x)
        ols = transform @ (y @ (x @ transform)) / rows
        scale = float(np.sqrt(np.mean((y - x @ ols) ** 2)))
        if scale <= _EXACT_FIT * np.abs(y).max():
            raise SimstudyError(
                f"The fixed effects fit '{design.formula.response}' exactly: no variance is left."
            )
        return cls(transform, ols, scale, mean_weight)

    def root(self, design: Design) -> np.ndarray | float:
        return _root(design, self.mean_weight)

    def weighted(self, design: Design, matrix: np.ndarray) -> np.ndarray:
        return _by_row(self.root(design), matrix)

    def x(self, design: Design) -> np.ndarray:
        return self.weighted(design, design.X @ self.whitener)

    def y(self, design: Design) -> np.ndarray:
        return (design.y - self.origin(design)) / self.unit(design)

    def unit(self, design: Design) -> np.ndarray | float:
        return self.scale / self.root(design)

    def origin(self, design: Design) -> np.ndarray:
        return design.offset + design.X @ self.ols

    def estimates(self, fit: Any, design: Design, method: str) -> dict[str, Any]:
        """A kernel's fit in the user's units, as arguments for `FormulaFit`."""
        transform = self.scale * self.whitener
        loglik = fit.loglik - np.log(np.broadcast_to(self.unit(design), design.y.shape)).sum()
        if method == "reml":
            loglik += np.log(np.diag(transform)).sum()
        return {
            "method": method,
            "coef": self.ols + transform @ fit.coef,
            "cov": transform @ fit.coef_cov @ transform.T,
            "loglik": loglik,
            "status": fit.status,
        }

    def columns(self, new: Design, interval: Interval) -> dict[str, np.ndarray]:
        """An interval for the rows of `new`, in the user's units."""
        origin, unit = self.origin(new), self.unit(new)
        limits = {"estimate": interval.estimate, "lower": interval.lower, "upper": interval.upper}
        columns = {name: origin + unit * values for name, values in limits.items()}
        if interval.se is not None:
            columns["se"] = unit * interval.se
        return columns | dict(interval.diagnostics or {})


def first_reason(reasons: dict[str, Any]) -> str:
    return next((reason for reason, applies in reasons.items() if applies), "")


def components(group: str, terms: Any, covariance: np.ndarray) -> list[dict[str, Any]]:
    """The rows of `variance_components` for one covariance matrix."""
    sd = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = covariance / np.outer(sd, sd)
    return [
        {"group": group, "term": term, "sd": sd[i], "corr": tuple(correlation[i, :i].tolist())}
        for i, term in enumerate(terms)
    ]
