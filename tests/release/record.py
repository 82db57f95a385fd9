"""`python -m tests.release.record COMMIT` writes what the installed simstudy offers and draws."""

import json
import re
import sys
import tempfile
from pathlib import Path

from tests.release import describe, designs

DOCS = describe.HERE.parents[1] / "docs"
OBJECTS = re.compile(r"check|plan|(?!.* of a ).*(fit|model).*")


def documented(owners):
    """Without the members of fits, findings and plans that the manual does not name."""
    manual = "".join(page.read_text() for page in DOCS.glob("*.md"))
    named = set(re.findall(r"(?:`|\b(?:fit|model|plan|findings)\.)(\w+)", manual))
    kept = dict(owners)
    for owner in filter(OBJECTS.fullmatch, owners):
        kept[owner] = {name: each for name, each in owners[owner].items() if name in named}
    return kept


def write(path, content):
    """As JSON, with a line for each list."""
    text = json.dumps(content, indent=1)
    text = re.sub(r"\[\n[^{}]*?\n *\]", lambda found: json.dumps(json.loads(found[0])), text)
    path.write_text(text + "\n")


def record(folder):
    with tempfile.TemporaryDirectory() as out:
        draws = {name: designs.drawn(name, Path(out, name)) for name in designs.NAMES}
    write(folder / "draws.json", draws)
    interface = {
        "quick": describe.interface(),
        "scenarios": describe.scenario_interface(),
        "fitted": documented(describe.fitted_interface()),
    }
    write(folder / "interface.json", interface)


if __name__ == "__main__":
    record(describe.HERE / sys.argv[1])
