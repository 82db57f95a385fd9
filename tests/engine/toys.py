"""Small studies, and ways to run and compare them."""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import pandas as pd

import simstudy

COMMAND = [sys.executable, "-m", "simstudy"]


@simstudy.batched(size=16)
def simulate(key, n, mu):
    return mu + jax.random.normal(key, (n,)), {"mu": mu, "each": jnp.full(n, mu)}


@simstudy.batched(size=8)
def noisy_mean(y, key):
    return y.mean() + 0.01 * jax.random.normal(key)


@simstudy.batched
def exact(y, level):
    z = jax.scipy.special.ndtri((1 + level) / 2)
    half = z / len(y) ** 0.5
    return {"mu": (y.mean(), y.mean() - half, y.mean() + half), "each": (y, y - z, y + z)}


@simstudy.batched(size=4)
def jittered(y, key, noisy_mean, half):
    centre = noisy_mean + 0.01 * jax.random.normal(key)
    return {"mu": simstudy.Interval(centre, centre - half, centre + half)}


NORMAL = simstudy.Study(
    simulate,
    [exact, jittered],
    parameters={"n": simstudy.Parameter(5, at_least=2), "mu": 0.0},
    options={"half": 1.0},
    shared={"noisy_mean": noisy_mean},
    memory=lambda settings: 8 * settings["n"],
)

# A user's file, for runs in other processes. The environment disturbs it without editing it.
PLAIN_FILE = """
import os
import signal
import time

import simstudy


def simulate(rng, n):
    return rng.normal(size=n), 0.0


def first(y, rng):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    centre = y.mean() + 0.01 * rng.normal()
    return centre, centre - 1, centre + 1


def second(y):
    if y[0] > 2 and os.environ.get("FAULT") == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if y[0] > 2 and os.environ.get("FAULT") == "hang":
        time.sleep(600)
    if y[0] > 2 and os.environ.get("FAULT") == "growth" and not hasattr(os, "hoard"):
        os.hoard = b"x" * 400_000_000
        time.sleep(1.1)  # loky looks at a worker's memory once a second
    return y[0], y[0] - 2, y[0] + 2


study = simstudy.Study(simulate, [first, second], parameters={"n": [3, 5]})
"""


def records(result):
    keys = [*result.parameters, "method", "replicate", "target", "unit"]
    return result.records().sort_values(keys, ignore_index=True)


def assert_same_records(result, expected):
    assert len(expected.records()) > 0
    pd.testing.assert_frame_equal(records(result), records(expected), check_exact=True)


def assert_undisturbed(folder, expected):
    """Through simstudy, and for a plain reader, who would see any record stored twice."""
    result = simstudy.load(folder)
    assert result.complete
    assert_same_records(result, expected)
    assert len(pd.read_parquet(folder / "parts")) == len(expected.records())
    summary = pd.read_csv(folder / "summary.csv")
    unset_as_nan = expected.summary().fillna(float("nan"))
    pd.testing.assert_frame_equal(summary, unset_as_nan, check_dtype=False, atol=1e-12)


def part_files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("parts/*/*.parquet")}


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes, **options)


def finish(*arguments, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done


def wait_until(condition, seconds=180, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return found
