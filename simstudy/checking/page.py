"""The top of a check's report: whether the model suits the data, what to do, and the evidence."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from simstudy.analysis.findings_file import Chart, Findings, Section, save_findings
from simstudy.analysis.words import percent
from simstudy.checking import charts, robust
from simstudy.checking.findings import Check
from simstudy.checking.on_real_data import CONFORMAL, RealData
from simstudy.engine.store.folder import Store
from simstudy.fitting.printing import cautions
from simstudy.fitting.result import Fit
from simstudy.studies.mixed.pilot import model_of


def save_page(check: Check, out: str | os.PathLike[str], command: str) -> None:
    real, fit = check._real, check.fit
    if check.adequate:
        condition = "This rests on simulations on your design, which take the fitted model as true."
    else:
        condition = (
            "This rests on simulations that take the model as true, and your data reject it. "
            "They show what the design does to each interval, and not what it covers on data like "
            "yours."
        )
    findings = Findings(
        f"Check of {fit.formula} ({fit.family})",
        real.conclusion(),
        [*_what_to_do(check), _departures(real), *_held_out(real), _intervals(check, condition)],
        cautions(fit),
        command,
        "The rest of this page is on those simulations, which assume that the model is true.",
        alarming=not check.adequate,
    )
    save_findings(Store.open(os.path.expanduser(out)).path, findings)


def _what_to_do(check: Check) -> Iterator[Section]:
    real = check._real
    if real.adequate:
        return
    if real.suggestion and real.suggestion.changes:
        step = "Fit the model that is proposed above, and check it in turn."
    else:
        step = "Change the model in the light of the pictures below, and check it again."
    paragraphs = [f"{step} Until then, do not rely on this model's standard errors or intervals."]
    if check.robust:
        paragraphs.append(robust.in_words(check.robust))
    if held := list(real.what_held()):
        sentences = " ".join(f"{_capital(line.replace(':', ',', 1))}." for line in held)
        paragraphs.append(f"To predict with it meanwhile, use what held on real data. {sentences}")
        paragraphs += [CONFORMAL] if "conformal" in " ".join(held) else []
    yield Section("What to do", paragraphs)


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _departures(real: RealData) -> Section:
    clear = "; ".join(real.departures())
    paragraphs = [f"{real.on_tests()} {clear}." if clear else real.on_tests()]
    pictures = list(charts.of_departures(real.examined, real.fit.design.distribution.linear))
    return Section("Departures from the model", paragraphs, charts=pictures)


def _held_out(real: RealData) -> Iterator[Section]:
    paragraphs, pictures = list[str](), list[Chart]()
    for held, what, how in real.held_out():
        if len(held.answered):
            paragraphs.append(f"{_capital(how)}. {real.shortfalls(held)}")
            pictures += charts.of_held_out(held, f"held-out {what}", real.level)
    if paragraphs:
        table = real.coverages(every_method=True)
        if real.adequate and any(row[0] == "conformal" for row in table):
            paragraphs.append(CONFORMAL)
        yield Section("Coverage on held-out data", paragraphs, charts=pictures, table=table)


def _intervals(check: Check, condition: str) -> Section:
    heading = "Which interval to use" if check.adequate else "Intervals, if the model were true"
    header = ["For", f"The sharpest that holds {percent(check._level)}"]
    return Section(heading, [condition], table=[header, *map(list, check._advice())])


def python_command(fit: Fit, data: object, settings: Mapping[str, Any]) -> str:
    """`settings` are the arguments of `check` that differ from their defaults."""
    arguments, keywords = ["fit"], dict(settings)
    if not fit.design.nonlinear:
        model = {name: x for name, x in vars(model_of(fit)).items() if x is not None}
        source = repr(os.fspath(data)) if isinstance(data, str | os.PathLike) else "data"
        arguments = [repr(model.pop("formula")), source, repr(model.pop("family"))]
        if fit.method == fit._model.fitters[0]:
            del model["method"]
        keywords = model | keywords
    arguments += [f"{name}={value!r}" for name, value in keywords.items()]
    return f"simstudy.check({', '.join(arguments)})"
