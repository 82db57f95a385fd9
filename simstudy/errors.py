"""Errors that the user can mend, in the user's words."""

import traceback
from collections.abc import Iterable
from difflib import get_close_matches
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


def unknown(kind: str, name: object, choices: Iterable[object]) -> str:
    """The message for an unknown name, with the nearest valid one."""
    valid = [str(choice) for choice in choices]
    by_lower_case = {choice.lower(): choice for choice in valid}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""
    listing = ", ".join(valid[:_LONGEST_LISTING]) + (", ..." * (len(valid) > _LONGEST_LISTING))
    return f"Unknown {kind} '{name}'.{hint} Choose from: {listing}."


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
