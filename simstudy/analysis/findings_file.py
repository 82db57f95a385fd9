"""The words of a plan or a check, kept beside its results so that the report can show them."""

import json
from pathlib import Path

from simstudy.data.write import whole_file

_NAME = "findings.json"


def save_findings(store: Path, title: str, text: str) -> None:
    with whole_file(store / _NAME) as stream:
        json.dump({"title": title, "text": text}, stream)


def read_findings(store: Path) -> dict[str, str] | None:
    try:
        content = json.loads((store / _NAME).read_bytes())
        return {name: str(content[name]) for name in ("title", "text")}
    except (OSError, ValueError, KeyError, TypeError):
        return None
