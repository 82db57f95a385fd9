"""Results as HTML: the report, and a table for notebooks. Templates escape every label."""

from typing import Any

import jinja2
from markupsafe import Markup, escape

from simstudy.analysis.advice import CLOSE, OPEN, plain, ticks_as_names
from simstudy.analysis.cells import varying, with_tests
from simstudy.analysis.display import MESSAGES_SHOWN
from simstudy.analysis.messages import commonest
from simstudy.analysis.papers import latex
from simstudy.analysis.report import tables

_NOTEBOOK_ROWS = 200
_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def _prose(sentence: str) -> Markup:
    return escape(sentence).replace(OPEN, Markup("<code>")).replace(CLOSE, Markup("</code>"))


def _ticked(text: str) -> Markup:
    return _prose(ticks_as_names(plain(text)))


_templates.filters.update(prose=_prose, ticked=_ticked, plain=plain, latex=latex.cell)


def report_html(result: Any, target: str | None = None) -> str:
    """One page that needs no other file. `target` chooses what the verdict and plots lead with."""
    from simstudy.analysis.report.content import content

    return _templates.get_template("report.html").render(content(result, target))


def notebook_html(result: Any) -> str:
    summary = result.summary()
    return _templates.get_template("notebook.html").render(
        table=tables.results(with_tests(summary), most=_NOTEBOOK_ROWS),
        messages=tables.messages(commonest(result.messages(), varying(summary)), MESSAGES_SHOWN),
        note=result.provenance()["note"],
        partial=not result.complete,
    )
