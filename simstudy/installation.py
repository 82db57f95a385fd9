"""What is installed: which files are the user's own, and whether simstudy's have changed."""

import csv
import os
import sys
import time
from functools import lru_cache
from pathlib import Path

# `import simstudy` imports this module first. A file's clock lags by a few milliseconds.
_IMPORTED_AT = time.time() - 0.02

# From where `os` really is: Homebrew rewrites `sys.base_prefix`, which `sysconfig` goes by.
_STANDARD_LIBRARY = Path(os.__file__).resolve().parent
_NOT_THE_USERS = (
    Path(__file__).resolve().parent,
    _STANDARD_LIBRARY,
    _STANDARD_LIBRARY.with_name("DLLs"),  # its compiled modules on Windows
    Path(sys.base_exec_prefix, sys.platlibdir, _STANDARD_LIBRARY.name).resolve(),  # and elsewhere
)
_INSTALLERS_FOLDERS = ("site-packages", "dist-packages", ".dist-info", ".egg")


def is_users_file(path: str | None) -> bool:
    """Whether no installer put it there. A project that is installed as editable is the user's."""
    entries = tuple(entry for entry in sys.path if isinstance(entry, str))
    return path is not None and path != "" and _is_users_file(path, entries)


@lru_cache(maxsize=16384)
def _is_users_file(path: str, entries: tuple[str, ...]) -> bool:
    """A folder may join the `entries` of `sys.path` after one of its files was asked about."""
    given, real = Path(os.path.abspath(path)), Path(os.path.realpath(path))
    if any(part.endswith(_INSTALLERS_FOLDERS) for part in given.parent.parts + real.parent.parts):
        return False
    if any(file.is_relative_to(folder) for file in (given, real) for folder in _NOT_THE_USERS):
        return False
    return not (_is_recorded(given, entries) or _is_recorded(real, entries))


def _is_recorded(file: Path, entries: tuple[str, ...]) -> bool:
    """As by `pip install --target`, into a folder of any name that may hold the user's code too."""
    searched = {*map(os.path.abspath, entries), *map(os.path.realpath, entries)}
    for folder in file.parents:
        if str(folder) in searched and folder.is_dir():
            recorded = _recorded_files(folder, folder.stat().st_mtime_ns)
            if file.relative_to(folder).as_posix() in recorded:
                return True
    return False


@lru_cache(maxsize=256)
def _recorded_files(folder: Path, _modified: int) -> frozenset[str]:
    from importlib.metadata import distributions  # too slow for `import simstudy`

    records = [each.read_text("RECORD") or "" for each in distributions(path=[str(folder)])]
    return frozenset(row[0] for text in records for row in csv.reader(text.splitlines()) if row)


def edited_since_import() -> bool:
    """Whether simstudy's files may differ from the code that this process runs, as after a pull."""
    names = [name for name in [*sys.modules] if name.startswith("simstudy.")]
    files = [getattr(sys.modules.get(name), "__file__", None) for name in names]
    try:
        found = [os.stat(file) for file in files if file]
    except OSError:
        return True
    # A copy may keep the time of modification, but not that of the change of status.
    return any(max(each.st_mtime, each.st_ctime) > _IMPORTED_AT for each in found)
