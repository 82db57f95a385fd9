"""Errors that the user can mend, in the user's words."""

import os
import re
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import SequenceMatcher
from numbers import Integral
from pathlib import Path

from simstudy.installation import is_users_file

_LONGEST_LISTING = 30


class SimstudyError(ValueError):
    """Bad input or an unusable store. The command line prints it without a traceback."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        heading = [f"{len(self.problems)} problems:"] if len(self.problems) > 1 else []
        return "\n- ".join([*heading, *self.problems])


def raise_problems(problems: Iterable[str]) -> None:
    """Report all problems together, so that one correction is enough."""
    if distinct := list(dict.fromkeys(problems)):
        raise SimstudyError(*distinct)


def whole_number(name: str, value: object, least: int) -> list[str]:
    """The problem, if `value` is not one."""
    valid = isinstance(value, Integral) and int(value) >= least
    return [] if valid else [f"{name} must be a whole number of {least} or more, not {value!r}."]


def unknown(kind: str, name: object, choices: Iterable[object]) -> str:
    """The message for an unknown name, with the valid one that it misspells."""
    valid = [str(choice) for choice in choices]
    meant = misspelt(str(name), valid)
    hint = "" if meant is None else f" Did you mean '{meant}'?"
    listing = ", ".join(valid[:_LONGEST_LISTING]) + (", ..." * (len(valid) > _LONGEST_LISTING))
    return f"Unknown {kind} '{name}'.{hint} Choose from: {listing}."


def misspelt(name: str, valid: list[str]) -> str | None:
    """The one choice that is a slip of the keys away, or two for a long name."""
    typed = name.lower()
    same = [choice for choice in valid if choice.lower() == typed]
    longer = sorted(choice.lower() for choice in valid if choice.lower().startswith(typed))
    if same or not all(choice.startswith(longer[0]) for choice in longer):
        # The start of several choices, as a term is of its coefficients, misspells none of them.
        return same[0] if same else None
    likeness = {
        choice: SequenceMatcher(None, typed, choice.lower()).ratio()
        for choice in valid
        if _is_slip(typed, choice.lower())
    }
    best = [choice for choice in likeness if likeness[choice] == max(likeness.values())]
    return best[0] if len(best) == 1 else None


def _is_slip(typed: str, choice: str) -> bool:
    numbers, own = re.findall(r"\d+", typed), re.findall(r"\d+", choice)
    if numbers and own and numbers != own:  # week3 is no spelling of week2
        return False
    length = max(len(typed), len(choice))
    return length > 1 and _within_edits(typed, choice, 2 if length > 8 else 1)


def _within_edits(first: str, second: str, edits: int) -> bool:
    """An edit adds, drops or changes a character, or swaps two neighbours."""
    if first == second or edits == 0:
        return first == second
    while first[:1] == second[:1]:
        first, second = first[1:], second[1:]
    rests = [(first[1:], second), (first, second[1:]), (first[1:], second[1:])]
    if first[:2] == second[:2][::-1]:
        rests.append((first[2:], second[2:]))
    return any(_within_edits(*rest, edits - 1) for rest in rests)


@contextmanager
def explaining_open_file(path: Path) -> Iterator[None]:
    """Around replacing or removing a file, which Windows refuses while Excel has it open."""
    try:
        yield
    except PermissionError as error:
        if not (os.path.isfile(path) and os.access(path.parent, os.W_OK)):
            raise
        raise SimstudyError(
            f"Cannot replace {path}, which seems to be open in another program, such as Excel. "
            "Close it and run the same command again."
        ) from error


def describe(error: BaseException) -> str:
    """An exception in one line."""
    text = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {text}"[:300] if text else type(error).__name__


def locate(error: BaseException) -> str:
    """The deepest line of the user's own code that an exception passed through."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if is_users_file(frame.filename) and not frame.filename.startswith("<frozen"):
            # Code that was sent to a worker has lost its file's name.
            place = frame.name if frame.filename.startswith("<") else Path(frame.filename).name
            return f" ({place}, line {frame.lineno})"
    return ""
