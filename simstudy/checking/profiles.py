"""Summaries of the residuals that show a departure to the eye, beside the simulations' range."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from simstudy.checking.departures import FITTED, continuous
from simstudy.checking.residuals import Residuals
from simstudy.data.design import Design

_BINS, _QUANTILES = 8, 41


class Aspect(NamedTuple):
    """kind: the residuals' "shape", or their "spread" or "mean" along `of`."""

    kind: str
    of: str = ""


class Profile(NamedTuple):
    """low, high: the range of 95% of the simulations at each x."""

    x: np.ndarray
    real: np.ndarray
    low: np.ndarray
    high: np.ndarray


Curves = Mapping[Aspect, tuple[np.ndarray, np.ndarray]]
"""The places x and the values there, each as [data sets, places]."""


def curves(design: Design, found: Residuals) -> Curves:
    return dict(_curves(design, found))


def _curves(
    design: Design, found: Residuals
) -> Iterator[tuple[Aspect, tuple[np.ndarray, np.ndarray]]]:
    r = found.pearson
    if not design.binary:
        count = min(_QUANTILES, r.shape[1])
        places = np.linspace(0, r.shape[1] - 1, count).round().astype(int)
        normal = ndtri((places + 0.5) / r.shape[1])
        yield Aspect("shape"), (np.tile(normal, (len(r), 1)), np.sort(r)[:, places])
        x, squares = _binned(found.fitted, r**2)
        yield Aspect("spread", FITTED), (x, np.sqrt(squares))
    else:
        yield Aspect("mean", FITTED), _binned(found.fitted, r)
    for name, x in continuous(design).items():
        yield Aspect("mean", name), _binned(np.broadcast_to(x, r.shape), r)


def _binned(along: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of both, in bins of equally many rows."""
    order, rows = along.argsort(1, kind="stable"), along.shape[1]
    starts = np.unique(np.arange(_BINS) * rows // _BINS)
    x, y = (
        np.add.reduceat(np.take_along_axis(each, order, 1), starts, 1)
        / np.diff(starts, append=rows)
        for each in (along, values)
    )
    return x, y


def profiles(pieces: Sequence[Curves]) -> dict[Aspect, Profile]:
    """The first piece is of the real data alone."""
    found = {}
    for aspect, (x, real) in pieces[0].items():
        simulated = np.concatenate([piece[aspect][1] for piece in pieces[1:]])
        found[aspect] = Profile(x[0], real[0], *np.quantile(simulated, [0.025, 0.975], axis=0))
    return found
