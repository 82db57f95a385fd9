"""The posterior intervals as methods of the GLMM studies. Neither rests on a fit."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from simstudy.models.glmm.random_intercept import hpd as glmm_hpd
from simstudy.models.glmm.random_intercept.recommended import NOT_CONVERGED, recommended
from simstudy.studies.papers.glmm.answers import answers
from simstudy.studies.papers.glmm.data import COMPILER_OPTIONS, Data
from simstudy.study import Interval, Parameter, Settings, Status, batched

_MOST_HPD_NUMBERS = 5e7  # draws times clusters

OPTIONS = {
    "hpd_draws": Parameter(glmm_hpd.DRAWS, "draws that hpd keeps, from four chains", at_least=400),
    "hpd_shape": Parameter(glmm_hpd.SHAPE, "shape of hpd's inverse-gamma prior", above=0),
    "hpd_scale": Parameter(glmm_hpd.SCALE, "scale of hpd's inverse-gamma prior", above=0),
}

_step = partial(batched, vectorized=True, compiler_options=COMPILER_OPTIONS)


@_step(size=32, cost=1e-3, compiler_options=COMPILER_OPTIONS)
def _recommended(data: Data, level: Array) -> dict[str, Interval]:
    """The posterior interval under a weak prior, by quadrature: use this one"""
    found = jax.lax.map(
        lambda counts: recommended(data.model, counts, data.targets, level), data.counts
    )
    return answers(
        data,
        found.estimate,
        found.lower,
        found.upper,
        level=level,
        se=found.se,
        dispersion=found.dispersion,
        status=jnp.where(found.converged, Status.OK, Status.NOT_CONVERGED),
        reasons={NOT_CONVERGED: ~found.converged},
    )


@_step(size=16, cost=1e-2)
def _hpd(
    data: Data, key: Array, level: Array, hpd_draws: int, hpd_shape: Array, hpd_scale: Array
) -> dict[str, Interval]:
    """Yang's Bayes interval: random-walk Metropolis and the shortest interval of its draws"""
    options: dict = {"draws": hpd_draws, "shape": hpd_shape, "scale": hpd_scale}
    found = glmm_hpd.hpd(key, data.model, data.counts, data.targets, level, **options)
    diagnostics = ("acceptance", "effective_size", "rhat")
    on_link, on_mean = (
        answers(
            data,
            found.estimate,
            *limits,
            level=level,
            se=found.se,
            dispersion=found.dispersion,
            status=found.status,
            reasons=found.reasons,
            diagnostics={name: getattr(found, name) for name in diagnostics},
        )
        for limits in (found.for_link, found.for_mean)
    )
    quantities = data.layout.quantities
    return {
        name: (on_mean if quantities[name].scale == "mean" else on_link)[name] for name in on_link
    }


METHODS = {"recommended": _recommended, "hpd": _hpd}


def check(settings: Settings) -> Iterator[str]:
    draws, m = settings["hpd_draws"], settings.get("m", 1)
    if "hpd" in settings["methods"] and draws * m > _MOST_HPD_NUMBERS:
        yield (
            f"hpd keeps hpd_draws={draws} draws of each of m={m} effects, which is too much "
            f"memory: keep their product under {_MOST_HPD_NUMBERS:,.0f}, or use recommended."
        )
