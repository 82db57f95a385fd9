"""The true parameters: from the user's words to numbers, checked against the formula."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.data.columns import listing
from simstudy.data.design import INTERCEPT, Design, RandomEffect
from simstudy.errors import SimstudyError, unknown
from simstudy.families.effects import DISTRIBUTIONS
from simstudy.families.ordinal import Ordinal
from simstudy.models.arrays import Parameters
from simstudy.models.simulate import Shapes
from simstudy.studies.mixed.correlations import of_factors, root
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.series_truth import RESIDUAL, parted, series_covariance
from simstudy.studies.mixed.structured_truth import factor_correlations, sds_by_name
from simstudy.studies.mixed.values import Values, first_values, is_list

FURTHER_COEF = {"dispersion": "dispersion_coef", "zeros": "zero_coef"}
OF_CURVES = {"correlation": (0.0, 1 - 1e-9), "variance_power": (-np.inf, np.inf)}
"""The parameters of a nonlinear model's errors, with their limits."""


@dataclass(frozen=True, eq=False)
class TrueValues:
    """As given to `mixed_study`. `dispersion` is by its name, such as kappa."""

    coef: Any = None
    sd: Mapping[str, Any] = field(default_factory=dict)
    corr: Mapping[str, Any] = field(default_factory=dict)
    icc: Mapping[str, Any] = field(default_factory=dict)
    dispersion: Mapping[str, Any] = field(default_factory=dict)
    zero_coef: Any = None
    effects: str = "normal"
    errors: str = "normal"
    dispersion_coef: Any = field(default=None, metadata={"added": True})
    correlation: Any = field(default=None, metadata={"added": True})
    variance_power: Any = field(default=None, metadata={"added": True})
    thresholds: Any = field(default=None, metadata={"added": True})


class Truth(NamedTuple):
    parameters: Parameters
    shapes: Shapes


def with_free_coefficients(
    given: TrueValues, names: Sequence[str], taken: Collection[str]
) -> tuple[TrueValues, dict[str, float]]:
    """With a new parameter for each coefficient that is a plain number; and their defaults."""
    coef = dict(zip(names, given.coef, strict=True)) if is_list(given.coef) else given.coef
    if not isinstance(coef, Mapping):
        return given, {}
    coef, added = dict(coef), dict[str, float]()
    for name in reversed(coef):  # an effect of interest is apt to come late
        if not isinstance(coef[name], str):
            parameter = "_".join(["coef", *re.findall(r"[A-Za-z0-9]+", name)])
            while parameter in {*taken, *added}:
                parameter += "_"
            added[parameter], coef[name] = float(coef[name]), parameter
    return replace(given, coef=coef), added


def resolve(given: TrueValues, design: Design, values: Values) -> Truth:
    family = design.distribution
    errors = values.choice(given.errors, "distribution of errors", DISTRIBUTIONS)
    if errors != "normal" and not family.linear:
        values.problems.append(f"errors is for the gaussian family, not {family.name}.")
    effects = values.choice(given.effects, "distribution of effects", DISTRIBUTIONS)
    if effects != "normal" and not design.random:
        values.problems.append("effects is for random effects, and the formula has none.")
    if given.zero_coef is not None and "zeros" not in design.further:
        values.problems.append("zero_coef needs zero_inflation or hurdle, such as hurdle='~ 1'.")
    if given.dispersion_coef is not None and "dispersion" not in design.further:
        values.problems.append("dispersion_coef needs a formula, such as dispersion='~ arm'.")
    before = len(values.problems)
    coef = _named(given.coef, design.names, "coef", "coefficient", values)
    if len(values.problems) > before:  # a remark may say why the coefficients are other ones
        values.problems += design.remarks
    further = _of_curves_errors(given, design, values)
    for name, own in design.further.items():
        keyword = FURTHER_COEF[name]
        further[name] = _named(getattr(given, keyword), own.names, keyword, "coefficient", values)
    if isinstance(family, Ordinal):
        further["thresholds"] = _thresholds(given.thresholds, family, values)
    elif given.thresholds is not None:
        values.problems.append(f"thresholds is for the family ordinal, not {family.name}.")
    dispersion = _dispersion(given, design, further, values)
    if design.repeated and design.series_alone:
        alone = series_covariance(given, design.repeated, design.repeated.subject.name, values)
        return Truth(Parameters(coef, (), series=alone), Shapes(effects, errors))
    series = None
    if design.repeated:
        given, of_errors = parted(given, design)
        if further:
            of_errors = replace(of_errors, dispersion={"residual_sd": np.sqrt(dispersion)})
        series = series_covariance(of_errors, design.repeated, RESIDUAL, values)
        dispersion = series.sd[0, 0] ** 2
    roots = _roots(given, design, dispersion, values)
    return Truth(Parameters(coef, roots, dispersion, further, series), Shapes(effects, errors))


