"""Scenarios: a study and its settings, from Hydra's `conf/`, a user's file or a Study."""

import os
import re
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.data.files.yaml_file import is_yaml, read_yaml
from simstudy.engine.request.references import is_reference, resolve
from simstudy.errors import SimstudyError, raise_problems, unknown
from simstudy.resources import CONF
from simstudy.study import Study

_MIXED_STUDY = "simstudy.studies.mixed.scenario:from_file"


class Scenario(NamedTuple):
    name: str
    reference: str | None  # finds it again; None for a Study given as an object
    study: Study
    config: dict[str, Any]


def descriptions() -> dict[str, str]:
    """The built-in scenarios, without importing any."""
    files = sorted((CONF / "scenario").glob("*.yaml"))
    return {file.stem: read_yaml(file).get("description", "") for file in files}


def find_scenario(scenario: str | os.PathLike[str] | Study | Scenario) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    defaults = read_yaml(CONF / "config.yaml")
    if isinstance(scenario, Study):
        return Scenario(_name_of(scenario), None, scenario, defaults)
    if not isinstance(scenario, str | os.PathLike):
        raise SimstudyError(f"Give a scenario's name, a file or a Study, not {scenario!r}.")
    reference = os.fspath(scenario)
    if is_reference(reference) and not is_yaml(reference):
        study = _study(reference)
        return Scenario(_name_of(study), reference, study, defaults)
    if is_yaml(reference):
        return _from_file(Path(reference), reference, defaults)
    known = sorted(file.stem for file in (CONF / "scenario").glob("*.yaml"))
    if reference not in known:
        raise SimstudyError(unknown("scenario", reference, known))
    if "formula" in read_yaml(file := CONF / "scenario" / f"{reference}.yaml"):
        return _from_file(file, reference, defaults)
    config = dict(_composed(reference))
    return Scenario(reference, reference, _study(config["study"]), config)


def _from_file(file: Path, reference: str, defaults: dict[str, Any]) -> Scenario:
    """It names a `study` and sets its keys, or describes a mixed study by its `formula`."""
    content, keys = read_yaml(file), [*defaults, "targets"]
    if "formula" in content and "study" not in content:
        own = {key: content.pop(key) for key in [*content] if key not in keys}
        study = resolve(_MIXED_STUDY)(own, file)
    elif isinstance(content.get("study"), str):
        study = _study(_beside(file, content["study"]))
        keys += [*study.parameters, *study.options]
        raise_problems(f"{file}: {unknown('key', x, keys)}" for x in content if x not in keys)
    else:
        raise SimstudyError(f"{file} needs a formula, as in `formula: y ~ x + (1|g)`, or a study.")
    if isinstance(content.get("methods"), list):
        content["methods"] = [_beside(file, method) for method in content["methods"]]
    name = study.name if "formula" in read_yaml(file) else file.stem
    return Scenario(name or file.stem, reference, study, defaults | content)


def _beside(file: Path, reference: Any) -> Any:
    """A reference to code, with its path taken from the file's folder."""
    is_path = isinstance(reference, str) and re.search(r"(?i)\.(py|r)(:|$)", reference)
    return str(file.parent / reference) if is_path else reference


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
