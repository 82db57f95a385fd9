"""Plots of a study's results. Each draws on `ax`, or on a new figure, and returns the axes.

`source` is what `simstudy.run` or `simstudy.load` returns, or a summary as a DataFrame. Further
keywords select cells, as in `m=10` or `sigma=[0.2, 0.4]`. Save with `ax.figure.savefig(path)`.
`trajectories` and `residuals` take a nonlinear model instead.
"""

from simstudy.analysis.plots.grids import heat_map, nested_loop
from simstudy.analysis.plots.intervals import prediction_bands, zip_plot
from simstudy.analysis.plots.performance import (
    calibration,
    conditional,
    coverage,
    coverage_width,
    lollipop,
    power,
)
from simstudy.fitting.nonlinear_plots import residuals, trajectories

__all__ = [
    "calibration",
    "conditional",
    "coverage",
    "coverage_width",
    "heat_map",
    "lollipop",
    "nested_loop",
    "power",
    "prediction_bands",
    "residuals",
    "trajectories",
    "zip_plot",
]
