"""The methods and options that the simulation and the real data share."""

from simstudy.studies.papers.crack.closed_form import LINEAR, NONLINEAR
from simstudy.studies.papers.crack.sampled import SAMPLED
from simstudy.study import Parameter, Settings

METHODS = NONLINEAR | SAMPLED | LINEAR
OPTIONS = {
    "draws": Parameter(5000, "M: simulated curves, and draws of the thesis's MCEM", at_least=100),
    "candidates": Parameter(100, "L: candidates in each SIR step", at_least=1, at_most=100_000),
    "max_draws": Parameter(
        None, "lets the thesis's MCEM raise M this far, by Booth and Hobert", kind=int, at_least=100
    ),
    "adaptive_draws": Parameter(320, "the most draws a specimen in adaptive MCEM", at_least=100),
    "set_points": Parameter(
        None, "points of the confidence set: 35 in StConf, 50 in mStConf", kind=int, at_least=1
    ),
}
# Three random effects need four specimens, and leaving one out needs one more.
FEWEST_OLD = 5


def memory(settings: Settings, *, old: int, new: int, points: int, horizons: int) -> float:
    """The largest of the fits' working arrays, and the samples that are kept, in bytes."""
    draws = max(settings["draws"], settings["max_draws"] or 0)
    fitting = (
        old * max(30 * points, 6 * draws, 30 * settings["adaptive_draws"]) + 3 * points * draws
    )
    predicting = draws * (6 * (settings["set_points"] or 50) + 4 * horizons)
    kept = new * (5 * draws + old * (200 + 10 * horizons))
    return 8 * (fitting + predicting + kept)
