"""The keywords of a study that starts from a fit: the pilot's own, under those that are given."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from simstudy.data.columns import listing
from simstudy.data.design import INTERCEPT, Design
from simstudy.errors import SimstudyError
from simstudy.fitting.result import Fit
from simstudy.studies.mixed import designs, grouping, pilot
from simstudy.studies.mixed.correlations import of_factors
from simstudy.studies.mixed.model_spec import FURTHER, ZEROS, ModelSpec
from simstudy.studies.mixed.resizing import resizable
from simstudy.studies.mixed.series_truth import RESIDUAL, with_residual
from simstudy.studies.mixed.simulate import SAMPLE_KEYS
from simstudy.studies.mixed.structured_truth import corr_holder, sds_by_name
from simstudy.studies.mixed.tables import Tables
from simstudy.studies.mixed.truth import FURTHER_COEF, effect_names, intercept_of
from simstudy.studies.mixed.values import Values, first_values, plain
from simstudy.study import Parameter

log = logging.getLogger("simstudy")

Keywords = dict[str, Any]


def with_pilot(fit: Fit, given: Keywords) -> Keywords:
    pilot.require_usable(fit, "design" in given)
    if "design" in given and "grow" in given:
        raise SimstudyError("grow resizes the pilot's own rows, so it cannot go with a design.")
    own = pilot.model_of(fit)
    keywords = _model_keywords(own, fit, given)
    model = own.with_keywords(**keywords)
    _compare_meanings(own, model, given)
    is_same = all(x not in given for x in ("formula", "family", "cluster", "variances", *FURTHER))

    found = keywords | pilot.estimates(fit)
    if "design" not in given:
        found |= _own_rows(fit, model, given, is_same)
    template = fit.design if is_same else _template(fit, model, found | given)
    if not is_same:
        found = _still_meant(found, fit.design, template)
    merged = found | given
    for name in ("coef", *FURTHER_COEF.values(), "parameters"):
        if hasattr(given.get(name), "items"):
            merged[name] = found.get(name, {}) | dict(given[name].items())
    if template.series_alone and "residual_sd" in given:
        found["sd"] = {}
    return merged | _variances(found, given, template)


def _model_keywords(own: ModelSpec, fit: Fit, given: Keywords) -> Keywords:
    found = {each.name: getattr(own, each.name) for each in fields(ModelSpec)}
    if given.get("family", fit.family) != fit.family:
        found |= dict.fromkeys(["link", "method", "variances", "categories", *FURTHER])
    if given.keys() & FURTHER:
        found |= dict.fromkeys(["method", *(ZEROS if given.keys() & ZEROS else ())])
    if "formula" in given:
        found |= dict.fromkeys(["method", "working"])
    return found | {name: given[name] for name in found if name in given}


def _compare_meanings(own: ModelSpec, model: ModelSpec, given: Keywords) -> None:
    """The pilot's weights and estimates must not come to mean something else unnoticed."""
    then, now = own.distribution, model.distribution
    same_weights = (then.linear, then.bounded) == (now.linear, now.bounded)
    if own.weights and "weights" not in given and not same_weights:
        raise SimstudyError(
            f"The weights '{own.weights}' mean one thing in the pilot's {then.name} model and "
            f"another in a {now.name} one. If the new meaning is wanted, give weights again."
        )
    if (own.response, then.link) != (model.response, now.link):
        log.warning(
            "The pilot's estimates are of %s with the %s link, and the truth is of %s with the %s "
            "link. Those that are not given anew keep their numbers on the new scale.",
            *(own.response, then.link.name, model.response, now.link.name),
        )


def _own_rows(fit: Fit, model: ModelSpec, given: Keywords, is_same: bool) -> Keywords:
    frame, design = pilot.rows_of(fit)
    if not is_same:
        design = model.template(Tables.of([frame]))
        if design.n_dropped:
            raise SimstudyError(f"The pilot has missing values in {listing(design.missing)}.")
    rows = resizable(frame, model, design, given.get("grow"), _other_factors(given))
    counted = f"levels of {rows.factor}" if rows.factor else "rows"
    visits = int(np.bincount(rows.cluster).max()) if design.repeated else None  # none can repeat
    meaning = "rows a cluster; by default the pilot's"
    parameters = {
        "clusters": Parameter(int(rows.cluster.max()) + 1, counted, at_least=2),
        "size": Parameter(None, meaning, kind=int, at_least=1, at_most=visits),
    }
    missing = pilot.LOST if fit.design.repeated else None
    return {"design": rows, "missing": missing, "parameters": parameters}


