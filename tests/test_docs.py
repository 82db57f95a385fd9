"""The manual's code runs as printed: ```python blocks, and the `$ ` lines of ```console blocks.

A page is one session in an empty folder. A block that opens with `# name.ext` is a file to save.
A tutorial's ```text blocks are what its code prints, with `...` for lines that are left out.
"""

import re
import shlex
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from simstudy.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
ALL_MARKDOWN = [ROOT / "README.md", *PAGES, *ROOT.glob("[abe]*/**/README.md")]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def is_run(language, text):
    return language in ("python", "console") or saved_as(text)


def saved_as(text):
    return (match := re.match(r"# (\w+\.\w+)\n", text)) and match[1]


def run_command(line):
    words = shlex.split(line, comments=True)
    if words[0] == "simstudy":
        assert main(words[1:]) == 0, line  # in this process, to share compilations
    else:
        subprocess.run(line, shell=True, check=True)


def quoted_but_not_printed(page, printed):
    quoted = [text for language, text in blocks(page) if language == "text"]
    passages = [" ".join(part.split()) for text in quoted for part in text.split("...\n")]
    return [passage for passage in passages if passage not in " ".join(printed.split())]


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(is_run(*block) for block in blocks(p))], ids=lambda p: p.stem
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "__main__"}
    for language, text in blocks(page):
        if name := saved_as(text):
            Path(name).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "console":
            for line in re.findall(r"^\$ (.+)", text.replace("\\\n", " "), re.MULTILINE):
                run_command(line)
    plt.close("all")
    if page.read_text().startswith("# Tutorial"):
        assert quoted_but_not_printed(page, capsys.readouterr().out) == []


def test_the_readme_shows_what_its_first_command_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    found = blocks(ROOT / "README.md")
    run_command(found[0][1].splitlines()[0].rpartition(".venv/bin/")[2])
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    shown = next(text for language, text in found if language == "text").splitlines()
    assert any("recommended" in line for line in shown)
    assert [line for line in shown if line != "..." and line.split() not in printed] == []


@pytest.mark.parametrize("page", ALL_MARKDOWN, ids=lambda p: str(p.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", ALL_MARKDOWN, ids=lambda p: str(p.relative_to(ROOT)))
def test_links_to_sections_lead_to_a_heading(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#([^)\s]+)\)", page.read_text())
    assert [x for x in links if x[1] not in anchors(page.parent / (x[0] or page.name))] == []


def test_the_readme_lists_every_page():
    manual = (ROOT / "README.md").read_text().partition("## Manual")[2]
    assert [page.name for page in PAGES if f"(docs/{page.name})" not in manual] == []
