"""Polynomials and splines: several columns from one covariate."""

from itertools import product

import numpy as np

from simstudy.data.expression import Node, Number
from simstudy.data.functions.arguments import Arguments
from simstudy.data.functions.statistics import quantiles
from simstudy.data.values import Value

_HIGHEST_DEGREE = 10


def _poly(call: Arguments) -> Value:
    """Orthonormal on the fitted data. With several covariates, all products up to the degree."""
    nodes = [call.match("x, ..., degree = 1, raw = FALSE")["x"]]
    for node in call.rest:
        if not isinstance(node, Number) and call.table.option(node).per_row:
            nodes.append(node)
        elif free := [name for name in ("degree", "raw") if name not in call]:
            call.given[free[0]] = node
        else:
            call.fail()
    degree, raw = call.whole("degree", 1, 1, _HIGHEST_DEGREE), call.flag("raw", False)
    if (degree + 1) ** len(nodes) > 100_000:
        call.fail("It has too many columns.")
    bases = [_powers(call, node, degree, raw=raw) for node in nodes]
    every = (powers[::-1] for powers in product(range(degree + 1), repeat=len(nodes)))
    chosen = [powers for powers in every if 0 < sum(powers) <= degree]
    columns = [
        np.prod([basis[:, k] for basis, k in zip(bases, powers, strict=True)], axis=0)
        for powers in chosen
    ]
    return Value(np.column_stack(columns), suffixes=tuple(".".join(map(str, x)) for x in chosen))


def _powers(call: Arguments, node: Node, degree: int, *, raw: bool) -> np.ndarray:
    """A column of ones, then one for each degree."""
    x = call.column(node)
    if raw:
        return x[:, None] ** np.arange(degree + 1)

    def basis() -> tuple[float, float, np.ndarray]:
        present = x[~np.isnan(x)]
        if len(np.unique(present)) <= degree:
            call.fail(f"It needs more than {degree} distinct values.")
        centre, spread = present.mean(), present.std(ddof=1)
        triangle = np.linalg.qr(np.vander((present - centre) / spread, degree + 1, True), "r")
        return centre, spread, np.linalg.inv(triangle) * np.sign(np.diag(triangle))

    centre, spread, transform = call.learn(f"basis of {node}", basis)
    columns = np.vander((x - centre) / spread, degree + 1, increasing=True) @ transform
    return np.column_stack([np.ones(len(x)), columns[:, 1:]])


def _knots(call: Arguments, x: np.ndarray, n_without: int) -> np.ndarray:
    """The boundary knots around the others. Without any others there are `n_without` columns."""
    x = x[~np.isnan(x)]
    if "Boundary.knots" in call:
        ends = np.sort(call.vector("Boundary.knots"))
    else:
        ends = np.array([x.min(initial=np.inf), x.max(initial=-np.inf)])
    if len(ends) != 2 or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        call.fail("It needs two distinct values, or two distinct Boundary.knots.")
    within = x[(x >= ends[0]) & (x <= ends[1])]
    if not len(within):
        call.fail("No value lies between the boundary knots.")
    if "knots" in call:
        inner = np.sort(call.vector("knots"))
    else:
        count = call.whole("df", n_without, 1) - n_without
        if count < 0:
            call.table.remark(f"{call.call} has {n_without} columns, the fewest that it can have.")
        inner = quantiles(within, np.linspace(0, 1, max(count, 0) + 2)[1:-1])
    if ((inner < ends[0]) | (inner > ends[1])).any():
        call.fail(f"The knots must lie between the boundary knots {ends[0]:g} and {ends[1]:g}.")
    return np.r_[ends[0], inner, ends[1]]


def _b_splines(x: np.ndarray, knots: np.ndarray, degree: int, derivative: int = 0) -> np.ndarray:
    """Beyond the boundary the last polynomial goes on. A knot on it gives a column of zeros."""
    from scipy.interpolate import BSpline

    inner = knots[(knots > knots[0]) & (knots < knots[-1])]
    full = np.r_[[knots[0]] * (degree + 1), inner, [knots[-1]] * (degree + 1)]
    basis = BSpline(full, np.eye(len(full) - degree - 1), degree)(x, nu=derivative)
    on_ends = (knots == knots[0]).sum() - 1, (knots == knots[-1]).sum() - 1
    return np.pad(basis, [(0, 0), on_ends])


def _bs(call: Arguments) -> Value:
    call.match(
        "x, df = NULL, knots = NULL, degree = 3, intercept = FALSE, Boundary.knots = range(x)"
    )
    x, degree = call.column(call["x"]), call.whole("degree", 3, 1, _HIGHEST_DEGREE)
    intercept = call.flag("intercept", False)
    knots = call.learn("knots", lambda: _knots(call, x, degree + intercept))
    if ((x < knots[0]) | (x > knots[-1])).any():
        call.table.remark(
            f"{call.call} is extended beyond its boundary knots {knots[0]:g} and {knots[-1]:g}, "
            "where a spline can be far off."
        )
    return Value.matrix(_b_splines(x, knots, degree)[:, 1 - intercept :])


def _ns(call: Arguments) -> Value:
    """Cubic B-splines, held to no curvature at the boundary knots and straight beyond them."""
    call.match("x, df = NULL, knots = NULL, intercept = FALSE, Boundary.knots = range(x)")
    x, intercept = call.column(call["x"]), call.flag("intercept", False)
    knots = call.learn("knots", lambda: _knots(call, x, 1 + intercept))
    inside, kept = np.clip(x, knots[0], knots[-1]), slice(1 - intercept, None)
    basis = _b_splines(inside, knots, 3) + (x - inside)[:, None] * _b_splines(inside, knots, 3, 1)
    curvature = _b_splines(knots[[0, -1]], knots, 3, 2)[:, kept] + 0.0  # -0.0 would flip a sign
    return Value.matrix(basis[:, kept] @ np.linalg.qr(curvature.T, "complete")[0][:, 2:])


FUNCTIONS = {"poly": _poly, "bs": _bs, "ns": _ns}
