"""A fit whose rows each stand for several observations, as a fit with a row for each."""

import numpy as np

from simstudy.fitting.result import Fit
from simstudy.studies.mixed.designs import with_copies
from simstudy.studies.mixed.pilot import model_of


def by_observation(fit: Fit) -> Fit:
    """Residuals, held-out rows and BIC's sample size are all of single observations."""
    design = fit.design
    # A 0 or 1 "in all of n trials" is a row of a frequency table, and no binomial count.
    is_tally = design.weights_are_trials and not design.coding.learnt.get("response is a share")
    if design.counts_rows:
        counts = design.weights
    elif is_tally and not design.distribution.dispersed:
        counts = design.trials
    else:
        return fit
    if counts is None or (counts == 1).all():
        return fit
    # Such rows have no order in time, and rows that are sorted by response are not tested for one.
    order = np.argsort(
        design.y / np.maximum(design.trials, 1) if is_tally else design.y, kind="stable"
    )
    rows = fit.data.iloc[design.rows[order]]
    rows.attrs = {}
    return fit.refit(with_copies(rows, counts[order], model_of(fit))[0])
