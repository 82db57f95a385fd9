"""The folder of compiled programs: bytes by key. Any trouble with it is a miss, never an error.

An entry is written under a temporary name and renamed, so that any number of processes and nodes
can share the folder. Its checksum covers its key, so a damaged or misplaced entry is not read.
"""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

VARIABLE = "SIMSTUDY_CACHE"
LARGEST_BYTES = 500 * 2**20

_SUFFIX = ".program"
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """The folder that SIMSTUDY_CACHE names, or the user's cache folder. None if it is `off`."""
    named = os.environ.get(VARIABLE, "").strip()
    if named.lower() == "off":
        return None
    return Path(
        os.path.abspath(os.path.expanduser(named or platformdirs.user_cache_dir("simstudy")))
    )


def read(key: str) -> bytes | None:
    with suppress(OSError):
        if entries := _private_folder():
            path = entries / (key + _SUFFIX)
            stored = path.read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == _checksum(key, content):
                with suppress(OSError):
                    os.utime(path)  # the entries used longest ago are removed first
                return content
    return None


def write(key: str, content: bytes) -> None:
    with suppress(OSError):
        if entries := _private_folder():
            handle, temporary = tempfile.mkstemp(_SUFFIX, "unfinished-", entries)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_checksum(key, content) + content)
                os.replace(temporary, entries / (key + _SUFFIX))
            finally:
                Path(temporary).unlink(missing_ok=True)
            _shrink(entries)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _private_folder() -> Path | None:
    """Entries are machine code, so they live where nobody but this user can write."""
    root = folder()
    if root is None:
        return None
    user = os.getuid() if hasattr(os, "getuid") else None
    entries = root / f"programs-{user or 0}"
    root.mkdir(0o700, parents=True, exist_ok=True)
    entries.mkdir(0o700, exist_ok=True)
    found = entries.lstat()
    shared = found.st_uid != user or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return entries if stat.S_ISDIR(found.st_mode) and (user is None or not shared) else None


def _shrink(entries: Path) -> None:
    found = []
    for path in entries.glob("*" + _SUFFIX):
        with suppress(OSError):  # another process removed it
            status = path.stat()
            found.append((status.st_mtime, status.st_size, path))
    excess = sum(size for _, size, _ in found) - LARGEST_BYTES
    for _, size, path in sorted(found):
        if excess <= 0:
            break
        path.unlink(missing_ok=True)
        excess -= size
