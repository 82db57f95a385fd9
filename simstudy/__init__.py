"""Monte Carlo coverage experiments for prediction intervals in mixed models."""

from importlib import import_module
from typing import Any

from simstudy import installation  # noqa: F401 (it notes the time of this import)

# Imported on first use, so that `import simstudy` and `--help` load neither JAX nor pandas.
_HOMES = {
    "Interval": "simstudy.study",
    "Parameter": "simstudy.study",
    "SimstudyError": "simstudy.errors",
    "Status": "simstudy.study",
    "Study": "simstudy.study",
    "batched": "simstudy.study",
    "check": "simstudy.checking.check",
    "fit": "simstudy.fitting.fit",
    "fit_nonlinear": "simstudy.fitting.nonlinear",
    "load": "simstudy.engine.results.result",
    "mixed_methods": "simstudy.studies.mixed.own_simulator",
    "mixed_study": "simstudy.studies.mixed.study",
    "nonlinear_model": "simstudy.fitting.nonlinear",
    "plan": "simstudy.planning.plan",
    "read_table": "simstudy.data.read",
    "report": "simstudy.engine.results.documents",
    "run": "simstudy.engine.run",
    "summarize": "simstudy.analysis.summarize",
    "table": "simstudy.analysis.table",
    "tables": "simstudy.engine.results.documents",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'simstudy' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
