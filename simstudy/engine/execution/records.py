"""Methods' answers as rows: one for each replicate, target and unit."""

from collections import OrderedDict
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from simstudy.analysis.decisions import decided, members
from simstudy.engine.store import arrow
from simstudy.engine.store.columns import COLUMNS, NUMBERS, RESERVED_NAMES, STATUSES
from simstudy.errors import SimstudyError, unknown
from simstudy.hypothesis import Combined, Hypotheses, estimand_of
from simstudy.study import Interval, Status

_SCALARS = (float, int, type(None))
_FLOATS = {float, np.float64}
_NOT_A_NUMBER = "the estimate or a limit is NaN"
_INFINITE = "the estimate is infinite, or both limits are at one infinity"
_UNANSWERED = "no answer, though other replicates have one"
_NONE_CHOSEN = "It answers none of the chosen `targets`. Leave it out, or add a target."
_REVERSED = "the lower limit is above the upper"

Truth = Mapping[str, Any]
Answers = dict[str, Interval]


class Outcome(NamedTuple):
    """What a plain step gave for one replicate: a value, or none and why. Or a warning.

    A method's value is its Answers, or `three_floats` for a truth that is `one_float`.
    """

    value: Any
    message: str = ""
    failed: bool = False


def one_float(truth: Truth) -> bool:
    return len(truth) == 1 and _FLOATS.issuperset(map(type, truth.values()))


def three_floats(returned: Any) -> bool:
    """The commonest answer, which needs no check and no copy."""
    return (
        type(returned) is tuple and len(returned) == 3 and _FLOATS.issuperset(map(type, returned))
    )


def split_simulated(returned: Any) -> tuple[Any, Truth]:
    """A simulator's data and truth. A truth without a name is the target `theta`."""
    if type(returned) is not tuple or len(returned) != 2:
        raise SimstudyError("A simulator returns a pair: the data, and the truth.")
    data, truth = returned
    if type(truth) in _FLOATS:  # spares the slow test for a Mapping
        return data, OrderedDict(theta=truth)
    if isinstance(truth, Mapping) and hasattr(truth, "ndim"):  # it slices itself, and may be lazy
        return data, truth
    # Ordered, since JAX sorts the keys of a plain dict.
    return data, OrderedDict(truth if isinstance(truth, Mapping) else {"theta": truth})


def as_answers(returned: Any, truth: Truth) -> Answers:
    """What a method returned, as an Interval for each target, in the truth's order."""
    if not isinstance(returned, Mapping):
        if len(truth) > 1:
            raise SimstudyError(
                f"The study has several targets ({', '.join(truth)}), "
                "so a method returns {target: simstudy.Interval(...)}."
            )
        returned = dict.fromkeys(truth, returned)
    for target in returned:
        if target not in truth:
            raise SimstudyError(unknown("target", target, truth))
    if not returned:
        raise SimstudyError("The method answered no target.")
    return {target: _as_interval(returned[target]) for target in truth if target in returned}


def _as_interval(answer: Any) -> Interval:
    if not isinstance(answer, Interval):
        if not isinstance(answer, tuple | list) or len(answer) != 3:
            raise SimstudyError(
                "A method returns simstudy.Interval(estimate, lower, upper) or those three "
                f"values, not {type(answer).__name__} {answer!r:.60}."
            )
        answer = Interval(*answer)
    if (answer.lower is None) != (answer.upper is None):
        raise SimstudyError(
            "Give both limits or neither, as in Interval(estimate, lower, upper); a one-sided "
            "interval ends at infinity."
        )
    if isinstance(answer.status, str):
        if answer.status not in STATUSES:
            raise SimstudyError(unknown("status", answer.status, STATUSES))
        answer = answer._replace(status=STATUSES.index(answer.status))
    if answer.p_value is not None:  # it is stored as a further column
        noted = {**(answer.diagnostics or {}), "p_value": answer.p_value}
        answer = answer._replace(diagnostics=noted, p_value=None)
    if taken := RESERVED_NAMES.intersection(answer.diagnostics or ()):
        raise SimstudyError(f"A diagnostic cannot be named '{min(taken)}'.")
    return answer


def _truth_of(answer: Interval, simulated: Any) -> Any:
    """The method's own, if it has one: for all replicates, for each, or for each unit."""
    if answer.truth is None:
        return simulated
    return np.broadcast_to(np.transpose(answer.truth), np.shape(simulated)[::-1]).T


def misshapen(target: str, shape: tuple[int, ...], truth_shape: tuple[int, ...]) -> SimstudyError:
    return SimstudyError(
        f"The answer for '{target}' has shape {shape}, but its truth has shape {truth_shape}."
    )


