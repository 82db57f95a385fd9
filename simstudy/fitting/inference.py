"""`confint`, `contrast` and `anova`: tests of a fit's coefficients, with their labels.

Every fit has `wald` and `between_within`. A fit that offers more names them in `tests`, and its
`_refittable` gives what the steps of `methods/coefficients.py` need.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.fitting.nesting import require_nested
from simstudy.intervals import hypotheses
from simstudy.intervals.between_within import between_within_df
from simstudy.intervals.hypotheses import JointTest, Tests
from simstudy.study import Status

_JOINT = ("satterthwaite", "kenward_roger", "between_within", "wald")


class Refittable(NamedTuple):
    """A block of one data set, and its fit. The user's coefficients are origin + transform coef."""

    block: Any
    fit: Any
    transform: np.ndarray
    origin: np.ndarray


class _Tested(NamedTuple):
    contrasts: Any


def weights_of(fit: Any, contrasts: Any) -> pd.DataFrame:
    """A row a contrast, from {coefficient: weight}, or from several of those by label."""
    if isinstance(contrasts, pd.DataFrame):
        rows = [(label, row.dropna().to_dict()) for label, row in contrasts.iterrows()]
    elif isinstance(contrasts, Mapping | pd.Series):
        given = dict(contrasts)
        several = all(isinstance(value, Mapping) for value in given.values())
        rows = list(given.items()) if several else [(None, given)]
    else:
        rows = []
    if not rows:
        raise SimstudyError("A contrast gives coefficients their weights, as in {'a': 1, 'b': -1}.")
    names, problems = list(fit.coef.index), []
    for _, weights in rows:
        problems += [unknown("coefficient", name, names) for name in weights if name not in names]
        odd = [x for x in weights.values() if not (isinstance(x, Real) and np.isfinite(float(x)))]
        problems += [f"A contrast's weights are finite numbers, not {value!r}." for value in odd]
        if not (odd or any(weights.values())):
            problems.append("A contrast needs a weight that is not 0.")
    raise_problems(problems)
    return pd.DataFrame(
        [[float(weights.get(name, 0)) for name in names] for _, weights in rows],
        index=[_written_out(weights) if label is None else label for label, weights in rows],
        columns=names,
    )


def _written_out(weights: Mapping[str, float]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g}*' * (abs(weight) != 1)}{name}"
        for name, weight in weights.items()
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")


def _require_converged(fit: Any) -> None:
    if fit.status not in ("ok", "boundary"):
        raise SimstudyError(f"'{fit.formula}' did not converge, so it has no tests. {fit.message}")


def _chosen(fit: Any, method: str | None, offered: tuple[str, ...]) -> str:
    if method is not None and method not in offered:
        raise SimstudyError(unknown("test for this fit", method, offered))
    _require_converged(fit)
    return method or offered[0]


def _residual_df(fit: Any, matrix: np.ndarray, method: str) -> np.ndarray | None:
    """Those that need no more than the design. With no groups, every t test has the same."""
    design = fit.design
    if method == "wald":
        return np.full(len(matrix), np.inf)
    if method != "between_within" and (design.groups or method not in _JOINT):
        return None
    codes = [group.codes[None] for group in design.groups.values()]
    return between_within_df(matrix[None], design.X[None], design.trials[None] > 0, codes)[0]


def tests_table(
    fit: Any, weights: pd.DataFrame, method: str | None, level: float, seed: int, bootstrap: int
) -> pd.DataFrame:
    method, matrix = _chosen(fit, method, fit.tests), weights.to_numpy()
    if method == "recommended":
        from simstudy.fitting.batched.one import tests_by

        tests = tests_by(fit, matrix, method, seed, level)
    elif (df := _residual_df(fit, matrix, method)) is not None:
        se = np.sqrt(hypotheses.variances(matrix, fit.cov.to_numpy()))
        tests = hypotheses.t_tests(matrix @ fit.coef.to_numpy(), se, df, level)
    else:
        tests = _by_steps(fit, matrix, method, seed, level=level, bootstrap=bootstrap)
    table = pd.DataFrame(tests._asdict(), index=weights.index)
    table.attrs = {"method": method, "level": level}
    return table


