"""What the commands print and write is complete."""

import errno
import os

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.cli import own_data
from simstudy.cli.main import main


def test_summarize_prints_paired_differences_for_many_groups(tmp_path, capsys):
    rng = np.random.default_rng(1)
    rows = [
        {"n": n, "method": method, "estimate": draw + shift * n, "se": 1.0}
        for n in (1, 2, 3)
        for draw in rng.normal(size=20)
        for method, shift in [("old", 0), ("new", 0.25)]
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "sim.csv", index=False)
    options = ["--truth", "0", "--by", "n", "method", "--reference", "old"]
    assert main(["summarize", str(tmp_path / "sim.csv"), *options]) == 0
    header, *lines = capsys.readouterr().out.partition("reference:\n")[2].splitlines()[:4]
    assert "bias_difference" in header
    for line, n in zip(lines, (1, 2, 3), strict=True):
        assert line.split()[:2] == [str(n), "new"]
        assert str(0.25 * n) in line.split()


def test_summarize_counts_an_infinite_estimate_as_a_failure():
    summary = simstudy.summarize(pd.DataFrame({"estimate": [1, 3, np.inf]}), truth=0)
    (bias,) = summary.query("measure == 'bias'").itertuples()
    assert (bias.estimate, bias.n_failed) == (2, 1)


@pytest.mark.parametrize("earlier", [{}, {"out.csv": "earlier"}])
def test_a_failed_write_leaves_what_was_there(tmp_path, monkeypatch, earlier):
    def fill_the_disk(_, stream, **__):
        stream.write("half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    for name, text in earlier.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
    with pytest.raises(simstudy.SimstudyError, match="No space left"):
        own_data.write(pd.DataFrame({"a": [1]}), str(tmp_path / "out.csv"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == earlier


def test_a_link_and_a_pipe_are_written_through(tmp_path):
    (tmp_path / "link.csv").symlink_to(tmp_path / "real.csv")
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    for name in ("link.csv", "pipe"):
        own_data.write(pd.DataFrame({"a": [1]}), str(tmp_path / name))
    assert (tmp_path / "real.csv").read_bytes() == os.read(reader, 99) == b"a\n1\n"
    os.close(reader)
