"""Every method of the registry, on every model that it serves, gives one answer in every verb."""

import inspect
from importlib import import_module
from pkgutil import walk_packages

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import simstudy
import simstudy.models
from simstudy.methods.registry import REGISTRY
from simstudy.models.interface import Model
from tests.design.examples import (
    DATA,
    EVERY_MODEL,
    FEW_DRAWS,
    FORMULAS,
    KINDS,
    LEVEL,
    VARIANTS,
    answers,
    fitted,
    methods_of,
    with_one_key,
)

KNOWN = pd.DataFrame({"g": [1, 2], "x": [4.0, 2.0], "one": 1, "half": [1, 0]})
ROWS = pd.concat([KNOWN, KNOWN.assign(g=[91, 92])], ignore_index=True)
IN_A_STUDY = {"link": "w", "mean": "mu", "response": "y"}


def kinds(parent=Model):
    for kind in parent.__subclasses__():
        yield from [kind, *kinds(kind)]


@pytest.mark.long
def test_the_examples_have_every_model_and_every_method():
    for module in walk_packages(simstudy.models.__path__, "simstudy.models."):
        import_module(module.name)
    named = {kind for kind in kinds() if "name" in vars(kind) and not inspect.isabstract(kind)}
    assert {type(fitted(name)._model) for name in KINDS} == named
    assert {entry for name in KINDS for entry in fitted(name)._methods.entries} == set(REGISTRY)


@EVERY_MODEL
def test_a_studys_record_is_what_fit_gives_on_that_replicates_data(name, tmp_path, monkeypatch):
    with_one_key(monkeypatch)
    pilot = fitted(name)
    series = pilot.design.repeated is not None  # its study predicts further subjects
    study = simstudy.mixed_study(pilot, at=[3, 5] if series else KNOWN)
    assert set(study.methods) == set(methods_of(pilot))
    options = {x: value for x, value in FEW_DRAWS.items() if x in study.options}
    keys = {"replicates": 2, "level": LEVEL, "out": tmp_path, "workers": 1, **options}
    result = simstudy.run(study, methods=list(study.methods), **keys)
    fit = pilot.refit(result.replay(1)[0])
    records = result.records().query("replicate == 1").set_index(["method", "target"])
    records = records.sort_index(kind="stable")
    for method in study.methods:
        for target, expected in answers(fit, method, ROWS).items():
            if target == "coefficient":
                targets = list(expected.index)
            elif series:
                targets, expected = [IN_A_STUDY[target] + "_new"], expected[2:]
            else:
                targets = [IN_A_STUDY[target], IN_A_STUDY[target] + "_new"]
            found = records.loc[method].loc[targets, expected.columns]
            assert np.isfinite(found[["lower", "upper"]]).all(axis=None), (method, target)
            assert_allclose(found, expected, rtol=2e-3, atol=2e-3, err_msg=f"{method}, {target}")


def assert_same_intervals(first, second):
    assert (first.tests, first.intervals) == (second.tests, second.intervals)
    for method in methods_of(first):
        expected = answers(first, method, ROWS)
        for target, found in answers(second, method, ROWS).items():
            message = f"{method}, {target}"
            assert_allclose(found, expected[target], rtol=1e-3, atol=1e-3, err_msg=message)


@EVERY_MODEL
def test_the_order_of_the_rows_changes_no_interval(name):
    assert_same_intervals(fitted(name), fitted(name).refit(DATA.sample(frac=1, random_state=1)))


@EVERY_MODEL
def test_weights_of_one_change_no_interval(name):
    if name == "meta_analysis":
        with pytest.raises(simstudy.SimstudyError, match="not both"):
            simstudy.fit(fitted(name).formula, DATA, variances="one", weights="one")
        return
    if name == "nonlinear":
        with pytest.raises(TypeError, match="weights"):
            simstudy.fit_nonlinear(fitted(name).formula, DATA, start={}, weights="one")
        return
    formula, family, keywords = VARIANTS.get(name) or (*FORMULAS[name], {})
    weighted = simstudy.fit(formula, DATA, family, weights="one", **keywords)
    assert_same_intervals(fitted(name), weighted)
