"""Power and type I error are kept apart, and summaries can be split by a property."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy import plots
from simstudy.cli.main import main


def simulate(rng, effect):
    size, truth = rng.integers(1, 4, 2) ** 2, np.array([0, effect])
    return (truth + rng.normal(size=2) / np.sqrt(size), size), {"both": truth, "one": effect}


def z_test(data):
    estimate, size = data
    limits, p = estimate + np.array([[-1.0], [1]]), 2 * stats.norm.sf(abs(estimate) * np.sqrt(size))
    both = simstudy.Interval(estimate, *limits, p_value=p, diagnostics={"at_size": size})
    return {"both": both, "one": simstudy.Interval(estimate[1], *limits[:, 1], p_value=p[1])}


def bare(data):
    return {"both": simstudy.Interval(data[0], data[0] - 0.5, data[0] + 0.5)}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    study = simstudy.Study(simulate, [z_test, bare], parameters={"effect": [0.0, 1.0]})
    return simstudy.run(study, replicates=1500, out=tmp_path_factory.mktemp("z") / "s", workers=1)


def test_p_values_decide_and_null_truths_stand_apart(result):
    found = result.summary().query("method == 'z_test'").set_index(["effect", "target", "measure"])
    records = result.records(method="z_test", target="both", effect=1)
    rates = (records["p_value"] <= 0.05).groupby(records["unit"]).mean()
    assert found.loc[(1, "both", "type_i_error"), "estimate"] == pytest.approx(rates[0])
    assert found.loc[(1, "both", "power"), "estimate"] == pytest.approx(rates[1])
    assert rates[0] == pytest.approx(0.05, abs=0.017)
    assert (1, "one", "type_i_error") not in found.index
    lead, _, cells = str(result).partition("\n\n")
    assert lead.startswith("Tests of both: z_test keeps the 5% level.")
    null, other = cells.split("effect=1")
    assert "type I error" in null
    assert "power" not in null
    assert "power" in other


def test_a_plot_never_averages_them(result):
    chosen = {"target": "one", "methods": ["z_test"]}
    curve = plots.power(result, "effect", **chosen)
    (null, power), line = curve.lines[0].get_ydata(), curve.lines[-1].get_ydata()[0]
    assert (null, line) == (pytest.approx(0.05, abs=0.017), 0.05)
    assert plots.lollipop(result, "power", **chosen).lines[-1].get_xdata()[0] == power
    assert plots.lollipop(result, "power", effect=0, **chosen).get_xlabel().startswith("Type I")
    plt.close("all")


def test_coverage_by_a_property_that_another_method_lends(result, capsys):
    rows = result.summary("at_size").query("method == 'bare' and measure == 'coverage'")
    assert rows["at_size"].tolist() == [1, 4, 9] * 2
    z = (rows["estimate"] - (2 * stats.norm.cdf(0.5 * np.sqrt(rows["at_size"])) - 1)) / rows["mcse"]
    assert abs(z).max() < 3.3
    binomial = np.sqrt(rows["estimate"] * (1 - rows["estimate"]) / 1000)
    assert (rows["mcse"] / binomial).between(0.85, 1.15).all()
    assert plots.conditional(result, "at_size").get_xlabel() == "at_size"
    plt.close("all")
    assert main(["summarize", str(result.path), "--by", "at_size"]) == 0
    assert "at_size" in capsys.readouterr().out


def test_ranges_of_a_function_of_the_records(result):
    summary = result.summary(lambda records: abs(records.estimate - records.truth), [0.5])
    rows = summary.query("method == 'bare' and measure == 'coverage' and effect == 1")
    assert dict(zip(rows["group"], rows["estimate"], strict=True)) == {
        "up to 0.5": 1,
        "over 0.5": 0,
    }
    assert result.summary("estimate")["by_estimate"].nunique() == 5
    with pytest.raises(simstudy.SimstudyError, match="Did you mean 'at_size'"):
        result.summary("at_sise")