def _of_curves_errors(given: TrueValues, design: Design, values: Values) -> dict[str, np.ndarray]:
    found = {}
    for name, limits in OF_CURVES.items():
        if (value := getattr(given, name)) is None:
            continue
        if not design.nonlinear or (name == "correlation" and design.times is None):
            values.problems.append(
                f"{name} is for the errors of a nonlinear pilot that has one. Random effects and "
                "ar1(visit | id) take corr."
            )
        found[name] = np.array(values.number(value, name, *limits))
    return found


def _named(
    given: Any, names: Sequence[str], what: str, kind: str, values: Values, least: float = -np.inf
) -> np.ndarray:
    """From a mapping, or a list in the order of the names."""
    given = values.get(given)
    if hasattr(given, "items") or given is None:
        given = {} if given is None else dict(given.items())
        values.problems += [f"{what}: {unknown(kind, x, names)}" for x in given if x not in names]
    elif len(given := list(given) if is_list(given) else [given]) == len(names):
        given = dict(zip(names, given, strict=True))
    else:
        values.problems.append(f"{what} needs a value for each of {listing(names, 30)}.")
        return np.full(len(names), np.nan)
    if lacking := [name for name in names if name not in given]:
        values.problems.append(f"{what} lacks {listing(lacking, 30)}.")
    return np.array(
        [values.number(given[x], f"{what}: '{x}'", least) if x in given else np.nan for x in names]
    )


def completed(model: ModelSpec, truth: TrueValues, parameters: Mapping[str, Any]) -> ModelSpec:
    """With what a fit takes from its data: categories 1, 2 and so on, around the thresholds."""
    if not model.lacks_categories:
        return model
    given = Values(first_values(parameters)).get(truth.thresholds)
    if given is None:
        raise SimstudyError(
            "The ordinal family needs thresholds between its categories, such as [-1, 0, 1.5]."
        )
    count = len(given) if is_list(given) or isinstance(given, Mapping) else 1
    return model.with_keywords(categories=tuple(range(1, count + 2)))


def _thresholds(given: Any, family: Ordinal, values: Values) -> np.ndarray:
    thresholds = _named(given, family.threshold_names, "thresholds", "threshold", values)
    if (np.diff(thresholds) <= 0).any():
        values.problems.append(f"thresholds must rise, unlike {thresholds.tolist()}.")
    return thresholds


def _dispersion(
    given: TrueValues, design: Design, further: Mapping[str, np.ndarray], values: Values
) -> float:
    known = design.distribution.dispersion
    for name in given.dispersion.keys() - {known and known.name}:
        has = f"it has {known.name}" if known else "it has no dispersion"
        if design.distribution.known_variances:
            has = f"its variances are known, in '{design.weights_column}'"
        values.problems.append(f"The {design.family} family takes no {name}: {has}.")
    if known and (own := design.further.get("dispersion")):
        if known.name in given.dispersion:
            values.problems.append(
                f"The dispersion has a formula, so give dispersion_coef, for the log of "
                f"{known.name}, and not {known.name} itself."
            )
        typical = np.mean(own.offset + own.X @ further["dispersion"])
        return float(design.distribution.further_value("dispersion", typical))
    if known is None or design.repeated:
        return 0.0
    if known.name not in given.dispersion:
        values.problems.append(f"The {design.family} family needs {known.name}; {known.meaning}.")
        return np.nan
    reported = values.number(given.dispersion[known.name], known.name, 0)
    with np.errstate(divide="ignore"):
        internal = float(known.internal(np.float64(reported)))
    if np.isinf(internal) or (internal == 0 and not known.may_vanish):
        values.problems.append(f"{known.name} must be above 0.")
    return internal


def effect_names(design: Design) -> dict[str, list[str]]:
    """By grouping factor, the names of its SDs."""
    factors = design.by_factor.items()
    return {factor: [x for term in terms for x in term.sd_names] for factor, terms in factors}


