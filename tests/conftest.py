import os
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings
from packaging.version import Version

# Idle BLAS threads spin, which slows the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the suite's time is compilation, and most of its kernels run once.
# An XLA that lacks a flag aborts, and the older code generator went with JAX 0.10.
_OLDER_GENERATOR = "--xla_cpu_use_fusion_emitters=false " * (
    Version(version("jaxlib")) < Version("0.11")
)
os.environ.setdefault("XLA_FLAGS", _OLDER_GENERATOR + "--xla_backend_optimization_level=1")

SHARED = Path(__file__).parents[2] / "shared"
KERNEL_FOLDERS = {"numerics", "models", "intervals", "methods"}

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever modules are imported, which would unseed it.
providers = sys.modules.get("hypothesis.internal.conjecture.providers")  # not in older releases
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


def pytest_configure(config):
    """The processes of one test run share their compilations."""
    if "SIMSTUDY_CACHE" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["SIMSTUDY_CACHE"] = cache.name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the tests that quick.txt lists, before `-m` selects."""
    lines = Path(__file__).with_name("quick.txt").read_text().splitlines()
    listed = [line for line in lines if line and not line.startswith("#")]
    for item in items:
        if any(part in item.nodeid for part in listed):
            item.add_marker(pytest.mark.quick)
    gone = [part for part in listed if not any(part in item.nodeid for item in items)]
    if gone and config.option.markexpr == "quick" and not config.option.file_or_dir:
        raise pytest.UsageError(f"tests/quick.txt lists tests that do not exist: {gone}")


@pytest.fixture(scope="session")
def needs():
    """`needs(present, what)` skips without an outside resource; in CI that is a failure."""

    def require(present, what):
        if not present:
            (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")

    return require


@pytest.fixture(scope="session")
def shared(needs):
    needs(SHARED.is_dir(), "the reference data in ../shared")
    return SHARED


@pytest.fixture(scope="module", autouse=True)
def float64_for_kernels(request):
    """Only kernel tests get float64: entry points must switch it on by themselves."""
    if request.path.relative_to(Path(__file__).parent).parts[0] not in KERNEL_FOLDERS:
        yield
        return
    import jax

    with jax.enable_x64(True):
        yield
