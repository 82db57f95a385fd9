import numpy as np
import pandas as pd

import simstudy
from simstudy.analysis import advice
from simstudy.analysis.digits import with_error
from simstudy.analysis.verdict import FAILS, HOLDS, NEARLY, UNDECIDED, judge
from tests.analysis.summaries import summary_of


def sentences(verdict):
    return [advice.plain(text) for text in advice.sentences(verdict, {"exact": "Student's t."})]


def test_names_the_valid_the_sharpest_and_the_failing_cells():
    methods = {
        "wide": (0.99, 3),
        "exact": (0.95, 2),
        "twin": (0.95, 2),
        "oracle": (0.95, 1.5),
        "close": (0.935, 1.9),
        "small_m": (lambda cell: 0.8 if cell["m"] == 5 else 0.95, 1),
    }
    summary = summary_of(methods, replicates=20_000, m=[5, 10, 20], sigma=[0.5, 1.0])
    [verdict] = judge(summary, level=0.95)
    assert set(verdict.named(HOLDS)) == {"wide", "exact", "twin", "oracle"}
    assert (verdict.named(NEARLY), verdict.named(FAILS)) == (["close"], ["small_m"])
    assert {verdict.sharpest, *verdict.ties} == {"exact", "twin"}
    failing = verdict.cells.query("method == 'small_m' and short")["cell"]
    assert failing.tolist() == ["m=5, sigma=0.5", "m=5, sigma=1"]
    assert verdict.methods.set_index("method").loc["wide", "above"] == 6
    assert "small_m fails: short in 2 of 6 cells, down to" in sentences(verdict)[-2]
    assert "wide is conservative in 6 of 6 cells: it covers up to 99" in " ".join(
        sentences(verdict)
    )
    assert "cannot be used" in sentences(verdict)[-1]


def test_the_advice_names_one_method_and_its_price():
    methods = {"exact": (0.95, 3), "narrow": (0.8, 2), "oracle": (0.95, 1)}
    [verdict] = judge(summary_of(methods, replicates=200_000), level=0.95)
    assert sentences(verdict)[0].startswith(
        "Use exact (Student's t). It holds the 95% level. It is 50% wider than the "
        "narrowest, narrow, which covers"
    )
    [alone] = judge(summary_of({"narrow": (0.8, 2)}), level=0.95)
    assert sentences(alone)[0].startswith("Only narrow answers this target, and it does not hold")


def test_a_shortfall_is_weighed_by_its_size():
    [verdict] = judge(summary_of({"a": (0.946, 1)}, replicates=500_000), level=0.95)
    assert verdict.named(HOLDS) == ["a"]


def test_a_short_run_rarely_crowns_a_failing_method():
    methods = {f"failing{index}": (0.92, 1) for index in range(200)}
    [verdict] = judge(summary_of(methods, replicates=200), level=0.95)
    assert len(verdict.named(HOLDS)) <= 10


def test_a_valid_method_is_rarely_faulted_however_many_cells():
    methods = {f"valid{index}": (0.95, 1) for index in range(200)}
    [verdict] = judge(summary_of(methods, replicates=600, m=range(50)), level=0.95)
    assert len(verdict.named(HOLDS)) >= 185
    uncorrected = verdict.cells.eval("coverage + 2 * mcse < 0.95").groupby(verdict.cells["method"])
    assert uncorrected.any().mean() > 0.2


def test_few_replicates_convict_but_do_not_acquit():
    [verdict] = judge(summary_of({"a": (1, 1), "b": (0.3, 1)}, replicates=20), level=0.95)
    assert (verdict.named(UNDECIDED), verdict.named(FAILS)) == (["a"], ["b"])
    assert verdict.sharpest is None


def test_a_failed_replicate_is_a_miss():
    data = pd.DataFrame({"method": "a", "target": "x", "lower": -1.0, "upper": np.ones(400)})
    data.loc[:99, "upper"] = np.nan
    [verdict] = judge(simstudy.summarize(data, truth=0, by=["method", "target"]), level=0.95)
    assert sentences(verdict)[-1] == "a fails: it covers 75% (no interval in 25% of cases)."


def test_each_level_is_judged_against_itself():
    summary = summary_of({"fixed": (0.8, 1)}, level=[0.8, 0.95])
    verdicts = judge(summary, level=0.95)
    assert [(v.level, v.methods["verdict"][0]) for v in verdicts] == [(0.8, HOLDS), (0.95, FAILS)]


def test_widths_are_compared_in_shared_cells_only():
    easy = summary_of({"everywhere": (0.97, 1), "partly": (0.97, 1.2)}, m=[100])
    hard = summary_of({"everywhere": (0.97, 9)}, m=[2])
    [verdict] = judge(pd.concat([easy, hard]), level=0.95)
    assert (verdict.sharpest, verdict.ties) == ("everywhere", ())
    assert "partly holds the level too, with wider intervals." in sentences(verdict)


def test_a_method_without_the_swept_option_is_compared_at_each_value():
    plain = summary_of({"plain": (0.97, 1)}, m=[5, 10], bootstrap=[np.nan])
    boot = summary_of({"boot": (0.97, 2)}, m=[5, 10], bootstrap=[99, 999])
    [verdict] = judge(pd.concat([plain, boot]), level=0.95)
    assert verdict.methods["cells"].tolist() == [4, 4]
    assert verdict.sharpest == "plain"


def test_two_swept_options_of_one_method():
    plain = summary_of({"plain": (0.97, 1)}, m=[5, 10], a=[np.nan], b=[np.nan])
    tuned = summary_of({"tuned": (0.97, 2)}, m=[5], a=[1, 2], b=[1, 2, 3])
    [verdict] = judge(pd.concat([plain, tuned]), level=0.95)
    assert verdict.methods["cells"].tolist() == [7, 6]
    assert verdict.cells["number"].nunique() == 7


def test_no_method_comes_closest_when_none_gave_an_interval():
    summary = summary_of({"a": (0.0, 1), "b": (0.0, 1)})
    summary.loc[summary["measure"] == "failure_rate", "estimate"] = 1.0
    [verdict] = judge(summary, level=0.95)
    assert sentences(verdict)[0] == "No method gave an interval: see the failures."


def test_an_mcse_that_is_rounding_error_is_not_shown():
    assert (with_error(1.0, 7e-10), with_error(0.5, 0.004)) == ("1", "0.500 (.004)")


def test_a_name_quoted_in_a_description_is_set_as_a_name():
    text = advice.explained("bp_boot", {"bp_boot": "`bp` with percentiles."})
    assert text == f"{advice.name('bp_boot')} ({advice.name('bp')} with percentiles)"