def intercept_of(terms: Sequence[RandomEffect]) -> str | None:
    """The SD that a factor's ICC sets."""
    found = [term.intercept for term in terms if term.intercept]
    return INTERCEPT if INTERCEPT in found else next(iter(found), None)


def _roots(
    given: TrueValues, design: Design, dispersion: float, values: Values
) -> tuple[np.ndarray, ...]:
    """For each term."""
    factors = design.by_factor
    sd, corr, icc = (
        of_factors(getattr(given, what), list(factors), what, values)
        for what in ("sd", "corr", "icc")
    )
    sds = {
        factor: _sds(sd.get(factor), factors[factor], factor in icc, values)
        for factor in factors
        if factor in sd or factor in icc
    }
    if icc:
        _fill_from_icc(sds, icc, design, dispersion, values)
    roots = {}
    for factor, terms in factors.items():
        if factor not in sds:
            values.problems.append(f"sd lacks the grouping factor '{factor}'.")
        names = [name for x in terms for name in np.resize(x.sd_names, len(x.names))]
        what = f"corr of '{factor}'"
        if len(names) == 1 and factor in corr:
            values.problems.append(f"{what}: it has one effect, so there is no correlation.")
        matrix = factor_correlations(corr.get(factor), terms, what, values)
        term = np.repeat(np.arange(len(terms)), [len(each.names) for each in terms])
        apart = np.array([each.pattern.correlation == "diag" for each in terms])[term]
        if (matrix - np.eye(len(matrix)))[(term[:, None] != term) | apart].any():
            values.problems.append(f"{what}: the formula makes these effects independent.")
        own = [sds.get(factor, {}).get(name, np.nan) for name in names]
        whole = np.reshape(own, (-1, 1)) * root(matrix, what, values)
        for place, effect in enumerate(terms):
            roots[effect] = whole[np.ix_(term == place, term == place)]
    return tuple(roots[effect] for effect in design.random)


def _sds(
    given: Any, terms: Sequence[RandomEffect], has_icc: bool, values: Values
) -> dict[str, float]:
    """By effect. Beside an ICC, those of the slopes alone."""
    factor, intercept = terms[0].group.name, intercept_of(terms)
    what, effects = f"sd of '{factor}'", [name for term in terms for name in term.sd_names]
    given = sds_by_name(given, terms, values)
    if has_icc:
        if intercept is None:
            values.problems.append(
                f"'{factor}' has no random intercept, so it has no icc: give sd."
            )
            return {}
        given = values.get(given)
        if is_list(given) and len(given) == len(effects):
            given = dict(zip(effects, given, strict=True))
        if isinstance(given, Mapping):
            given = {name: value for name, value in given.items() if value is not None}
        effects = [name for name in effects if name != intercept]
        if intercept in given if isinstance(given, Mapping) else given is not None and not effects:
            values.problems.append(f"The intercept of '{factor}' has an sd and an icc; give one.")
            return {}
        what += " beside its icc"
    return dict(zip(effects, _named(given, effects, what, "effect", values, 0), strict=True))


def error_variance(design: Design, dispersion: float) -> float | None:
    """What an ICC counts beside the intercepts: None for a family that has no such error."""
    family = design.distribution
    if family.linear:
        return dispersion if family.dispersed else None
    return family.link.latent_variance if family.bounded or family.n_thresholds else None


def _fill_from_icc(
    sds: dict[str, dict[str, float]],
    icc: Mapping[str, Any],
    design: Design,
    dispersion: float,
    values: Values,
) -> None:
    """Each is a factor's share of all the intercepts' variance and the (latent) error's."""
    shares = {name: values.number(x, f"icc of '{name}'", 0, 1) for name, x in icc.items()}
    rest = error_variance(design, dispersion)
    if design.distribution.known_variances:
        values.problems.append("With known variances there is no one ICC: give sd.")
    elif rest is None:
        values.problems.append(f"A {design.family} model has no ICC on its link's scale: give sd.")
    elif sum(shares.values()) >= 1:
        values.problems.append("The ICCs must add up to less than 1.")
    else:
        intercepts = {(x.group.name, x.intercept or "") for x in design.random}
        rest += sum(sds.get(factor, {}).get(name, 0) ** 2 for factor, name in sorted(intercepts))
        total = rest / (1 - sum(shares.values()))
        for name, share in shares.items():
            sds[name][intercept_of(design.by_factor[name]) or INTERCEPT] = np.sqrt(share * total)
