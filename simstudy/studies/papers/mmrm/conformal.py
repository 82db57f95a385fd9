"""The registry's `conformal`, on the arrays of the `mmrm` scenario."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from simstudy.data.design import Design
from simstudy.data.from_formula import make_design
from simstudy.methods.analysis import Analysis, Question
from simstudy.methods.conformal import CONFORMAL
from simstudy.methods.method import Answers
from simstudy.methods.papers.mmrm import Data
from simstudy.methods.quantity import Quantity
from simstudy.models.choice import model_for
from simstudy.models.gaussian.repeated.block import is_observed
from simstudy.models.gaussian.repeated.likelihood import Subjects


def conformal(data: Data, key: np.ndarray, level: float, structure: str, reml: bool) -> Answers:
    """Calibrated on held-out rows or clusters, so it does not need the model to be right"""
    fitted, new = _design(data.subjects, structure), _design(data.new, structure)
    model = model_for(replace(fitted, y=np.nan_to_num(fitted.y)), ~np.isnan(fitted.y))
    visits = data.new.rows.shape[2]
    quantities = {
        name: Quantity(np.asarray(place.subject[0] * visits + place.visit[0]), "response")
        for name, place in data.targets.items()
        if name not in data.means
    }
    analysis = Analysis(model, "reml" if reml else "ml", Question({}, new, quantities))
    return analysis.answer([CONFORMAL], key, {"level": level})


def _design(subjects: Subjects, structure: str) -> Design:
    """With NaN for each response that is not observed."""
    sets, count, visits, columns = subjects.rows.shape
    rows = np.reshape(subjects.rows, (sets, -1, columns))
    y = np.where(is_observed(subjects).reshape(sets, -1), rows[..., -1], np.nan)
    names = tuple(map(str, range(columns - 1)))
    return replace(_every_visit(count, visits, structure), X=rows[..., :-1], y=y, names=names)


@cache
def _every_visit(count: int, visits: int, structure: str) -> Design:
    subject, visit = np.indices((count, visits)).reshape(2, -1)
    table = pd.DataFrame({"y": 0.0, "subject": subject, "visit": visit})
    return make_design(f"y ~ 1 + {structure}(visit | subject)", table)
