"""How reading and fitting grow with the number of rows."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

import simstudy
from benchmarks.harness import Figure, growth, in_turns, run_peer

SIZES = (100_000, 1_000_000)
ROWS_A_GROUP = 10
MODELS = {
    "gaussian": "y ~ x + arm + (x|id)",
    "poisson": "count ~ x + arm + (1|id)",
}


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        files = [_write(Path(folder) / f"{rows}.csv", rows) for rows in SIZES]
        peer = run_peer("read_csv.R", files[-1])
        small, large = in_turns(*(partial(simstudy.read_table, file) for file in files))
        tables = [simstudy.read_table(file) for file in files]
    yield growth("`read_table`, 100,000 to a million rows", small, large)
    yield Figure(
        "`read_table`, a million rows, speed beside read.csv",
        peer / large,
        "times",
        detail=f"read.csv {peer:.2f} s",
    )
    for family, formula in MODELS.items():
        fits = [partial(simstudy.fit, formula, table, family) for table in tables]
        if any(fit().status != "ok" for fit in fits):
            raise RuntimeError(f"The {family} fit failed.")
        yield growth(f"`fit`, {family}, 100,000 to a million rows", *in_turns(*fits))


def _write(path: Path, rows: int) -> Path:
    rng = np.random.default_rng(1)
    group = np.arange(rows) // ROWS_A_GROUP
    x, treated = rng.normal(size=rows), group % 2
    intercept, slope = rng.normal(0, 0.5, (2, group[-1] + 1))[:, group]
    eta = 1 + 0.3 * x - 0.2 * treated + intercept
    columns = {
        "y": (eta + slope * x + rng.normal(size=rows)).round(5),
        "count": rng.poisson(np.exp(eta)),
        "x": x.round(5),
        "arm": np.array(["control", "treated"])[treated],
        "id": np.char.add("s", group.astype(str)),
    }
    pyarrow.csv.write_csv(pa.table(columns), path)
    return path
