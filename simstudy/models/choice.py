"""`model_for`: the only place that asks which kind of model a design is."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from simstudy.data.design import Design
from simstudy.data.formula import Formula
from simstudy.errors import SimstudyError
from simstudy.families.family import Family
from simstudy.models.clustered.model import GeeModel
from simstudy.models.gaussian.linear import LinearModel
from simstudy.models.gaussian.mixed.model import LinearMixedModel
from simstudy.models.gaussian.repeated.model import RepeatedMeasuresModel
from simstudy.models.gaussian.structured.meta_analysis import MetaAnalysisModel
from simstudy.models.gaussian.structured.model import UnequalModel
from simstudy.models.gaussian.structured.serial import SerialModel
from simstudy.models.generalized.model import GeneralizedMixedModel
from simstudy.models.generalized.plain import PlainModel
from simstudy.models.generalized.random_intercept.model import InterceptModel
from simstudy.models.interface import Model


def model_for(design: Design, used: NDArray | None = None) -> Model:
    """A design with one row of responses is a batch of one data set."""
    design = replace(design, y=np.atleast_2d(design.y))
    if design.nonlinear:  # its kernels take long to import
        from simstudy.models.nonlinear.model import NonlinearModel

        return NonlinearModel(design, used)
    kind = kind_of(design.formula, design.distribution)
    if kind is InterceptModel and not InterceptModel.takes(design):
        kind = GeneralizedMixedModel
    return kind(design, used)


def _of_known_variances(formula: Formula) -> type[Model]:
    if formula.working:
        raise SimstudyError(
            "A GEE estimates its scale, so it takes weights and not known variances. For robust "
            "tests of a meta-analysis, add a term such as (1 | study)."
        )
    return MetaAnalysisModel if [x.terms for x in formula.random] == [((),)] else UnequalModel


def kind_of(formula: Formula, family: Family) -> type[Model]:
    """As far as a formula shows it. With data, it may be a class that this one derives from."""
    if formula.repeated and not family.linear:
        raise SimstudyError(
            f"{formula.repeated.structure}(...) needs the gaussian family, not {family.name}."
        )
    if formula.repeated and family.known_variances:
        raise SimstudyError(
            f"{formula.repeated.structure}(...) estimates the errors' variances, so it cannot go "
            "with known ones."
        )
    if formula.repeated:
        return RepeatedMeasuresModel if formula.series_alone else SerialModel
    if family.known_variances:
        return _of_known_variances(formula)
    if formula.working and family.absorbs_intercept:
        raise SimstudyError(
            f"A GEE cannot take the family {family.name}. In place of cluster, give the formula a "
            "random effect such as (1 | clinic)."
        )
    if formula.working:
        return GeeModel
    if family.linear and formula.further:
        return UnequalModel
    if family.linear:
        return LinearMixedModel if formula.random else LinearModel
    if family.pools and not formula.further and [term.terms for term in formula.random] == [((),)]:
        return InterceptModel
    if formula.random or formula.further or family.absorbs_intercept:
        return GeneralizedMixedModel
    return PlainModel
