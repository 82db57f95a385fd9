"""`confint`, `contrast` and `anova`: from the user's words to contrasts, and tests to tables."""

import logging
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from simstudy.data.columns import listing
from simstudy.data.design import Design
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.estimands.binding import joint_test_of, term_name
from simstudy.estimands.margins import margins_of
from simstudy.estimands.vocabulary import written_out
from simstudy.intervals import hypotheses
from simstudy.intervals.hypotheses import JointTest, Tests
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Method
from simstudy.study import Interval, Status, first_reason

if TYPE_CHECKING:
    from simstudy.fitting.result import Fit

log = logging.getLogger("simstudy")


def weights_of(design: Design, contrasts: Any) -> pd.DataFrame:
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
    names, problems = list(design.all_names or design.names), []
    for _, weights in rows:
        problems += [unknown("coefficient", name, names) for name in weights if name not in names]
        odd = [x for x in weights.values() if not (isinstance(x, Real) and np.isfinite(float(x)))]
        problems += [f"A contrast's weights are finite numbers, not {value!r}." for value in odd]
        if not (odd or any(weights.values())):
            problems.append("A contrast needs a weight that is not 0.")
    raise_problems(problems)
    table = pd.DataFrame(
        [[float(weights.get(name, 0)) for name in names] for _, weights in rows],
        index=[written_out(weights) if label is None else label for label, weights in rows],
        columns=names,
    )
    if design.all_names:
        dropped = listing(name for name in names if name not in design.names)
        raise_problems(
            f"The contrast '{label}' is not estimable: its value depends on which of the aliased "
            f"columns is dropped. The fit dropped {dropped}, which a contrast may name too."
            for label, row in table.iterrows()
            if not margins_of(design).is_estimable(row.to_numpy())
        )
    return table[list(design.names)]


def contrasts_table(answers: Mapping[str, Interval], labels: pd.Index, method: str) -> pd.DataFrame:
    """The answers are named by their places. A contrast that the method leaves out has NaN."""
    if not answers:
        raise SimstudyError(f"'{method}' cannot serve {listing(labels)} on this design.")
    table = tests_table(list(answers.values()), method).set_axis(list(map(int, answers)))
    if left_out := [x for x in labels.delete(table.index) if x != "(Intercept)"]:
        log.warning("'%s' cannot serve %s on this design.", method, listing(left_out))
    return table.reindex(range(len(labels))).set_axis(labels)


def tests_table(answers: Sequence[Interval], method: str) -> pd.DataFrame:
    """Of one data set, with a row for each answer."""
    rows = []
    for answer in answers:
        if np.ravel(answer.status)[0] > Status.BOUNDARY:
            reason = first_reason(answer.reasons)
            raise SimstudyError(f"'{method}' gives no interval. {reason[:1].upper()}{reason[1:]}")
        if answer.lower is not None and np.isnan(answer.lower).any():
            log.warning("%s", first_reason(answer.reasons))
        values = {**answer._asdict(), **(answer.diagnostics or {})}
        values = {name: value for name, value in values.items() if value is not None}
        rows.append([np.ravel(values.get(name, np.nan))[0] for name in Tests._fields])
    return pd.DataFrame(np.array(rows, float), columns=list(Tests._fields))


def terms_table(
    analysis: Analysis, entry: Method, keys: np.ndarray, options: Mapping[str, object]
) -> pd.DataFrame:
    design, covariance = analysis.model.design, analysis.estimates.coef_cov
    matrices = {
        term_name(term): joint_test_of([term], design).matrix(covariance)
        for term in dict.fromkeys(filter(None, design.column_terms))
    }
    tests = [analysis.joint_test(entry, matrix, keys, options) for matrix in matrices.values()]
    lacking = [name for name, x in zip(matrices, tests, strict=True) if np.isnan(x.statistic).all()]
    if lacking and entry.refuses is None:
        raise SimstudyError(f"'{entry.name}' needs the model refitted, and that did not converge.")
    if lacking:
        log.warning("'%s' cannot test %s with these clusters.", entry.name, listing(lacking))
    return pd.DataFrame(
        [(test.statistic[0], test.num_df, test.df[0], test.p_value[0]) for test in tests],
        index=pd.Index(list(matrices), name="term"),
        columns=list(JointTest._fields),
    )


def comparison_table(smaller: "Fit", larger: "Fit") -> pd.DataFrame:
    """The likelihood-ratio test."""
    fits, df = (smaller, larger), larger.n_parameters - smaller.n_parameters
    statistic, p_value = hypotheses.likelihood_ratio(larger.loglik, smaller.loglik, df)
    columns = ("n_parameters", "aic", "bic", "loglik")
    return pd.DataFrame(
        {name: [getattr(each, name) for each in fits] for name in columns},
        index=pd.Index([each.formula for each in fits], name="model"),
    ).assign(statistic=[np.nan, statistic], df=[np.nan, df], p_value=[np.nan, p_value])
