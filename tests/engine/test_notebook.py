"""A study in a real Jupyter kernel, whose cells are edited and run again."""

import pytest

import simstudy

STUDY = """
import jax
import simstudy

HALF = 1.0

@jax.jit
def widened(y):
    return y + HALF

def simulate(rng, n):
    return rng.normal(size=n).mean(), 0.0

def edited(y):
    return y, y - HALF, y + HALF

def jitted(y):
    return y, y - HALF, widened(y)

def spared(y):
    return y, y - 0.5, y + 0.5

def make_study():
    return simstudy.Study(simulate, [edited, jitted, spared], parameters={"n": 3})
"""
RUN = "simstudy.run(make_study(), n={grid}, replicates=4, workers=1, out='out')"


@pytest.fixture
def execute(tmp_path, monkeypatch):
    """Runs a cell, and gives all that it showed."""
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    monkeypatch.setenv("JUPYTER_PLATFORM_DIRS", "1")  # or its import warns
    from jupyter_client.manager import start_new_kernel

    manager, client = start_new_kernel(cwd=str(tmp_path))

    def run_cell(code):
        shown = []
        reply = client.execute_interactive(code, timeout=120, output_hook=shown.append)
        assert reply["content"]["status"] == "ok", reply["content"]
        return " ".join(str(message["content"]) for message in shown)

    yield run_cell
    client.stop_channels()
    manager.shutdown_kernel(now=True)


@pytest.mark.long
def test_an_edited_cell_supersedes_its_own_methods_records(execute, tmp_path):
    def widths():
        rows = simstudy.load(tmp_path / "out").summary().query("measure == 'width'")
        return {(x.method, x.n): round(x.estimate, 5) for x in rows.itertuples()}

    execute(STUDY)
    assert "<table" in execute(RUN.format(grid=[3, 4]))
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/parts/*/*")}
    execute(STUDY)
    assert "is not what it was" not in execute(RUN.format(grid=[3, 4]))
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/parts/*/*")} == before

    execute(STUDY.replace("HALF = 1.0", "HALF = 2.0"))
    assert "no longer current" in execute(RUN.format(grid=[4, 5]))
    spared = {("spared", n): 1 for n in (3, 4, 5)}
    assert widths() == spared | {(name, n): 4 for name in ("edited", "jitted") for n in (4, 5)}

    execute("HALF = 3.0")
    execute(RUN.format(grid=5))
    assert widths() == spared | {("edited", 5): 6, ("jitted", 5): 6}
