import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simstudy

METHODS = """
factor <- 1
half <- function(x, level) factor * qt((1 + level) / 2, length(x) - 1) * sd(x) / sqrt(length(x))
student <- function(data, level) {  # a comment
  cat("printed, with no end of line")
  list(estimate = mean(data), lower = mean(data) - half(data, level),
       upper = mean(data) + half(data, level), p_value = t.test(data)$p.value)
}
resampled <- function(data) c(mean(data), quantile(sample(data, 50, TRUE), c(.1, .9)))
troubled <- function(data) {
  if (data[1] > 1.5) stop("too \\"high\\" \u00e9")
  if (data[1] < -0.5) quit(status = 3)
  if (data[1] < 0.5) warning("rather low")
  c(estimate = mean(data), lower = -Inf, upper = Inf, process = Sys.getpid())
}
stuck <- function(data) { if (data[1] > 1.5) Sys.sleep(600); c(0, -1, 1) }
"""


def simulate(rng, n):
    return rng.normal(0.5, 1, n), 0.5


def student(data, level):
    test = stats.ttest_1samp(data, 0)
    return simstudy.Interval(data.mean(), *test.confidence_interval(level), p_value=test.pvalue)


STUDY = simstudy.Study(simulate, {"python": student}, parameters={"n": 6})


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.R").write_text(METHODS, encoding="utf-8")

    def run(*names, **keys):
        methods = [name if name == "python" else f"mine.R:{name}" for name in names]
        return simstudy.run(STUDY, **{"methods": methods, "replicates": 20, "workers": 1} | keys)

    return run


def test_an_r_method_gives_what_its_python_twin_gives(run):
    result, columns = run("python", "student", level=0.9), ["estimate", "lower", "upper", "p_value"]
    own, twin = (result.records(method=name)[columns] for name in ("student", "python"))
    assert_allclose(own, twin, rtol=1e-9)


def test_errors_deaths_and_warnings_are_those_replicates_own(run):
    result = run("troubled", replicates=16)
    records, first = result.records(), np.array([result.replay(x)[0][0] for x in range(16)])
    expected = np.select(
        [first > 1.5, first < -0.5, first < 0.5],
        ['RError: too "high" \u00e9', "RError: R ended with status 3.", "RWarning: rather low"],
        "",
    )
    assert len(set(expected)) == 4
    assert records["message"].tolist() == expected.tolist()
    assert records["status"].eq("error").tolist() == ((first > 1.5) | (first < -0.5)).tolist()
    assert records["process"].nunique() <= 1 + (first < -0.5).sum()


@pytest.mark.long
def test_seeds_do_not_depend_on_the_workers_and_a_timeout_spoils_one_replicate(run):
    alone = run("resampled", out="a").records()
    pd.testing.assert_frame_equal(alone, run("resampled", out="b", workers=2, chunk=3).records())
    assert alone["lower"].nunique() > 15
    result = run("stuck", out="c", timeout=3, replicates=8)
    first = np.array([result.replay(x)[0][0] for x in range(8)])
    assert (first > 1.5).any()
    assert result.records()["status"].eq("error").tolist() == (first > 1.5).tolist()


@pytest.mark.long
def test_an_edit_recomputes_what_it_reaches(run, tmp_path):
    def parts():
        run("student", "resampled", out="store")
        return {path.name for path in tmp_path.glob("store/parts/*/*")}

    def recomputed(file, text):
        before = parts()
        (tmp_path / file).write_text(text, encoding="utf-8")
        return {name.partition(".")[0] for name in parts() - before}

    assert recomputed("mine.R", METHODS.replace("a comment", "another")) == set()
    assert recomputed("mine.R", METHODS.replace("factor * qt", "2 * qt")) == {"student"}
    (tmp_path / "helper.R").write_text("factor <- 2")
    assert recomputed("mine.R", METHODS + "source(paste0('help', 'er.R'))")
    assert "student" in recomputed("helper.R", "factor <- 3")
    mine, twin = (run(x).records() for x in ("student", "python"))
    assert_allclose(mine["upper"] - mine["lower"], 3 * (twin["upper"] - twin["lower"]))


def test_mistakes_are_found_before_the_run(run, tmp_path, monkeypatch):
    with pytest.raises(simstudy.SimstudyError, match="Did you mean 'student'"):
        run("studnet")
    (tmp_path / "mine.R").write_text("f <- function(data, levle) 1")
    with pytest.raises(simstudy.SimstudyError, match="Did you mean 'level'"):
        run("f")
    (tmp_path / "mine.R").write_text("f <- function(data) {")
    with pytest.raises(simstudy.SimstudyError, match=r"mine\.R failed: .*unexpected end"):
        run("f")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(simstudy.SimstudyError, match="Rscript is not on the PATH"):
        run("f")
