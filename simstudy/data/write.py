"""Files that are whole or absent, and CSV in which users' labels stay text."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import pandas as pd

from simstudy.data.columns import NUMBER
from simstudy.errors import explaining_open_file

_PLAIN_NUMBER = re.compile(NUMBER)


def as_text(label: Any) -> Any:
    """Put an apostrophe before a label that a spreadsheet would run as a formula."""
    if not isinstance(label, str) or _PLAIN_NUMBER.fullmatch(label):
        return label
    return "'" + label if label.lstrip().startswith(("=", "+", "-", "@")) else label


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[IO[str]]:
    """A UTF-8 stream that becomes the file once it is complete. A failure leaves what was there."""
    target = Path(os.path.realpath(path))
    replaceable = os.access(target.parent, os.W_OK) and (
        not os.path.exists(path) or (target.is_file() and os.access(target, os.W_OK))
    )
    if not replaceable:  # a device or a pipe; or no permission, which `open` reports
        with open(path, "w", encoding="utf-8", newline="") as stream:
            yield stream
        return
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "w", encoding="utf-8", newline="") as stream:
            yield stream
        if target.exists():
            shutil.copymode(target, scratch)
        with explaining_open_file(target):
            scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_csv(table: pd.DataFrame, target: str | os.PathLike[str] | IO[str]) -> None:
    """Write UTF-8 without the index. Labels such as 007 are kept as they are spelt."""
    safe = table.rename(columns=as_text)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype) and dtype.kind not in "Mm":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(as_text))
    with (
        whole_file(target) if isinstance(target, str | os.PathLike) else nullcontext(target) as out
    ):
        safe.to_csv(out, index=False, lineterminator="\n")
