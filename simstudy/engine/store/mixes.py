"""Find old and new records side by side, as requests that have no basis can leave them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from simstudy.engine.keys import identity
from simstudy.engine.store.inputs import SIMULATOR, CellInputs
from simstudy.engine.store.series import Series


def mixes(store: Path, current: Sequence[Series]) -> Iterator[str]:
    """A sentence for each step or file of which the records rest on several versions."""
    versions: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for series in current:
        study = series.cell.study
        versions["the simulator", study].add(series.cell.simulator)
        versions[f"'{series.method}'", study, identity(series.options)].add(series.version)
    current_series = {series.id for series in current}
    for cell, study in {series.cell.id: series.cell.study for series in current}.items():
        for reader, path, digest in CellInputs(store, cell).files_read():
            if reader == SIMULATOR or f"{cell}/{reader}" in current_series:
                versions[path, study].add(digest)
    for changed in dict.fromkeys(key[0] for key, found in versions.items() if len(found) > 1):
        yield (
            f"These results mix cells from before and after a change to {changed}. "
            "Run the study into this folder again, and only the present one's stay current."
        )
