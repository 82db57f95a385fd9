"""Scenarios: a study and its settings, from Hydra's `conf/`, a user's file or a Study."""

import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from simstudy.engine.request.references import is_reference, resolve
from simstudy.errors import SimstudyError, unknown
from simstudy.resources import CONF
from simstudy.study import Study


class Scenario(NamedTuple):
    name: str
    reference: str | None  # finds it again; None for a Study given as an object
    study: Study
    config: dict[str, Any]


def descriptions() -> dict[str, str]:
    """The built-in scenarios, without importing any."""
    files = sorted((CONF / "scenario").glob("*.yaml"))
    return {file.stem: read_yaml(file).get("description", "") for file in files}


def read_yaml(
    path: Path, loader: type[yaml.SafeLoader | yaml.BaseLoader] = yaml.SafeLoader
) -> dict[str, Any]:
    try:
        content = yaml.load(path.read_bytes(), loader)
    except OSError as error:
        raise SimstudyError(f"Cannot read {path}: {error.strerror}.") from error
    except yaml.YAMLError as error:
        raise SimstudyError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict | None):
        raise SimstudyError(f"{path} must hold lines of the form `key: value`.")
    return content or {}


def find_scenario(scenario: str | os.PathLike[str] | Study) -> Scenario:
    defaults = read_yaml(CONF / "config.yaml")
    if isinstance(scenario, Study):
        return Scenario(_name_of(scenario), None, scenario, defaults)
    if not isinstance(scenario, str | os.PathLike):
        raise SimstudyError(f"Give a scenario's name, a file or a Study, not {scenario!r}.")
    reference = os.fspath(scenario)
    if is_reference(reference):
        study = _study(reference)
        return Scenario(_name_of(study), reference, study, defaults)
    known = sorted(file.stem for file in (CONF / "scenario").glob("*.yaml"))
    if reference not in known:
        raise SimstudyError(unknown("scenario", reference, known))
    config = dict(_composed(reference))
    return Scenario(reference, reference, _study(config["study"]), config)


@cache
def _composed(name: str) -> dict[str, Any]:
    from hydra import compose, initialize_config_dir
    from hydra.core.global_hydra import GlobalHydra
    from omegaconf import OmegaConf

    # The caller may be a Hydra application itself, and Hydra allows one at a time.
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF.resolve()), version_base="1.3"):
            config: Any = OmegaConf.to_container(
                compose("config", [f"+scenario={name}"]), resolve=True
            )
    finally:
        GlobalHydra.instance().hydra = callers
    return config


def _study(reference: str) -> Study:
    study = resolve(reference)
    if not isinstance(study, Study):
        raise SimstudyError(f"{reference} is not a simstudy.Study.")
    return study


def _name_of(study: Study) -> str:
    """The simulator's file, which is the same from a script and from the command line."""
    function = getattr(study.simulate, "function", study.simulate)
    file = getattr(function, "__globals__", {}).get("__file__")
    return study.name or (Path(file).stem if file else "study")