def _by_steps(fit: Any, matrix: np.ndarray, method: str, seed: int, **settings: Any) -> Tests:
    # Imported here since it loads JAX, which a fit with no random term does without.
    from simstudy.methods.block_steps import BlockSteps
    from simstudy.methods.coefficients import Contrasts, coefficient_methods
    from simstudy.methods.registry import ModelMethods

    level = settings["level"]
    fewest = int(np.ceil(level / (1 - level) - 1e-9))
    if method == "parametric_bootstrap" and settings["bootstrap"] < fewest:
        raise SimstudyError(f"At level {level:g}, bootstrap must be {fewest} or more.")
    block, found, transform, origin = fit._refittable()
    labels = tuple(map(str, range(len(matrix))))
    data = _Tested(Contrasts((matrix @ transform)[None], (matrix @ origin)[None], labels))
    settings |= {"block": block, "fit": found, "reml": fit.method == "reml"}
    methods = ModelMethods(list(coefficient_methods(1, 0).values()))
    answers = BlockSteps(methods, data, settings, seed).answer(method).values()
    if any(answer.status[0] > Status.BOUNDARY for answer in answers):
        raise SimstudyError(f"'{method}' needs the model refitted, and that did not converge.")
    rows = [{"df": [np.nan], **x._asdict(), **(x.diagnostics or {})} for x in answers]
    return Tests(*(np.concatenate([row[name] for row in rows]) for name in Tests._fields))


def _hypotheses(fit: Any) -> dict[str, np.ndarray]:
    """Type II: each term's coefficients as they would be without the terms that contain it."""
    terms, covariance, found = fit.design.column_terms, fit.cov.to_numpy(), {}
    for term in dict.fromkeys(filter(None, terms)):
        own = np.array([other == term for other in terms])
        above = np.array([set(term) < set(other) for other in terms])
        matrix = np.eye(len(terms))[own]
        within, across = covariance[np.ix_(above, above)], covariance[np.ix_(above, own)]
        matrix[:, above] = -np.linalg.solve(within, across).T
        found[":".join(map(str, term))] = matrix
    return found


def terms_table(fit: Any, method: str | None) -> pd.DataFrame:
    method = _chosen(fit, method, tuple(name for name in fit.tests if name in _JOINT))
    matrices, coef, covariance = _hypotheses(fit), fit.coef.to_numpy(), fit.cov.to_numpy()
    tests: list[JointTest] = []
    if _residual_df(fit, np.eye(len(coef)), method) is not None:
        for matrix in matrices.values():
            df: Any = _residual_df(fit, matrix, method)
            tests.append(hypotheses.wald_f(matrix @ coef, matrix @ covariance @ matrix.T, df.min()))
    elif matrices:
        tests = _small_sample_tests(fit, list(matrices.values()), method)
    table = pd.DataFrame(
        [(*test, test.p_value) for test in tests],
        index=pd.Index(list(matrices), name="term"),
        columns=[*JointTest._fields, "p_value"],
    )
    table.attrs = {"method": method}
    return table


def _small_sample_tests(fit: Any, matrices: list[np.ndarray], method: str) -> list[JointTest]:
    block, found, transform, origin = fit._refittable()
    if method == "satterthwaite":
        test: Any = hypotheses.satterthwaite_f
        parts = [found.coef_cov, block.coef_cov_slopes(found)]
    else:
        found = found if fit.method == "reml" else block.fit(True)
        if found.status[0] > Status.BOUNDARY:
            raise SimstudyError(f"'{method}' needs the model refitted, and that did not converge.")
        test, parts = hypotheses.kenward_roger_f, [found.coef_cov, *block.kenward_roger(found)]
    coef = origin + transform @ found.coef[0]
    return [
        test(
            matrix @ coef,
            *(matrix @ transform @ part[0] @ (matrix @ transform).T for part in parts),
        )
        for matrix in matrices
    ]


def comparison_table(fit: Any, other: Any) -> pd.DataFrame:
    """The likelihood-ratio test, with the smaller model first."""
    if not hasattr(other, "design"):
        raise SimstudyError(
            f"anova compares with another fit of simstudy.fit, not {other!r:.40}. "
            "Name a test as method=."
        )
    for each in (fit, other):
        _require_converged(each)
    fits = sorted((other._by_ml(), fit._by_ml()), key=lambda each: each.n_parameters)
    smaller, larger = fits
    require_nested(smaller, larger)
    for each in fits:
        _require_converged(each)
        if not np.isfinite(each.loglik):
            raise SimstudyError(f"A fit by '{each.method}' has no likelihood to compare.")
    df = larger.n_parameters - smaller.n_parameters
    statistic, p_value = hypotheses.likelihood_ratio(larger.loglik, smaller.loglik, df)
    columns = ("n_parameters", "aic", "bic", "loglik")
    return pd.DataFrame(
        {name: [getattr(each, name) for each in fits] for name in columns},
        index=pd.Index([each.formula for each in fits], name="model"),
    ).assign(statistic=[np.nan, statistic], df=[np.nan, df], p_value=[np.nan, p_value])
