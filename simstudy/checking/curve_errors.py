"""What `check` tests in a curve: whether its errors are independent, and have one variance."""

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from simstudy.data import columns
from simstudy.data.design import Design
from simstudy.fitting.result import Fit

if TYPE_CHECKING:  # their kernels take long to import
    from simstudy.fitting.nonlinear.fit import NonlinearFit
    from simstudy.models.nonlinear.design import CurveDesign


def times_of(design: Design) -> dict[str, np.ndarray]:
    """The errors' time; or else the first covariate that puts each group's rows in an order."""
    setup, groups = cast("CurveDesign", design).setup, design.random[0].group.codes
    stated = [setup.errors.time] if setup.errors.correlation else []
    for name in stated or setup.specification.curve.covariates:
        times = columns.numbers(design.data, name)[design.rows]
        if not pd.MultiIndex.from_arrays([groups, times]).has_duplicates:
            return {name: times}
    return {}


def remedy(test: str, time: str) -> dict[str, str]:
    """As keywords of `fit_nonlinear`."""
    if test == "serial":
        return {"correlation": "estimate", "time": time}
    return {"variance_power": "estimate"}


def refitted(fit: Fit, changes: dict[str, str]) -> Fit:
    return cast("NonlinearFit", fit)._with_errors(changes)
