"""An edit to a file that R reads, however it finds it, mixes no records."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.engine.local import run_request
from simstudy.engine.r.function import r_function
from simstudy.engine.request.build import build_request

# <name> stands for the estimate of the method `name`. No method spells the path of its file.
HELPERS = {
    "R/built.R": "built_k <- <built>",
    "R/outer.R": 'source(file.path("R", "inner.R"))',
    "R/inner.R": "nested_k <- <nested>",
    "R/reader.R": 'table_k <- read.csv("R/k.csv")$k',
    "R/k.csv": "k\n<table>",
    "R/once.R": "once_k <- <once>",
    "R/moved.R": "<moved>",
    "R/a program's input.txt": "<program>",
    "R/fatal.R": "fatal_k <- <fatal>",
}
SCRIPTS = {
    "one.R": """
        built <- function(data) { source(file.path("R", "built.R")); c(estimate = built_k) }
        nested <- function(data) { source("R/outer.R"); c(estimate = nested_k) }
    """,
    "two.R": """
        source("R/reader.R")
        table <- function(data) c(estimate = table_k)
        once <- function(data) {
          if (!exists("once_k")) capture.output(sys.source(paste0("R/once", ".R"), globalenv()))
          c(estimate = once_k)
        }
    """,
    "three.R": """
        moved <- function(data) {
          before <- setwd("R"); on.exit(setwd(before))
          c(estimate = dget(paste0("moved", ".R")))
        }
        program <- function(data) {
          name <- shQuote(paste0("R/a program's input", ".txt"))
          c(estimate = as.numeric(system2("cat", name, stdout = TRUE)))
        }
    """,
}
METHODS = {
    name: f"{file}:{name}"
    for file in SCRIPTS
    for name in re.findall(r"(\w+) <- func", SCRIPTS[file])
}
STUDY = simstudy.Study(lambda rng: (rng.normal(), 0.0), [lambda y: (y, y, y)], name="edited")


def write(folder, estimates):
    (folder / "R").mkdir(exist_ok=True)
    for name, template in (HELPERS | SCRIPTS).items():
        text = re.sub(r"<(\w+)>", lambda match: str(estimates.get(match[1])), template) + "\n"
        if not (folder / name).exists() or (folder / name).read_text() != text:
            (folder / name).write_text(text)


def run_through(folder, edits):
    estimates = dict.fromkeys(METHODS, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for number, edited in enumerate([set(), *edits], 1):
            estimates |= {name: 3 - estimates[name] for name in edited}  # a second edit undoes
            write(folder, estimates)
            values = {"methods": METHODS, "replicates": 2 * number, "workers": 1, "out": "out"}
            computed = run_request(build_request(STUDY, values)).computed
            found = simstudy.load("out").records().groupby("method")["estimate"].agg(list)
            assert found.to_dict() == {name: [x] * 2 * number for name, x in estimates.items()}
            files = {METHODS[name].partition(":")[0] for name in edited}
            reached = sum(each.partition(":")[0] in files for each in METHODS.values())
            assert computed <= 2 * len(METHODS) + 2 * (number - 1) * reached


@pytest.mark.long
def test_an_edit_to_every_helper_mixes_no_records(tmp_path):
    run_through(tmp_path, [set(METHODS)])


@pytest.mark.long
@settings(max_examples=3)
@given(st.lists(st.sets(st.sampled_from(list(METHODS)), min_size=1), min_size=2, max_size=2))
def test_no_sequence_of_edits_mixes_records(tmp_path_factory, edits):
    run_through(tmp_path_factory.mktemp("edits"), edits)


def test_inputs_are_noted_though_r_ends_and_outputs_are_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, {"fatal": 1})
    (tmp_path / "log.txt").touch()
    (tmp_path / ".Rprofile").write_text("options(digits = 5)\n")
    (tmp_path / "m.R").write_text("""
        f <- function(data) {
          library(splines); cat("called\\n", file = "log.txt", append = TRUE)
          source(paste0("R/fatal", ".R")); quit(status = 3)
        }
    """)
    function = r_function(tmp_path / "m.R", "f")
    with pytest.raises(Exception, match="R ended with status 3"):
        function(0.0, rng=np.random.default_rng(1))
    own = {path for path in function.paths_read() if path.startswith(f"{tmp_path}/")}
    assert own == {str(tmp_path / "R/fatal.R"), str(tmp_path / ".Rprofile")}