class Rows:
    """Collects one method's records, in order of replicate: of the `chosen` targets, or of all."""

    def __init__(
        self,
        chosen: Collection[str] | None = None,
        hypotheses: Hypotheses | None = None,
        level: float = 0.95,
    ) -> None:
        self.count = 0
        self._chosen, self._hypotheses, self._level = chosen, hypotheses or {}, level
        self._blocks: list[dict[str, np.ndarray]] = []
        self._targets: dict[str, int] = {}
        self._messages: dict[str, int] = {"": 0}
        # Truths and `three_floats` of one target, which wait to be stacked together.
        self._waiting: list[tuple[float, ...]] = []
        self._waiting_from = (0, "")
        self._answered: set[str] = set()
        self._unanswered: list[tuple[int, str, Any]] = []  # a replicate, a target and its truth

    def add_stacked(self, first: int, truth: Truth, answers: Answers) -> None:
        """Answers whose arrays all start with an axis of replicates."""
        self._stack_waiting()
        count = len(next(iter(truth.values())))
        if any(answer.truth is not None for answer in answers.values()):
            truth = {target: _truth_of(answers[target], truth[target]) for target in answers}
        if self._hypotheses:
            truth, answers = decided(self._hypotheses, truth, answers, self._level)
        self._add_decided(first, count, truth, answers)

    def _add_decided(self, first: int, count: int, truth: Truth, answers: Answers) -> None:
        pieces = [
            self._piece(target, np.asarray(truth[target]), answer)
            for target, answer in answers.items()
            if self._chosen is None or target in self._chosen
        ]
        if not pieces:
            return
        block = {name: np.hstack(arrays) for name, arrays in _by_column(pieces).items()}
        block["replicate"] = np.repeat(np.arange(first, first + count), block["unit"].shape[1])
        self.count += len(block["replicate"])
        self._blocks.append({name: column.ravel() for name, column in block.items()})

    def add_outcomes(
        self, first: int, truths: Sequence[Truth], outcomes: Sequence[Outcome]
    ) -> None:
        """Answers one replicate at a time. Neighbours of one layout are stacked, for speed."""
        target, *others = {name for truth in truths for name in truth} or {""}
        if not others and all(type(each.value) is tuple and not each.message for each in outcomes):
            if not self._waiting or self._waiting_from[1] != target:
                self._stack_waiting()
                self._waiting_from = first, target
            pairs = zip(truths, outcomes, strict=True)
            self._waiting += [(truth[target], *outcome.value) for truth, outcome in pairs]
            self.count += len(outcomes)
            return
        answers = [_with_message(*pair) for pair in zip(truths, outcomes, strict=True)]
        for replicate, (truth, outcome) in enumerate(zip(truths, outcomes, strict=True), first):
            if isinstance(outcome.value, dict):
                self._answered.update(outcome.value)
                self._note_claims(replicate, truth, outcome.value)
                self._unanswered += [
                    (replicate, t, truth[t]) for t in truth if t not in outcome.value
                ]
        layouts = [_layout(*pair) for pair in zip(truths, answers, strict=True)]
        start = 0
        for stop in range(1, len(answers) + 1):
            if stop == len(answers) or layouts[stop] != layouts[start]:
                # A combined claim must see the members that were not answered, too.
                names = [
                    *answers[start],
                    *(t for t in truths[start] if estimand_of(t, self._hypotheses)),
                ]
                truth = _stack([{t: each[t] for t in names} for each in truths[start:stop]])
                self.add_stacked(first + start, truth, _stack(answers[start:stop]))
                start = stop

    def _note_claims(self, replicate: int, truth: Truth, answers: Answers) -> None:
        """A combined claim is answered where all of its members are."""
        for name, claim in self._hypotheses.items():
            if isinstance(claim, Combined) and members(claim, self._hypotheses, truth, answers):
                self._answered.add(name)
            elif isinstance(claim, Combined):
                self._unanswered.append((replicate, name, np.nan))

    def _stack_waiting(self) -> None:
        if self._waiting:
            (first, target), (truth, *answer) = self._waiting_from, np.array(self._waiting).T
            self._waiting, self.count = [], self.count - len(truth)
            self.add_stacked(first, {target: truth}, {target: Interval(*answer)})

    def _piece(self, target: str, truth: np.ndarray, answer: Interval) -> dict[str, np.ndarray]:
        shape = (len(truth), truth[0].size)

        def spread(value: Any, dtype: Any) -> np.ndarray:
            array = np.asarray(np.nan if value is None else value, dtype)
            if array.ndim and (len(array) != shape[0] or array[0].size not in (1, shape[1])):
                raise misshapen(target, array.shape[1:], truth.shape[1:])
            return np.broadcast_to(array.reshape(shape[0], -1) if array.ndim else array, shape)

        piece = {name: spread(getattr(answer, name), float) for name in NUMBERS[1:]}
        status = spread(answer.status, np.int8).copy()
        if status.min() < 0 or status.max() >= len(STATUSES):
            raise SimstudyError(f"The status for '{target}' is not a simstudy.Status.")
        message = np.zeros(shape, np.int32)
        for text, applies in reversed(list((answer.reasons or {}).items())):
            message[spread(applies, bool)] = self._messages.setdefault(text, len(self._messages))
        faults = {_NOT_A_NUMBER: np.isnan(piece["estimate"])}
        if answer.lower is not None:
            faults[_NOT_A_NUMBER] |= np.isnan(piece["lower"]) | np.isnan(piece["upper"])
            faults[_REVERSED] = piece["lower"] > piece["upper"]
        infinite = np.isinf(piece["estimate"]) | (piece["lower"] == np.inf)
        if (infinite := infinite | (piece["upper"] == -np.inf)).any():
            # A fit may say that infinity is its boundary, as for a negative binomial's kappa.
            meant = (status == Status.BOUNDARY) | (piece["estimate"] == spread(truth, float))
            faults[_INFINITE] = infinite & ~meant
        for text, faulty in faults.items():
            if faulty.any():
                faulty = faulty & (status <= Status.BOUNDARY)
                status[faulty] = Status.ERROR
                message[faulty & (message == 0)] = self._messages.setdefault(
                    text, len(self._messages)
                )
        code = self._targets.setdefault(target, len(self._targets))
        return piece | {
            "target": spread(code, np.int32),
            "unit": np.broadcast_to(np.arange(shape[1], dtype=np.int32), shape),
            "truth": spread(truth, float),
            "status": status,
            "message": message,
            **{name: spread(value, float) for name, value in (answer.diagnostics or {}).items()},
        }

    def _add_unanswered(self) -> None:
        """A target that the method answers in some of these replicates has failed in the others."""
        lacking = [each for each in self._unanswered if each[1] in self._answered]
        self._unanswered = []
        failure = Interval(np.nan, status=Status.ERROR, reasons={_UNANSWERED: True})
        for replicate, target, truth in lacking:
            self._add_decided(replicate, 1, {target: np.asarray(truth)[None]}, {target: failure})
        if lacking:
            whole = {name: np.concatenate(some) for name, some in _by_column(self._blocks).items()}
            order = np.argsort(whole["replicate"], kind="stable")
            self._blocks = [{name: column[order] for name, column in whole.items()}]

    def table(self) -> pa.Table:
        self._stack_waiting()
        self._add_unanswered()
        if not self._blocks:
            raise SimstudyError(_NONE_CHOSEN)
        labels = {"target": self._targets, "status": STATUSES, "message": self._messages}
        columns = {
            name: arrow.coded(np.concatenate(arrays), labels[name])
            if name in labels
            else pa.chunked_array(map(arrow.numbers, arrays))
            for name, arrays in _by_column(self._blocks).items()
        }
        return pa.table({name: columns[name] for name in dict.fromkeys([*COLUMNS, *columns])})


