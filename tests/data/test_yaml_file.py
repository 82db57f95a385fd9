"""YAML files mean what was typed, and none can grow past the limit."""

import pytest

import simstudy
from simstudy import SimstudyError
from simstudy.analysis.papers.layout import load_paper
from simstudy.data.files.yaml_file import read_yaml
from simstudy.engine.request.build import build_request

BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60))
MERGES = "a0: &a0 {x: 1}\n" + "".join(
    f"a{k + 1}: &a{k + 1} {{<<: [*a{k}, *a{k}]}}\n" for k in range(60)
)
STUDY = """
import simstudy

def simulate(rng, wide):
    return rng.normal(), 0.0

def mean(data):
    return data, data - 2, data + 2

study = simstudy.Study(simulate, [mean], parameters={"wide": False})
"""


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, encoding="utf-8", **options):
        (tmp_path / "a.yaml").write_bytes(text.encode(encoding))
        return read_yaml(tmp_path / "a.yaml", **options)

    return save_and_read


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("[010, 020, 08, -09, 0]", [10, 20, 8, -9, 0]),
        ("[1e-3, 1E4, -.5, 2., 01.5, .inf]", [0.001, 10000.0, -0.5, 2.0, 1.5, float("inf")]),
        ("\xa0{arm:\xa01}", {"arm": 1}),
        ("[10_000, 0x1F]", [10000, 31]),
        ("['010', 8:30, 1:30.5, 1_2, 0b1, =]", ["010", "8:30", "1:30.5", "1_2", "0b1", "="]),
        ("[no, yes, NO, off, true, null]", ["no", "yes", "NO", "off", True, None]),
        ("{random: yes, on: no, null: -2, 1: 2}", {"random": True, "on": False, "null": -2, 1: 2}),
        ("[&a {x: 1, y: 2}, {<<: *a, x: 3}]", [{"x": 1, "y": 2}, {"x": 3, "y": 2}]),
    ],
)
def test_values_are_what_was_typed(read, typed, meant):
    assert repr(read(f"dose: {typed}")["dose"]) == repr(meant)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "over 1,000,000 characters"),
        (MERGES, "over 1,000,000 characters"),
        (f"a: &a {'x' * 2000}\nb: [{'*a, ' * 600}]", "over 1,000,000 characters"),
        ("#" * 1_000_001, "over 1,000,000 characters"),
        ("coef: &a [*a]", "an alias holds itself"),
        ("coef: &a {x: *a}", "an alias holds itself"),
        ("coef:\n" + "- " * 2000 + "1", "nested too deeply"),
        ("sd: 1\ncoef: 2\nsd: 3", "line 3 gives 'sd' again"),
        ("design:\n\tg: 3", "line 2.*not tabs"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_what_is_huge_or_doubtful_is_refused(read, text, message, as_text):
    with pytest.raises(SimstudyError, match=f"a.yaml.*{message}"):
        read(text, as_text=as_text)


def test_text_is_unicode(read):
    for encoding in "utf-8", "utf-8-sig", "utf-16":
        assert read("a: 1\nb: Zürich\n", encoding)["b"] == "Zürich"
    with pytest.raises(SimstudyError, match=r"line 2: .* not UTF-8"):
        read("a: 1\nb: Zürich\n", "cp1252")


def test_an_impossible_date_is_an_error_of_the_file(read):
    with pytest.raises(SimstudyError, match=r"a\.yaml is not valid YAML: month"):
        read("day: 2024-13-01")


@pytest.mark.parametrize("name", ["aliases.yaml", "recursive_alias.yaml"])
@pytest.mark.parametrize("use", [simstudy.run, lambda file: load_paper(str(file))])
def test_studies_and_layouts_refuse_endless_aliases(shared, name, use):
    with pytest.raises(SimstudyError, match=f"{name}: .*alias"):
        use(shared / "cases" / name)


def test_extensions_in_any_letter_case_and_a_sweep_of_yes_and_no(tmp_path):
    (tmp_path / "OWN.PY").write_text(STUDY)
    (tmp_path / "RUN.YML").write_text("study: OWN.PY\nmethods: [OWN.PY:mean]\nwide: [no, yes]")
    request = build_request(tmp_path / "RUN.YML", {})
    assert [job.settings["wide"] for job in request.jobs] == [False, True]
    assert len(build_request(tmp_path / "OWN.PY", {}).jobs) == 1
    (tmp_path / "Paper.Yaml").write_text("title: Mine")
    assert load_paper(str(tmp_path / "Paper.Yaml")).title == "Mine"
