"""The manual's table of models by methods is the registry's. The failure prints the new one."""

from pathlib import Path

import pytest

from tests.design.examples import KINDS, fitted, methods_of

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


def offers(fit, method):
    predicts = [target for target, methods in fit.intervals.items() if method in methods]
    marks = ["C"] if method in fit.tests else []
    if predicts:
        marks.append("R" if predicts == ["response"] else "P")
    return " ".join(marks)


def table():
    fits, rows = [fitted(name) for name in KINDS], {}
    for method in dict.fromkeys(method for fit in fits for method in methods_of(fit)):
        rows.setdefault(tuple(offers(fit, method) for fit in fits), []).append(f"`{method}`")
    lines = [["Methods", *(f"`{name}`" for name in KINDS)]]
    lines += [["---"] * len(lines[0]), *([", ".join(x), *marks] for marks, x in rows.items())]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


@pytest.mark.long
def test_the_manual_has_the_registrys_table():
    assert f"\n\n{table()}\n\n" in PAGE.read_text(), f"{PAGE.name} should have:\n{table()}"
