"""Routes to the two kernels for responses that are not Gaussian."""

from dataclasses import replace

import numpy as np

from simstudy.data.design import Design
from simstudy.fitting.batched.batch import Batch
from simstudy.fitting.batched.route import Answers, Route
from simstudy.methods import general_glmm
from simstudy.methods.general_glmm.data import Data
from simstudy.methods.quantity import Quantity
from simstudy.models.glmm.model import Model
from simstudy.models.structure import term_of


def as_model(design: Design, used: np.ndarray | None = None) -> Model:
    weights = 1.0 if design.weights is None else design.weights
    return Model(
        design.distribution,
        design.X,
        tuple(map(term_of, design.random)),
        design.offset,
        design.trials,
        weights if used is None else weights * used,
        design.zero_x,
        tuple(effect.group.name for effect in design.random),
    )


def general(batch: Batch, fitter: str) -> Route:
    rows = batch.rows and replace(as_model(batch.rows), weights=1.0)
    model, y = as_model(batch.design, batch.used), batch.design.y
    data = Data(model, y, rows, batch.quantities, batch.scaled_contrasts())
    fitter = fitter if fitter == "quadrature" else "laplace"
    return Route(general_glmm.METHODS, data, {"fitter": fitter})


def intercept_tests(batch: Batch, fitter: str) -> Route:
    """The general tests on the fast kernel. The batch is shared."""
    from simstudy.fitting.glmm_arrays import Arrays
    from simstudy.models.glmm.random_intercept.block import InterceptBlock

    arrays = Arrays(batch.design)
    data = replace(general(batch, fitter).data, contrasts=batch.scaled_contrasts(arrays.whitener))
    block = InterceptBlock(arrays.y, arrays.design, fitter)
    return Route(general_glmm.METHODS, data, known={"block": block})


def intercept(batch: Batch, fitter: str) -> Route:
    """The fast kernel's predictions, and a contrast as one of them. The batch is shared."""
    from simstudy.fitting.glmm_arrays import Arrays
    from simstudy.methods import glmm

    arrays, rows = Arrays(batch.design), batch.rows
    quantities = {
        name: each._replace(trials=rows.trials[each.place])
        for name, each in batch.quantities.items()
        if rows
    }
    for place, name in enumerate(batch.contrasts, len(rows.trials) if rows else 0):
        quantities[name] = Quantity(slice(place, place + 1), "link")
    targets = arrays.targets(rows, list(batch.contrasts.values()))

    def with_scalar_contrasts(answers: Answers) -> Answers:
        for name in batch.contrasts.keys() & answers.keys():
            estimate, lower, upper, se = (part[:, 0] for part in answers[name][:4])
            answers[name] = answers[name]._replace(
                estimate=estimate, lower=lower, upper=upper, se=se
            )
        return answers

    data = arrays.data(targets, quantities)
    return Route(glmm.METHODS, data, in_users_units=with_scalar_contrasts)
