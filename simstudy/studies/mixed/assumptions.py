"""A mixed study's truth in sentences, each value with its scale.

A parameter stands by its value in one cell, or else `by_name`.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from simstudy.analysis.words import listed
from simstudy.data.design import INTERCEPT, Design
from simstudy.data.structured import BETWEEN
from simstudy.families.ordinal import Ordinal
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.pilot import LOST
from simstudy.studies.mixed.series_truth import parted
from simstudy.studies.mixed.simulate import Simulator
from simstudy.studies.mixed.structured_truth import corr_holder
from simstudy.studies.mixed.truth import TrueValues
from simstudy.studies.mixed.values import Values, is_list

_SCALES = {
    "identity": "in the response's units",
    "logit": "on the log-odds scale",
    "cloglog": "on the complementary log-log scale",
}
_RATIOS = {"logit": "an odds ratio", "log": "a ratio of means"}


def assumptions(simulator: Simulator, template: Design, values: Values, *, by_name: bool) -> str:
    said = _Sentences(simulator, template, Values({}) if by_name else values, values.settings)
    parts = [said.model, said.coefficients, said.spreads, said.shapes, said.drawn, said.missing]
    return " ".join(f"{sentence}." for part in parts for sentence in part())


def model_text(model: ModelSpec) -> str:
    family = model.distribution
    text = model.formula
    if not family.linear:
        article = "an" if family.name[0] in "aeiou" else "a"
        text += f", with {article} {family.name} response and the {family.link.name} link"
    if model.zero_inflation:
        text += f", and extra zeros that follow {model.zero_inflation}"
    if model.hurdle:
        text += f", and a hurdle whose zeros follow {model.hurdle}"
    if model.dispersion:
        text += f", and a dispersion that follows {model.dispersion}"
    if model.weights:
        text += f", weighted by {model.weights}"
    if model.variances:
        text += f", with the known variances {model.variances}"
    return text


class _Sentences:
    def __init__(
        self, simulator: Simulator, template: Design, values: Values, parameters: Collection[str]
    ) -> None:
        self.parameters = parameters
        self.simulator, self.truth, self.template = simulator, simulator.truth, template
        self.values, self.link = values, template.distribution.link.name
        self.scale = _SCALES.get(self.link, f"on the {self.link} scale")

    def text(self, given: Any) -> str:
        value = self.values.get(given)
        if isinstance(value, Mapping):
            return listed(
                f"{self.text(item)} for {effect_in_words(x)}" for x, item in value.items()
            )
        if is_list(value) and any(map(is_list, value)):
            return "; ".join(map(self.text, value))
        if is_list(value):
            return listed(map(self.text, value))
        if isinstance(value, str) and value in self.parameters:
            return f"the parameter `{value}`"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    def by_name(self, given: Any, names: Sequence[str]) -> Any:
        """A list that has an entry for each name, as a mapping."""
        value = self.values.get(given)
        each = value if is_list(value) or isinstance(value, Mapping) else [value]
        if is_list(each) and len(each) == len(names):
            return dict(zip(names, each, strict=True))
        return value

    def by_factor(self, given: Any) -> Mapping[str, Any]:
        return (
            given if isinstance(given, Mapping) else {next(iter(self.template.groups), ""): given}
        )

    def model(self) -> Iterator[str]:
        yield f"Data come from the model {model_text(self.simulator.model)}"

    def coefficients(self) -> Iterator[str]:
        coef = self.by_name(self.truth.coef, self.template.names)
        if isinstance(coef, Mapping):
            each = listed(
                f"{self.text(y)} for {effect_in_words(x)}{self.meaning(x, y)}"
                for x, y in coef.items()
            )
            yield f"The coefficients, {self.scale}, are {each}"
        elif coef is not None:
            yield f"The coefficients, {self.scale}, are {self.text(coef)}"
        if zeros := self.template.further.get("zeros"):
            each = self.text(self.by_name(self.truth.zero_coef, zeros.names))
            which = "zeros" if self.simulator.model.hurdle else "extra zeros"
            yield f"Those of the {which}, on the log-odds scale, are {each}"
        if isinstance(family := self.template.distribution, Ordinal):
            each = self.text(self.by_name(self.truth.thresholds, family.threshold_names))
            yield f"The thresholds between the categories, on the same scale, are {each}"
        known = self.template.distribution.dispersion
        if known and (own := self.template.further.get("dispersion")):
            each = self.text(self.by_name(self.truth.dispersion_coef, own.names))
            yield f"Those of the log of {known.name}, where {known.meaning}, are {each}"

    def meaning(self, name: str, given: Any) -> str:
        value = self.values.get(given)
        if self.link not in _RATIOS or not isinstance(value, int | float) or abs(value) > 50:
            return ""
        if self.template.distribution.ordinary is not self.template.distribution:
            return ""  # the zeros change the mean
        if name == INTERCEPT:
            mean = float(self.template.distribution.link.inverse(value))
            what = "probability" if self.link == "logit" else "mean"
            return f" (a {what} of {mean:.3g} where all else is 0)"
        return (
            f" ({_RATIOS[self.link]} of {math.exp(value):.3g})" if value and ":" not in name else ""
        )

    def spreads(self) -> Iterator[str]:
        truth, family = self.truth, self.template.distribution
        if self.template.series_alone:
            yield from self.of_series(truth)
            return
        if self.template.repeated:
            truth, of_errors = parted(truth, self.template)
            yield from self.of_series(of_errors)
        for factor, given in self.by_factor(truth.sd).items():
            terms = self.template.by_factor.get(factor, [])
            names = [name for term in terms for name in term.sd_names]
            sds = self.by_name(given, names)
            if isinstance(sds, Mapping):
                sds = {name: sd for name, sd in sds.items() if sd is not None}
                sds = sds[INTERCEPT] if list(sds) == [INTERCEPT] else sds
            if isinstance(sds, Mapping) and len(terms) == 1 and terms[0].pattern.one_sd:
                sds = sds.get(terms[0].of, sds)
            text = f"The SD between levels of {factor}, {self.scale}, is {self.text(sds)}"
            if not corr_holder(terms) and len(names) > 1 and not all(x.of for x in terms):
                corr = self.by_factor(truth.corr).get(factor, 0)
                text += f", with {self.correlations(corr)}"
            yield text
        latent = "" if family.linear else ", on the latent scale"
        for factor, icc in self.by_factor(truth.icc).items():
            yield f"The ICC of {factor} is {self.text(icc)}{latent}"
        for factor, corr in self.by_factor(truth.corr).items():
            if holder := corr_holder(self.template.by_factor.get(factor, [])):
                between = BETWEEN[holder.pattern.correlation].format(holder.of)
                yield f"The effects of {factor} have {self.correlations(corr)} {between}"
        for name, value in truth.dispersion.items():
            if name == "residual_sd":
                yield f"The residual SD is {self.text(value)}"
            elif family.dispersion:
                yield f"The dispersion {name} is {self.text(value)}: {family.dispersion.meaning}"
        yield from self.of_curves_errors()

    def of_curves_errors(self) -> Iterator[str]:
        if (power := self.truth.variance_power) is not None:
            yield f"That SD is multiplied by the size of the mean to the power {self.text(power)}"
        if (correlation := self.truth.correlation) is not None:
            yield f"A group's errors have {self.correlations(correlation)} at a distance of 1"

    def correlations(self, given: Any) -> str:
        value = self.values.get(given)
        if isinstance(value, Mapping):
            return listed(f"{self.correlations(item)} for {name}" for name, item in value.items())
        if not is_list(value) or len(value) == 1:
            return f"a correlation of {self.text(value)}"
        if all(is_list(row) and list(row).count(0) == len(row) - 1 for row in value):
            return "no correlation"
        if any(map(is_list, value)):
            return f"the correlation matrix, by rows, {self.text(value)}"
        return f"the correlations {self.text(value)}"

    def of_series(self, truth: TrueValues) -> Iterator[str]:
        term = self.template.repeated
        assert term is not None
        for sd in [*self.by_factor(truth.sd).values(), *truth.dispersion.values()]:
            in_turn = " at the visits in turn" if is_list(self.values.get(sd)) else ""
            yield f"The errors' SD, {self.scale}, is {self.text(sd)}{in_turn}"
        kind = term.structure.removesuffix("h")
        they = "they" if truth.sd or truth.dispersion else "the errors"
        for corr in self.by_factor(truth.corr).values():
            value = self.values.get(corr)
            between = "between any two visits"
            if term.visit is None:
                between = "at a distance of 1"
            elif is_list(value) and any(map(is_list, value)):
                between = "over the visits"
            elif is_list(value) and (
                kind not in ("ad", "toep") or len(value) >= term.visit.n_known
            ):
                between = "(the lower triangle, by rows)"
            elif kind in ("ar1", "ad"):
                between = "from each visit to the next"
            elif is_list(value):
                between = "at each lag"
            yield f"Within {term.subject.name} {they} have {self.correlations(corr)} {between}"

    def shapes(self) -> Iterator[str]:
        kinds = {"random effects": self.truth.effects} if self.template.random else {}
        if self.template.distribution.linear:
            kinds["errors"] = self.truth.errors
        shapes = {what: self.text(shape) for what, shape in kinds.items()}
        if set(shapes.values()) == {"normal"}:
            yield f"The {listed(shapes)} are normal"
        else:
            yield from (f"The distribution of the {x} is {shape}" for x, shape in shapes.items())

    def drawn(self) -> Iterator[str]:
        design = self.simulator.design
        for name, entry in design.items() if isinstance(design, Mapping) else ():
            if not isinstance(entry, Mapping):
                continue
            each = f"For each {entry.get('per', 'row')}, {name} is"
            if pair := entry.get("normal"):
                yield f"{each} normal, with mean {self.text(pair[0])} and SD {self.text(pair[1])}"
            elif pair := entry.get("uniform"):
                yield f"{each} uniform from {self.text(pair[0])} to {self.text(pair[1])}"
            elif "bernoulli" in entry:
                yield f"{each} 1 with probability {self.text(entry['bernoulli'])}, and otherwise 0"
            elif self.values.get(entry.get("cv")):
                cv = self.text(entry["cv"])
                yield f"The counts of {name} vary, with a coefficient of variation of {cv}"
            elif entry.keys() >= {"to", "over"}:
                yield self.sequences(name, entry)
            if isinstance(corr := entry.get("corr"), Mapping):
                each = listed(f"{self.text(value)} with {other}" for other, value in corr.items())
                yield f"On the normal scale, {name} has a correlation of {each}"

    def sequences(self, name: str, entry: Mapping[str, Any]) -> str:
        unit, period = entry["to"], entry["over"]
        order = "at random" if self.values.get(entry.get("random")) else "in turn"
        if is_list(arms := self.values.get(entry.get("stepped_wedge"))):
            starts = self.text(entry["starts"]) if "starts" in entry else "2 to the last"
            return (
                f"In a stepped wedge, the levels of {unit} change {order} from {name} = "
                f"{self.text(arms[0])} to {self.text(arms[-1])}, in {period} number {starts}"
            )
        listing = self.values.get(entry.get("crossover"))
        stated = is_list(listing) and any(map(is_list, listing))
        which = f"the sequences {self.text(listing)}" if stated else "a Williams design's sequences"
        return f"In a crossover of {name} over {period}, the levels of {unit} get {order} {which}"

    def missing(self) -> Iterator[str]:
        given = self.simulator.missing
        if isinstance(given, Mapping):
            chance, unit = self.text(given.get("dropout")), given.get("by")
            text = f"Before each of its rows but the first, each {unit} drops out for good "
            text += f"with probability {chance}"
            if self.values.get(given.get("odds_ratio", 1)) == 1:
                yield f"{text}, completely at random"
            else:
                ratio = self.text(given["odds_ratio"])
                yield (
                    f"{text}; the odds of that grow {ratio}-fold for each unit by which the last "
                    "response exceeded its fixed part"
                )
        elif callable(given):
            yield "A function of the data decides which responses are missing"
        elif isinstance(given, str) and given == LOST:
            yield "Any response that the pilot lacks is missing"
        elif given is not None:
            yield f"A response is missing with probability {self.text(given)}"


def effect_in_words(name: object) -> str:
    if str(name).startswith("zeros."):
        return f"{effect_in_words(str(name).removeprefix('zeros.'))} of the zeros' log odds"
    return "the intercept" if name == INTERCEPT else str(name)
