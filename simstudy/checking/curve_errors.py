"""What `check` tests in a curve: whether its errors are independent, and have one variance."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from simstudy.checking.departures import Statistics, of_neighbours, of_spread
from simstudy.checking.residuals import Residuals
from simstudy.data import columns
from simstudy.data.design import Design
from simstudy.fitting.result import Fit

if TYPE_CHECKING:  # their kernels take long to import
    from simstudy.fitting.nonlinear.fit import NonlinearFit
    from simstudy.models.nonlinear.design import CurveDesign


def _of_order(design: Design, found: Residuals) -> Statistics:
    """Along the errors' time; or else the first covariate that puts each group's rows in order."""
    setup, groups = cast("CurveDesign", design).setup, design.random[0].group.codes
    stated = [setup.errors.time] if setup.errors.correlation else []
    for name in stated or setup.specification.curve.covariates:
        times = columns.numbers(design.data, name)[design.rows]
        if not pd.MultiIndex.from_arrays([groups, times]).has_duplicates:
            yield from of_neighbours(design, found, {name: np.lexsort([times, groups])})
            return


TESTS = of_spread, _of_order


def changes(fit: Fit, test: str, of: str, group: str, z: float) -> Iterator[dict[str, str]]:
    """As keywords of `fit_nonlinear`."""
    if test == "serial":
        yield {"correlation": "estimate", "time": of}
    else:
        yield {"variance_power": "estimate"}


def refitted(fit: Fit, changes: dict[str, str]) -> Fit:
    return cast("NonlinearFit", fit)._with_errors(changes)
