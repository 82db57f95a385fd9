"""Which of a model's variances an `sd` or an `icc` is."""

from simstudy.data.columns import Factor, listing
from simstudy.data.design import Design, Repeated
from simstudy.data.expression import variables
from simstudy.errors import SimstudyError, unknown
from simstudy.estimands.functions import Effect, Linear, Spread
from simstudy.estimands.margins import level_of, margins_of
from simstudy.estimands.reference import Reference
from simstudy.estimands.vocabulary import Estimand

_INTERCEPT, _RESIDUAL = "(Intercept)", "residual"
_ONE_VARIANCE = ("cs", "ar1", "toep", "ad", "sp_exp")


def spread_of(estimand: Estimand, design: Design) -> Spread:
    (factor,), family = estimand.of, design.distribution
    effects: dict[str, dict[str, Effect]] = {}
    for term, random in enumerate(design.random):
        own = effects.setdefault(random.group.name, {})
        own |= {name: (term, place) for place, name in enumerate(random.names)}
        if random.intercept:
            own.setdefault(_INTERCEPT, (term, 0))
    has_residual = estimand.kind == "sd" and family.has_residual_sd
    if has_residual and factor.lower() == _RESIDUAL and factor not in effects:
        if estimand.effect:
            raise SimstudyError("effect picks a random slope, and the residual has none.")
        if "dispersion" in design.further:
            return Spread(None, of_dispersion=_log_sd(estimand, design))
        return Spread(None, visit=_visit(estimand, design.repeated) if design.repeated else None)
    if factor not in effects:
        choices = [*effects, _RESIDUAL] if has_residual else list(effects)
        if not choices:
            raise SimstudyError(f"The model has no random effects, so it has no {estimand.kind}.")
        raise SimstudyError(unknown("grouping factor", factor, choices))
    if estimand.at:
        raise SimstudyError("at is for the residual SD of a visit. For a slope's SD, give effect.")
    own = effects[factor]
    name = estimand.effect or (next(iter(own)) if len(own) == 1 else _INTERCEPT)
    if estimand.kind == "sd":
        if name not in own and not estimand.effect:
            raise SimstudyError(
                f"'{factor}' has several SDs. As effect, give one of {listing(own)}."
            )
        if name not in own:
            raise SimstudyError(unknown(f"effect of {factor}", name, own))
        return Spread(own[name])
    if _INTERCEPT not in own:
        raise SimstudyError(f"An ICC is of a random intercept, and '{factor}' has none. Use sd.")
    if family.known_variances:
        raise SimstudyError("With known variances there is no one ICC. Use sd.")
    if not family.linear and family.link.latent_variance is None:
        raise SimstudyError(f"A {family.name} model has no ICC on the scale of its link. Use sd.")
    series = design.repeated
    by_visit = series is not None and (series.group or series.structure not in _ONE_VARIANCE)
    if by_visit or (family.linear and "dispersion" in design.further):
        raise SimstudyError("The residual variance differs by row, so there is no one ICC. Use sd.")
    intercepts = tuple(each[_INTERCEPT] for each in effects.values() if _INTERCEPT in each)
    return Spread(own[_INTERCEPT], intercepts, family.link.latent_variance)


def _log_sd(estimand: Estimand, design: Design) -> Linear:
    formula, margins = dict(design.formula.further)["dispersion"], margins_of(design)
    nodes = [*(node for term in formula.fixed for node in term), *formula.offsets]
    needed = {margins.column(name) for node in nodes for name in variables(node)}
    given = {margins.column(name) for name, values in estimand.at if len(values) == 1}
    if lacking := sorted(map(str, needed - given - {None})):
        raise SimstudyError(f"The residual SD differs by {listing(lacking)}. Choose a value in at.")
    own = margins.grid(estimand.at, Reference.of(design)).design.further["dispersion"]
    return Linear(own.X[0], own.offset[0])


def _visit(estimand: Estimand, term: Repeated) -> tuple[int, int]:
    given = {name.lower(): values for name, values in estimand.at}

    def place(factor: Factor | None, needed: bool) -> int:
        if factor is None:
            return 0
        values = given.get(factor.name.lower(), ())
        if len(values) > 1 or (needed and not values):
            raise SimstudyError(
                f"The residual SD differs by {factor.name}. Choose one, as in at: "
                f"{{{factor.name}: {factor.levels[-1]}}}."
            )
        return level_of(factor, values[0]) if values else 0

    return place(term.group, True), place(term.visit, term.structure not in _ONE_VARIANCE)
