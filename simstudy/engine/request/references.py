"""Find what `file.py:name`, `file.R:name` or `module:name` refers to."""

import re
import sys
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

from simstudy.engine.request import sources
from simstudy.errors import SimstudyError, describe, locate, unknown
from simstudy.study import Study

# A scenario file or a layout may name a paper's study without `papers.` in its module.
_FIRST_HOME = re.compile(r"^(simstudy\.studies\.)(?=(crack|glmm|lmm|mmrm|nonlinear)\.)")

SOURCE = "__simstudy_source__"  # a study file's text, among its globals

_study_folders: set[str] = set()  # those that we have put on sys.path
_imported_by_studies: set[str] = set()


def is_reference(text: str) -> bool:
    return ":" in text or text.lower().endswith((".py", ".r"))


def resolve(reference: str) -> Any:
    """The named object; for a file alone, its only Study."""
    source, _, name = reference.rpartition(":")
    if reference.lower().endswith(".r"):
        raise SimstudyError(f"Name the function in the file, as in {reference}:my_method.")
    if source.lower().endswith(".r"):
        from simstudy.engine.r.function import r_function

        return r_function(Path(source), name)
    if reference.lower().endswith(".py"):
        source, name = reference, ""
    names = vars(_run_file(Path(source)) if source.lower().endswith(".py") else _import(source))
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


def resolved(method: Any) -> Any:
    """One of a study's methods, which may be given as a reference."""
    return resolve(method) if isinstance(method, str) and is_reference(method) else method


def _import(module: str) -> ModuleType:
    try:
        return import_module(_FIRST_HOME.sub(r"\1papers.", module))
    except (ModuleNotFoundError, ValueError) as error:
        raise SimstudyError(
            f"Cannot import '{module}': {error}. For a file, write file.py:name."
        ) from error


def _run_file(path: Path) -> ModuleType:
    """Run the file afresh, and any edited module of its own, so that edits count in a notebook."""
    if not path.is_file():
        raise SimstudyError(f"There is no file {path}.")
    _prefer_neighbours(path.resolve().parent)
    before = set(sys.modules)
    try:
        return run_source(str(path.resolve()), path.read_bytes())
    except (Exception, SystemExit) as error:
        raise SimstudyError(f"{path} failed: {describe(error)}{locate(error)}") from error
    finally:
        added = {name: file for name, file in sources.users_modules().items() if name not in before}
        _imported_by_studies.update(added)
        sources.remember(added.values())


def _prefer_neighbours(folder: Path) -> None:
    """Have a study import the modules beside it as they are now, and not another study's."""
    if str(folder) not in sys.path or str(folder) in _study_folders:
        _study_folders.add(str(folder))
        others = [entry for entry in sys.path if entry in _study_folders - {str(folder)}]
        sys.path[:] = [entry for entry in sys.path if entry not in _study_folders]
        sys.path += [str(folder), *others]
    invalidate_caches()
    own = {}
    for name, file in sources.users_modules().items():
        top = name.partition(".")[0]
        roots = {entry for entry in {*_study_folders, str(folder)} if _lies_in(file, entry, top)}
        if str(folder) in roots or (name in _imported_by_studies and not roots):
            own[name] = file
        elif roots and ((folder / f"{top}.py").is_file() or (folder / top).is_dir()):
            sys.modules.pop(name)
            sys.modules.pop(top, None)  # a package without a file of its own is not listed
    sources.forget_if_edited(own)


def _lies_in(file: str, folder: str, top: str) -> bool:
    return Path(file) == Path(folder, f"{top}.py") or Path(file).is_relative_to(Path(folder, top))


def run_source(file: str, source: bytes) -> ModuleType:
    module = ModuleType(f"simstudy_user_{Path(file).stem.replace('.', '_')}")
    vars(module).update({"__file__": file, SOURCE: source})
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    finally:
        # Unlisted, its code is pickled by value: workers and cluster tasks then run what was
        # fingerprinted, whatever the file becomes.
        del sys.modules[module.__name__]
    return module
