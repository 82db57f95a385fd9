"""Writes that are whole or absent, whenever the process dies."""

import errno
import json
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from simstudy.errors import SimstudyError, explaining_open_file

_ABANDONED_AFTER_SECONDS = 3600


def scratch_file(folder: Path) -> Path:
    """Hidden, so that Parquet readers pass it over."""
    return folder / f".{uuid.uuid4().hex}.tmp"


def is_scratch(name: str) -> bool:
    return name.startswith(".") and name.endswith(".tmp")


def is_gone(error: BaseException) -> bool:
    """On NFS, a file that another node has removed or replaced gives ESTALE, not ENOENT."""
    if isinstance(error, FileNotFoundError):
        return True
    # Arrow has the number in its message, and does not always set it.
    stale = errno.ESTALE
    return isinstance(error, OSError) and (error.errno == stale or f"errno {stale}]" in str(error))


@contextmanager
def unless_gone() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_gone(error):
            raise


@contextmanager
def explaining_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise SimstudyError(
                f"No space left to write in {path}. What is stored is intact: "
                "make room and run the same command again."
            ) from error
        raise SimstudyError(
            f"Cannot write in {path}: {error.strerror or error}. Choose another folder with out=."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write to the yielded path; it becomes `path` by a rename, which needs no lock."""
    scratch = scratch_file(path.parent)
    with explaining_write_errors(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with explaining_open_file(path):
                scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def write_json(path: Path, content: Any, *, indent: int | None = None) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=indent) + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any] | None:
    """None if the file is damaged or gone."""
    content = None
    for _ in range(2):  # on NFS, a file that was just replaced is there at the second try
        try:
            with unless_gone():
                content = json.loads(path.read_bytes())
                break
        except ValueError:
            break
        except OSError as error:
            raise SimstudyError(f"Cannot read {path}: {error.strerror}.") from error
    return content if isinstance(content, dict) else None


def remove_abandoned_scratch(folder: Path) -> None:
    """A young scratch file may belong to another run that is still writing."""
    for path in folder.glob(".*.tmp"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                path.unlink()