def _by_column(pieces: list[dict[str, np.ndarray]]) -> dict[str, list[np.ndarray]]:
    """A diagnostic is NaN in a piece that lacks it."""
    names = dict.fromkeys(name for piece in pieces for name in piece)
    return {
        name: [p[name] if name in p else np.full(p["unit"].shape, np.nan) for p in pieces]
        for name in names
    }


def numeric_answers(returned: Any, truth: Truth) -> Answers:
    """A plain method's answers, with every fault raised here, where it is one replicate's."""
    answers = as_answers(returned, truth)
    for target, answer in answers.items():
        shape = () if isinstance(truth[target], float) else np.shape(truth[target])
        if shape or not all(isinstance(field, _SCALARS) for field in answer):
            numeric = partial(_numeric, target, shape)
            extras = [
                extra and {name: numeric(value) for name, value in extra.items()}
                for extra in answer[5:7]
            ]
            checked = Interval(*map(numeric, answer[:5]), *extras)
            answers[target] = checked._replace(truth=numeric(answer.truth))
    return answers


def _numeric(target: str, shape: tuple[int, ...], value: Any) -> Any:
    if value is None or (not shape and isinstance(value, _SCALARS)):
        return value
    array = np.array(value, float)  # a copy: the method may fill the same array next time
    if array.size != 1 and array.shape != shape:
        raise misshapen(target, array.shape, shape)
    return np.broadcast_to(array.reshape(()) if array.size == 1 else array, shape)


def _with_message(truth: Truth, outcome: Outcome) -> Answers:
    if outcome.failed:
        failure = Interval(np.nan, status=Status.ERROR, reasons={outcome.message: True})
        return dict.fromkeys(truth, failure)
    answers = outcome.value
    if type(answers) is tuple:
        answers = dict.fromkeys(truth, Interval(*answers))
    if not outcome.message:
        return answers
    return {
        target: answer._replace(reasons={**(answer.reasons or {}), outcome.message: True})
        for target, answer in answers.items()
    }


def _layout(truth: Truth, answers: Answers) -> list[Any]:
    return [
        (
            target,
            () if isinstance(truth[target], float) else np.shape(truth[target]),
            (
                answer.estimate is None,
                answer.lower is None,
                answer.se is None,
                answer.truth is None,
            ),
            (
                answer.status is Status.ERROR,
                [*(answer.reasons or ())],
                [*(answer.diagnostics or ())],
            ),
        )
        for target, answer in answers.items()
    ]


def _stack(items: Sequence[Any]) -> Any:
    first = items[0]
    if isinstance(first, Interval):
        return Interval(*map(_stack, zip(*items, strict=True)))
    if first is None or isinstance(first, Mapping):
        return first and {name: _stack([item[name] for item in items]) for name in first}
    return np.asarray(items)
