"""A coefficient's likelihood-ratio test, and its profile-likelihood interval."""

import numpy as np
from numpy.typing import NDArray

from simstudy.intervals.profile import profile_tests
from simstudy.methods.analysis import Analysis
from simstudy.methods.method import Answers, Method
from simstudy.models.abilities import Constrained
from simstudy.models.arrays import Held


def _profile(analysis: Analysis[Constrained], level: float) -> Answers:
    model = analysis.model
    matrix = np.broadcast_to(analysis.matrix, (len(model), *analysis.matrix.shape[1:]))
    fitter = model.likelihood_fitter(analysis.fitter)
    # The maximum must come from the kernel that the refits use.
    nothing = Held(np.zeros((len(model), matrix.shape[2])), np.zeros(len(model)))
    best = model.fit_holding(fitter, nothing)

    def refit(sets: NDArray, contrasts: NDArray, values: NDArray) -> NDArray:
        logliks = np.empty(len(sets))
        for piece in model.pieces(len(sets)):
            some = sets[piece]
            held = Held(matrix[some, contrasts[piece]], values[piece])
            found = model.take(some).fit_holding(fitter, held, best.take(some))
            logliks[piece] = np.where(found.scored, found.loglik, np.nan)
        return logliks

    loglik = np.where(best.scored, best.loglik, np.nan)
    estimate, se = analysis.contrasts_at(best)
    return analysis.tested(profile_tests(estimate, se, loglik, refit, level, analysis.nulls), best)


PROFILE = Method("profile", _profile, __doc__, needs=(Constrained,), by_delta=False, cost=3e-3)
