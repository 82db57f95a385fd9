import shutil

import pytest

from simstudy.engine.r.process import RProcess


@pytest.fixture(scope="session", autouse=True)
def needs_r(needs):
    needs(shutil.which("Rscript"), "R")


@pytest.fixture(scope="module")
def evaluate():
    """In the C locale, as in many batch jobs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LC_ALL", "C")
        process = RProcess()
    yield lambda code: process.evaluate(f"local({code}, new.env(parent = globalenv()))")[0]
    process.close()
