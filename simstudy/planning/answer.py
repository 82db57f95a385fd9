"""What a plan found, in words and as a curve."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.analysis.digits import with_error
from simstudy.analysis.text_rows import aligned
from simstudy.engine.results.result import Result
from simstudy.planning.aim import Aim

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Print it for the answer in words.

    value: the smallest value that is enough, or None.
    range: the values between which it lies, given the Monte Carlo error, at about 95%. The upper
        one is None if it may lie beyond all that were offered.
    best: the value with the best estimate.
    curve: each value that was run, with its estimate, mcse, replicates and failure_rate.
    warnings: such as that the test does not hold its level there.
    result: every run, as from `simstudy.load`.
    """

    value: Any
    range: tuple[Any, Any]
    best: Any
    curve: pd.DataFrame
    warnings: list[str]
    result: Result
    _aim: Aim
    _subject: str
    _on_level: str

    @property
    def _vary(self) -> str:
        return str(self.curve.columns[0])

    def _at(self, value: Any) -> str:
        row = self.curve[self.curve[self._vary] == value].iloc[0]
        return with_error(row["estimate"], row["mcse"]) or "unknown"

    def _sentences(self) -> list[str]:
        vary, measure, (least, most) = self._vary, self._aim.measure, self.range
        if self.value is None:
            return [
                f"No value of {vary} that was offered gives {self._aim} for {self._subject}. The "
                f"best is {vary}={self.best:g}, where the {measure} is {self._at(self.best)}.",
                *[f"Within Monte Carlo error, {least} may be enough."] * (least is not None),
            ]
        doubt = "Monte Carlo error leaves no other answer."
        if least != most:
            end = "more than any offered" if most is None else f"{most:g}"
            doubt = f"Given the Monte Carlo error, the answer lies from {least:g} to {end}."
        return [
            f"{vary}={self.value:g} is the smallest value that gives {self._aim} for "
            f"{self._subject}. The run there has {self._at(self.value)}.",
            doubt,
            self._on_level,
        ]

    def __repr__(self) -> str:
        rows = [
            [f"{value:g}", with_error(estimate, mcse), f"{count:,.0f}"]
            for value, estimate, mcse, count, _ in self.curve.to_numpy()
        ]
        table = aligned([[self._vary, self._aim.measure, "replicates"], *rows], labels=0)
        paragraphs = [" ".join(self._sentences()), *(f"Warning: {x}" for x in self.warnings)]
        return "\n".join([*table, "", *(textwrap.fill(text, 96) for text in paragraphs)])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The runs with ±1.96 Monte Carlo standard errors, the goal, and the answer's range."""
        from simstudy.analysis.plots import style

        ax, curve, (least, most) = style.axes(ax), self.curve, self.range
        x = curve[self._vary]
        bars = 1.96 * curve["mcse"]
        ax.errorbar(x, curve["estimate"], bars, color=style.BLUE, marker="o", ms=4, capsize=2)
        style.reference_line(ax, self._aim.value)
        title = "No value is enough"
        if self.value is not None:
            ax.axvspan(least, x.max() if most is None else most, color=style.RED, alpha=0.12, lw=0)
            ax.axvline(self.value, color=style.RED, linewidth=1)
            title = f"{self._vary} = {self.value:g} gives {self._aim}"
        ax.set(title=style.text(title), xlabel=style.text(self._vary))
        ax.set_ylabel(f"{self._aim.measure.capitalize()} for {style.text(self._subject)}")
        ax.grid(alpha=0.25)
        return ax