def _other_factors(given: Keywords) -> list[str]:
    """The columns by which an analysis or the dropout groups the rows."""
    found: list[str] = []
    if isinstance(missing := given.get("missing"), Mapping):
        found += map(str, grouping.parts_of(missing.get("by"), ()))
    analyses = given.get("analyses")
    for analysis in analyses.values() if isinstance(analyses, Mapping) else ():
        if isinstance(analysis, Mapping):
            found.append(str(analysis.get("cluster")))
            analysis = analysis.get("formula")
        with suppress(SimstudyError):  # it is reported with the study's other mistakes
            text = analysis.formula if isinstance(analysis, Fit) else str(analysis)
            factors = grouping.factor_columns(ModelSpec(text).parsed)
            found += [name for own in factors.values() for name in own]
    return found


def _template(fit: Fit, model: ModelSpec, keywords: Keywords) -> Design:
    design = designs.kept(keywords["design"], model)
    if isinstance(design, designs.Resized):
        return model.template(Tables.of([design.frame]), fit.data)
    values = Values(first_values(keywords.get("parameters") or {}))
    return model.template(designs.tables_of(design, model, values, SAMPLE_KEYS), fit.data)


def _still_meant(found: Keywords, then: Design, now: Design) -> Keywords:
    """The estimates that another model has a place for, by their names."""
    kept = dict(found)
    kept["coef"] = {name: x for name, x in found["coef"].items() if name in now.names}
    if (old := then.one_dispersion) and (
        now.family != then.family or now.series_alone or not now.distribution.dispersed
    ):
        kept.pop(old.name, None)
    elif old and not now.one_dispersion:
        kept["dispersion_coef"] = {INTERCEPT: pilot.rounded(np.log(kept.pop(old.name)))}
    if not now.distribution.n_thresholds:
        kept.pop("thresholds", None)
    for predictor, keyword in FURTHER_COEF.items():
        known = now.further[predictor].names if predictor in now.further else ()
        if own := {x: y for x, y in kept.pop(keyword, {}).items() if x in known}:
            kept[keyword] = own
    if then.series_alone or now.series_alone:
        is_alike = (
            then.series_alone and now.series_alone and then.groups.keys() == now.groups.keys()
        )
        return kept if is_alike else kept | {"sd": {}, "corr": {}}

    kept["sd"], kept["corr"] = {}, {}
    if then.repeated and now.repeated:
        kept["corr"][RESIDUAL] = found["corr"][RESIDUAL]
    old_names, new_names = effect_names(then), effect_names(now)
    spelt = {frozenset(factor.split(":")): factor for factor in old_names}
    for factor, names in new_names.items():
        if (earlier := spelt.get(frozenset(factor.split(":")))) is None:
            continue
        effects = old_names[earlier]
        sds = dict(zip(effects, found["sd"][earlier], strict=True))
        kept["sd"][factor] = {name: sds[name] for name in names if name in sds}
        both = then.by_factor[earlier], now.by_factor[factor]
        if any(term.of for terms in both for term in terms):
            kinds = [{(x.of, x.pattern.correlation) for x in terms if x.of} for terms in both]
            if kinds[0] == kinds[1] and all(map(corr_holder, both)):
                kept["corr"][factor] = found["corr"][earlier]
        elif names[1:]:
            corr = pd.DataFrame(found["corr"].get(earlier, [[1.0]]), effects, effects)
            matrix = corr.reindex(index=names, columns=names, fill_value=0.0).to_numpy()
            sizes = [len(term.names) for term in now.by_factor[factor]]
            term = np.repeat(np.arange(len(sizes)), sizes)
            matrix = np.where(np.eye(len(names)), 1.0, matrix * (term[:, None] == term))
            kept["corr"][factor] = matrix.tolist()
    return kept


def _variances(found: Keywords, given: Keywords, template: Design) -> Keywords:
    """What is given for one factor, or for one of its effects by name, leaves the rest alone."""
    names, values, others = effect_names(template), Values({}), {}
    factors = list(template.groups) if template.series_alone else list(names)
    if template.repeated and not template.series_alone:
        given = given | {"corr": with_residual(plain(given.get("corr", {})), template)}
        others = {"corr": [RESIDUAL]}
    sd, corr, icc = (
        of_factors(plain(given.get(what, {})), factors + others.get(what, []), what, values)
        for what in ("sd", "corr", "icc")
    )
    values.require_no_problems()
    sds = found.get("sd", {}) | sd
    for factor, effects in names.items():
        own, terms = found.get("sd", {}).get(factor, {}), template.by_factor[factor]
        own = dict(own) if isinstance(own, Mapping) else dict(zip(effects, own, strict=True))
        if factor in icc:
            own.pop(intercept_of(terms), None)
        if isinstance(sd.get(factor), Mapping) or (factor in icc and factor not in sd):
            sds[factor] = own | dict(sds_by_name(sd.get(factor, {}), terms, values))
    sds = {factor: own for factor, own in sds.items() if own != {}}
    return {"sd": sds, "corr": found.get("corr", {}) | corr, "icc": icc}
