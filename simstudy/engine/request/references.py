"""Find what `file.py:name` or `module:name` refers to."""

import re
import sys
import traceback
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from simstudy.errors import SimstudyError, unknown
from simstudy.study import Study

# Users' scenario files and layouts name the papers' studies where the first release had them.
_FIRST_HOME = re.compile(r"^(simstudy\.studies\.)(?=(crack|glmm|lmm|mmrm|nonlinear)\.)")


def is_reference(text: str) -> bool:
    return ":" in text or text.endswith(".py")


def resolve(reference: str) -> Any:
    """The named object; for a file alone, its only Study."""
    source, _, name = reference.rpartition(":")
    if reference.endswith(".py"):
        source, name = reference, ""
    names = vars(_run_file(Path(source)) if source.endswith(".py") else _import(source))
    if not name:
        studies = [name for name, value in names.items() if isinstance(value, Study)]
        if len(studies) != 1:
            found = (
                f"{len(studies)} studies; name one, as in {source}:{studies[0]}" if studies else ""
            )
            raise SimstudyError(f"{source} defines {found or 'no simstudy.Study'}.")
        name = studies[0]
    if name not in names:
        public = [name for name in names if not name.startswith("_")]
        raise SimstudyError(f"In {source}: {unknown('name', name, public)}")
    return names[name]


def describe(error: BaseException) -> str:
    """An exception in one line."""
    text = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {text}"[:300] if text else type(error).__name__


def locate(error: BaseException) -> str:
    """The deepest line of the user's own code that an exception passed through."""
    ours = str(Path(__file__).parents[2])
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if "site-packages" not in frame.filename and not frame.filename.startswith((ours, "<fr")):
            # Code that was sent to a worker has lost its file's name.
            place = frame.name if frame.filename.startswith("<") else Path(frame.filename).name
            return f" ({place}, line {frame.lineno})"
    return ""


def _import(module: str) -> ModuleType:
    try:
        return import_module(_FIRST_HOME.sub(r"\1papers.", module))
    except (ModuleNotFoundError, ValueError) as error:
        raise SimstudyError(
            f"Cannot import '{module}': {error}. For a file, write file.py:name."
        ) from error


def _run_file(path: Path) -> ModuleType:
    """Run the file afresh, so that an edit counts in a notebook too."""
    if not path.is_file():
        raise SimstudyError(f"There is no file {path}.")
    module = ModuleType(f"simstudy_user_{path.stem.replace('.', '_')}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # it may import its neighbours
    try:
        exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise SimstudyError(f"{path} failed: {describe(error)}{locate(error)}") from error
    finally:
        # Unlisted, its code is pickled by value: workers and cluster tasks then run what was
        # fingerprinted, whatever the file becomes.
        del sys.modules[module.__name__]
    return module
