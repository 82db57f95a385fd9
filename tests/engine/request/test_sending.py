"""What a worker is told about the user's modules."""

import pickle

import pandas as pd
from scipy.stats import norm

from simstudy.engine.request import sources
from simstudy.engine.request.reach import reach_of
from simstudy.engine.request.sending import ModuleState, pickled

TABLE = pd.DataFrame({"x": [1.0, 2.0]})


def simulate(rng):
    return norm.cdf(TABLE)


def test_a_librarys_object_in_a_users_module_does_not_make_that_library_the_users(monkeypatch):
    reach, read = reach_of(simulate), set()
    assert {(__name__, "TABLE"), (__name__, "norm")} <= reach.attributes
    monkeypatch.setattr(sources, "setting_statements", lambda file: read.add(file) or ())
    pickle.loads(pickled(ModuleState([reach])))
    assert read == {__file__}
