"""`recommended`: the posterior interval, which averages over the variance parameters."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from simstudy.intervals.mixture import mixture_interval, two_sided_p
from simstudy.methods.general_glmm.data import Answers, Data, answers, step
from simstudy.methods.quantity import TARGETS
from simstudy.methods.registry import COEFFICIENT, InCheck, Method
from simstudy.models.glmm.fit import CAUSES, Cause, GeneralFit
from simstudy.models.glmm.model import Model
from simstudy.models.glmm.posterior import FEWEST_DRAWS, Posterior, posterior
from simstudy.numerics.arrays import special
from simstudy.numerics.compile.data_sets import selected
from simstudy.study import Interval, Status

_TOO_FEW = "The variance parameters are too many, or too poorly determined, to average over."


def recommended(data: Data, laplace_fit: GeneralFit, level: float) -> Answers:
    each = [
        _of_one(data.one(index), laplace_fit.of_sets(np.s_[index : index + 1]), level)
        for index in range(len(data.y))
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *each)


def _with_contrasts(one: Data) -> Model:
    """The rows to predict, and after them each contrast as a row with no random effect."""
    model, p = one.model, one.model.x.shape[-1]
    matrix, origin = np.empty((0, p)), np.empty(0)
    if one.contrasts:
        matrix, origin = one.contrasts.matrix[0], one.contrasts.origin[0]
    rows, count, extra = (
        (one.rows, one.rows.n_rows, len(origin)) if one.rows else (model, 0, len(origin))
    )

    def padded(array: Any, value: int = 0) -> Any:
        return np.concatenate([array[:count], np.full((extra, *array.shape[1:]), value)])

    return replace(
        rows,
        x=np.vstack([rows.x[:count], matrix]),
        terms=tuple(replace(x, z=padded(x.z), codes=padded(x.codes, -1)) for x in rows.terms),
        offset=np.r_[(rows.offset + np.zeros(rows.n_rows))[:count], origin],
        zero_x=None if rows.zero_x is None else padded(rows.zero_x),
    )


def _of_one(one: Data, fit: GeneralFit, level: float) -> Answers:
    family, rows = one.model.family, _with_contrasts(one)
    found = posterior(one.model, one.y, fit, rows)
    weights, n = found.weights, one.rows.n_rows if one.rows else 0
    unfit = fit.cause >= Cause.ALIASED
    too_few = np.array([found.effective_size < FEWEST_DRAWS])
    outcome: dict[str, Any] = {
        "status": np.select([unfit, too_few], [Status.ERROR, Status.NOT_CONVERGED], Status.OK),
        "reasons": {CAUSES[Cause.ALIASED][1]: unfit, _TOO_FEW: too_few & ~unfit},
    }

    def interval(means: Any, variances: Any) -> Interval:
        return Interval(*selected(mixture_interval(weights, means, variances, level)[:4], None))

    result = {}
    if family.linear:
        for name, (place, scale, _) in one.quantities.items():
            noise = found.dispersion[:, None] * (scale == "response")
            answer = interval(found.eta[:, place], found.variance[:, place] + noise)
            result[name] = answer._replace(**outcome)
    elif one.quantities:
        link = of_mean = interval(found.eta[:, :n], found.variance[:, :n])
        if rows.zero_x is not None:
            of_mean = interval((found.eta + found.log_ordinary)[:, :n], found.variance[:, :n])
        extra = -np.expm1(found.log_ordinary[:, :n]).T @ weights
        dispersion, widened = _for_responses(found, level, family.discrete)
        result = answers(
            one, link, of_mean, dispersion, extra, level, response_level=widened, **outcome
        )
    if one.contrasts:
        moments = found.eta[:, n:], found.variance[:, n:]
        tests, p_values = interval(*moments), two_sided_p(weights, *moments)
        for k, name in enumerate(one.contrasts.names):
            answer = Interval(*selected(tests[:4], np.s_[:, k]), **outcome)
            result[name] = answer._replace(p_value=p_values[k : k + 1])
    return result


def _for_responses(found: Posterior, level: float, discrete: bool) -> tuple[Any, Any]:
    """One dispersion, and a level that allows for its uncertainty as Student's t does."""
    if discrete:
        return (found.weights @ found.dispersion)[None], None
    precision = 1 / found.dispersion
    mean = found.weights @ precision
    df = 2 * mean**2 / (found.weights @ (precision - mean) ** 2)
    multiplier = special().stdtrit(df, (1 + level) / 2)
    return (1 / mean)[None], (2 * special().ndtr(multiplier) - 1)[None]


DESCRIPTION = "The posterior interval under a weak prior, which averages over the variances"
METHOD = Method(
    "recommended",
    step(recommended, 64, 2e-2),
    DESCRIPTION,
    targets=(*TARGETS, COEFFICIENT),
    in_check=InCheck.ALWAYS,
)
