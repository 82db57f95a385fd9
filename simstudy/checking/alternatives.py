"""Where the data reject a model: fit those that would mend each departure, and propose one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.checking.departures import Departure
from simstudy.checking.kinds import kind_for
from simstudy.checking.model_tests import in_words
from simstudy.errors import SimstudyError
from simstudy.families import FAMILIES
from simstudy.fitting.result import Fit

_SUSPECT = 2.0  # a z score
_MOST_REMEDIES = 6
_STRONG = 10.0  # a fall in BIC


class Suggestion(NamedTuple):
    """changes: the keywords of `simstudy.fit` that differ. gain: by how much BIC falls."""

    cause: str
    changes: dict[str, str]
    gain: float = 0.0
    fit: Fit | None = None


class _Remedy(NamedTuple):
    """One change of the model, and the departure that it is for."""

    cause: str
    changes: dict[str, str]


def suggest(fit: Fit, tests: pd.DataFrame) -> Suggestion:
    """The cause is the departure whose remedy alone gains most; or, if none gains, the clearest.

    A second remedy is added only where it gains much more, since one departure mimics others.
    """
    departures = tests.drop(columns="p_value").to_numpy().tolist()
    clearest = Suggestion(in_words(*departures[0]), {})
    if (base := _by_ml(fit, {})) is None:
        return clearest

    def tried(cause: str, changes: dict[str, str]) -> Suggestion:
        other = _by_ml(fit, changes)
        return Suggestion(cause, changes, _bic(base) - _bic(other) if other else -np.inf, other)

    remedies: list[_Remedy] = []
    for test, of, group, z in departures:
        if (abs(z) if Departure(test).two_sided else z) > _SUSPECT:
            for remedy in _remedies(fit, test, of, group, z):
                if all(remedy.changes != other.changes for other in remedies):
                    remedies.append(remedy)
    singles = [tried(*remedy) for remedy in remedies[:_MOST_REMEDIES]]
    # A slight gain does not explain a clearer departure that it leaves as it is.
    useful = [x for x in singles if x.gain > (0 if x.cause == clearest.cause else _STRONG)]
    if not useful:
        return clearest
    best, *others = sorted(useful, key=lambda each: -each.gain)
    compatible = (x for x in others if not x.changes.keys() & best.changes.keys())
    if second := next(compatible, None):
        both = tried(f"{best.cause}, and also {second.cause}", best.changes | second.changes)
        if both.gain > best.gain + _STRONG:
            return both
    return best


def _by_ml(fit: Fit, changes: dict[str, str]) -> Fit | None:
    try:
        found = kind_for(fit).refitted(fit, changes)
    except SimstudyError:
        return None
    same_rows = found.n_observations == fit.n_observations
    return found if same_rows and found.status in ("ok", "boundary") else None


def _bic(fit: Fit) -> float:
    """With the rows as the sample, for every kind of model."""
    return fit.n_parameters * np.log(fit.n_observations) - 2 * fit.loglik


def _remedies(fit: Fit, test: str, of: str, group: str, z: float) -> Iterator[_Remedy]:
    family, cause = fit.design.distribution, in_words(test, of, group, z)
    if test in ("dispersion", "zeros", "spread") and family.discrete:
        # A wider family mends these too, and it is then the family's spread that was wrong.
        why = cause if family.dispersed else in_words("dispersion", "", "", 1)
        for other in FAMILIES.values():
            if other.dispersion and other.name != family.name and other.support is family.support:
                yield _Remedy(why, {"family": other.name})
    yield from (
        _Remedy(cause, changes) for changes in kind_for(fit).changes(fit, test, of, group, z)
    )
