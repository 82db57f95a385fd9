"""What `check` does in one way for a formula's model, and in another for a curve."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from simstudy.checking import curve_errors, departures, formula_models, nonlinear, remedies
from simstudy.checking.simulation import OwnDesign
from simstudy.fitting.result import Fit


class Kind(NamedTuple):
    """changes: the keywords that may mend a departure, from its test, term, group and z score.
    tests_the_mean: whether its tests look at more than the errors.
    """

    own_design: Callable[[Fit], OwnDesign]
    tests: Sequence[departures.Test]
    changes: Callable[[Fit, str, str, str, float], Iterator[dict[str, str]]]
    refitted: Callable[[Fit, dict[str, str]], Fit]
    tests_the_mean: bool


_OF_FORMULAS = Kind(
    formula_models.own_design, departures.TESTS, remedies.changes, remedies.refitted, True
)
_OF_CURVES = Kind(
    nonlinear.own_design, curve_errors.TESTS, curve_errors.changes, curve_errors.refitted, False
)


def kind_for(fit: Fit) -> Kind:
    return _OF_CURVES if fit.design.nonlinear else _OF_FORMULAS
