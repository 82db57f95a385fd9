"""A GLMM method on a user's data set, where a failure is an error and not a status."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from simstudy.errors import SimstudyError
from simstudy.fitting.standardize import first_reason
from simstudy.methods.block_steps import BlockSteps
from simstudy.methods.glmm import METHODS
from simstudy.methods.glmm.bayes import MOST_KEPT_NUMBERS
from simstudy.methods.glmm.bootstrap import Pivots
from simstudy.methods.glmm.data import Data
from simstudy.study import Interval, Status

_NUMBERS_AT_ONCE = 2**22  # in the bootstrap's data sets
_ADVICE = " method='recommended' needs no fit, and gives an interval for any data."


def interval(
    data: Data, method: str, settings: Mapping[str, Any], seed: int, fits: dict[str, Any]
) -> Interval:
    """For the data's one quantity. `fits` keeps the fits that are made, for later calls."""
    settings = {name: option.default for name, option in METHODS.options.items()} | dict(settings)
    steps, needs = BlockSteps(METHODS, data, settings, seed, fits), METHODS.steps[method].needs
    if "hpd_draws" in METHODS.options_of(method):
        _require_room("hpd_draws", settings["hpd_draws"], data.model.m, "groups")
    if "fitted" in needs:
        for name in dict.fromkeys([needs["fitted"], *["quadrature_fit"] * ("drawn" in needs)]):
            fits[name] = steps.shared(name)
            if not fits[name].succeeded[0]:
                reason = first_reason(fits[name].reasons)
                raise SimstudyError(
                    f"The {name.removesuffix('_fit')} fit failed: {reason}.{_ADVICE}"
                )
    if "drawn" in needs:
        steps.known[needs["drawn"]] = _pivots(data, needs["drawn"], settings, seed, fits)
    (answer,) = steps.answer(method).values()
    failed = np.asarray(answer.status) >= Status.NOT_CONVERGED
    if failed.any():
        reason = first_reason({text: np.any(applies) for text, applies in answer.reasons.items()})
        raise SimstudyError(f"No interval: {reason}.{_ADVICE * (method != 'recommended')}")
    return answer


def _pivots(
    data: Data, name: str, settings: Mapping[str, Any], seed: int, fits: Mapping[str, Any]
) -> Pivots:
    """A large data set is bootstrapped in parts, of which only the pivots are kept."""
    draws, targets = int(settings["bootstrap"]), len(data.targets.offset)
    _require_room("bootstrap", draws, targets, "rows to predict")
    each = max(_NUMBERS_AT_ONCE // (data.y.size + targets), 1)

    def part(start: int) -> Pivots:
        some = {**settings, "bootstrap": min(each, draws - start)}
        return BlockSteps(METHODS, data, some, seed, fits, start).shared(name)

    return reduce(Pivots.joined, map(part, range(0, draws, each)))


def _require_room(option: str, draws: int, count: int, what: str) -> None:
    if draws * count > MOST_KEPT_NUMBERS:
        raise SimstudyError(
            f"{option}={draws} with {count:,} {what} needs too much memory: keep their product "
            f"under {MOST_KEPT_NUMBERS:,.0f}, or use method='recommended'."
        )
