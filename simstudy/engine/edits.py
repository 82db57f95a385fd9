"""Before a request is stored: what its study now is, and what the edits since then supersede."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from simstudy.engine.keys import identity
from simstudy.engine.request.build import Request
from simstudy.engine.store.basis import Basis, Edit, Edits
from simstudy.engine.store.folder import Store, StoredRequest, log
from simstudy.engine.store.series import Goal, Series
from simstudy.errors import SimstudyError


def _stored(store: Store, study: str) -> list[StoredRequest]:
    return [request for request in store.requests() if request.study == study]


def whole_basis(request: Request, store: Store) -> Basis:
    """With the stored methods that the request does not name, which an edit may have reached."""
    is_guest: dict[str, bool] = {}
    for stored in _stored(store, request.basis.study):
        earlier = Basis.of(stored.content)
        for name in {series.method for goal in stored.goals for series in goal.series}:
            is_guest.setdefault(name, earlier is not None and name in earlier.guests)
    methods = dict(request.basis.methods)
    for name in sorted(is_guest.keys() - methods.keys()):
        with suppress(SimstudyError):  # as without R: nothing is known of it here
            # A guest may have the name of one of the study's methods, and other code.
            if not is_guest[name] and (version := request.pipeline.version_of(name)):
                methods[name] = version
    return replace(request.basis, methods=methods)


def unedited_goals(basis: Basis, store: Store) -> Iterator[Goal]:
    """All that was asked of the study as it now is, newest first."""
    edits = Edits(basis)
    for request in _stored(store, basis.study):
        earlier = Basis.of(request.content)
        for goal in request.goals:
            if kept := tuple(x for x in goal.series if not edits.under(x, earlier)):
                yield replace(goal, series=kept)


def explain_edits(request: Request, basis: Basis, store: Store) -> bool:
    """Say what the request supersedes, before it is registered. Returns whether there is any."""
    edits, current = Edits(basis), store.current()
    superseded: dict[Edit, list[Series]] = {}
    latest: dict[Edit, StoredRequest] = {}
    for stored in current:
        earlier = Basis.of(stored.content)
        for series in (series for goal in stored.goals for series in goal.series):
            if (edit := edits.under(series, earlier)) and store.parts(series):
                superseded.setdefault(edit, []).append(series)
                latest[edit] = stored
    for edit, old in superseded.items():
        cause = _cause(edit, request, latest[edit])
        log.warning("%s%s", cause, _consequence(edit, old, request, store))
    others = dict.fromkeys(stored.study for stored in current)
    if basis.named_after and others and basis.study not in others:
        log.warning(
            "%s holds the study '%s'. This one is named '%s' after its file, and its code "
            "differs, so it starts anew beside that one. To replace it, give this one name='%s'.",
            store.path,
            current[-1].study,
            basis.study,
            current[-1].study,
        )
    return bool(superseded)


def _cause(edit: Edit, request: Request, earlier: StoredRequest) -> str:
    if edit.file:
        return f"The content of {(request.out / edit.file).resolve()} is not what it was"
    now = request.description["sources"].get(edit.method, {})
    then = earlier.content.get("sources", {}).get(edit.method, now)
    files = [file for file in now if now[file] != then.get(file)]
    where = f" (in {', '.join(files)})" if files else ""
    step = f"'{edit.method}'" if edit.method else "the simulator"
    return f"The code or a value that {step} can reach is not what it was{where}"


def _consequence(edit: Edit, old: list[Series], request: Request, store: Store) -> str:
    asked = [x for goal in request.goals for x in goal.series if edit.method in ("", x.method)]
    text = "."
    if not all(map(store.parts, asked)):
        text = "; computing it again." if edit.method else "; computing its cells again."
    left = {identity(x.cell.parameters) for x in old} - {identity(x.cell.parameters) for x in asked}
    if left:
        cells = "1 other cell" if len(left) == 1 else f"{len(left):,} other cells"
        text += f" The earlier records in {cells} are no longer current, but stay in the store."
    return text
