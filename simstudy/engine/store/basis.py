"""What a study was when a request was made, and which earlier records that supersedes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from simstudy.engine.store.series import Series, series_version


class Edit(NamedTuple):
    """What has changed under a series: the simulator, unless a method or a file is named."""

    method: str = ""
    file: str = ""


@dataclass(frozen=True)
class Basis:
    """It is stored with a request. One that was stored without it supersedes only what it names."""

    study: str
    simulator: str
    methods: dict[str, str]  # the version of each one's code, whatever its options
    guests: list[str]  # those of the request's methods that are not the study's own
    loaded: dict[str, dict[str, str]]  # for a parameter with `load`: each file's content
    named_after: str | None = None  # the file that names the study, if it has no name of its own

    @classmethod
    def of(cls, request: Mapping[str, Any]) -> "Basis | None":
        return cls(**request["basis"]) if "basis" in request else None


class Edits:
    """What later requests say of each study. Add them newest first."""

    def __init__(self, *later: Basis) -> None:
        self._simulators: dict[str, str] = {}
        self._methods: dict[tuple[str, str], str] = {}
        self._contents: dict[tuple[str, str, str], str] = {}
        for basis in later:
            self.add(basis)

    def add(self, basis: Basis) -> None:
        self._simulators.setdefault(basis.study, basis.simulator)
        for method, code in basis.methods.items():
            self._methods.setdefault((basis.study, method), code)
        for name, contents in basis.loaded.items():
            for file, content in contents.items():
                self._contents.setdefault((basis.study, name, file), content)

    def under(self, series: Series, earlier: Basis | None) -> Edit | None:
        """What supersedes a series of an `earlier` request, if anything does."""
        cell = series.cell
        if self._simulators.get(cell.study, cell.simulator) != cell.simulator:
            return Edit()
        code = self._methods.get((cell.study, series.method))
        if code and series_version(series.method, code, series.options) != series.version:
            return Edit(method=series.method)
        values = cell.parameters | series.options
        for name, contents in earlier.loaded.items() if earlier else ():
            for file, content in contents.items():
                now = self._contents.get((cell.study, name, file), content)
                if values.get(name) == content and now != content:
                    return Edit(file=file)
        return None
