"""The GLMM studies: one for each family, and one with the family as a parameter."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import psutil

from simstudy.methods.papers.yang2013 import METHODS, zero_sigma
from simstudy.methods.papers.yang2013.bayes import MOST_KEPT_NUMBERS
from simstudy.methods.papers.yang2013.data import step
from simstudy.studies.papers.glmm import design
from simstudy.study import Batched, Parameter, Settings, Study

Shape = Callable[[Settings], tuple[int, int]]

_BYTES_AN_OBSERVATION = 150
_BYTES_A_CLUSTER = 1500
_SETS_A_BLOCK = 4096
_NUMBERS_A_BLOCK = 2**21
_SECONDS_A_CLUSTER = 5e-7


TARGET_WORDS = {
    "w": "each cluster's linear predictor",
    "mu": "each cluster's mean",
    "y": "a future response in each cluster",
    "w_new": "the linear predictor of a new cluster",
    "mu_new": "the mean of a new cluster",
    "y_new": "a response in a new cluster",
    "linear": "a linear combination of the coefficients and the effects",
    "beta": "the intercept",
    "slope": "the coefficient of the covariate",
    "treatment": "the effect of a treatment between clusters",
    "sigma": "the standard deviation of the random intercept",
    "kappa": "the negative binomial's shape",
}


def glmm_study(
    simulate: Callable[..., Any],
    parameters: Mapping[str, Parameter],
    shape: Shape,
    problems: Callable[[Settings], Iterable[str]] | None = None,
    name: str | None = None,
) -> Study:
    """Every GLMM method on the data of `simulate`. `shape` gives its clusters and observations."""

    def sized(steps: Mapping[str, Batched]) -> dict[str, Batched]:
        return {
            name: _sized(each, shape, "bootstrap" in METHODS.options_of(name))
            for name, each in steps.items()
        }

    return Study(
        _sized(step(simulate), shape, drawn=False),
        sized(METHODS.steps),
        parameters=parameters,
        options={**METHODS.options, **zero_sigma.OPTIONS},
        shared=sized(METHODS.shared),
        name=name,
        check=partial(_check, shape, problems),
        memory=partial(_memory, shape),
        targets=TARGET_WORDS,
    )


def _sized(step: Batched, shape: Shape, drawn: bool) -> Batched:
    """A step that is `drawn` works on every bootstrap draw of a replicate."""
    size, cost = partial(_size, shape, drawn, step.size), partial(_cost, shape, drawn, step.cost)
    return replace(step, size=size, cost=cost)


def _size(shape: Shape, drawn: bool, most: Any, settings: Settings) -> int:
    sets = min(_SETS_A_BLOCK, _NUMBERS_A_BLOCK // shape(settings)[1])
    return max(min(sets // (settings["bootstrap"] if drawn else 2), most), 1)


def _cost(shape: Shape, drawn: bool, least: Any, settings: Settings) -> float:
    clusters, observations = shape(settings)
    sets = settings["bootstrap"] if drawn else 1
    return max(_SECONDS_A_CLUSTER * (clusters + observations / 20) * sets, least)


def _memory(shape: Shape, settings: Settings) -> float:
    clusters, observations = shape(settings)
    return _BYTES_A_CLUSTER * clusters + _BYTES_AN_OBSERVATION * observations


def _check(
    shape: Shape, problems: Callable[[Settings], Iterable[str]] | None, settings: Settings
) -> Iterator[str]:
    yield from problems(settings) if problems else ()
    draws, m = settings["hpd_draws"], shape(settings)[0]
    if "hpd" in settings["methods"] and draws * m > MOST_KEPT_NUMBERS:
        yield (
            f"hpd keeps hpd_draws={draws} draws of each of m={m} effects, which is too much "
            f"memory: keep their product under {MOST_KEPT_NUMBERS:,.0f}, or use recommended."
        )
    if any(
        "bootstrap" in METHODS.options_of(x) for x in METHODS.steps.keys() & settings["methods"]
    ):
        # The draws keep their data and results, but not a fit's working arrays.
        each = _memory(shape, settings) / 5
        most = int(psutil.virtual_memory().total / 2 / each)
        if settings["bootstrap"] > most:
            yield (
                f"bootstrap={settings['bootstrap']} needs {settings['bootstrap'] * each / 1e9:,.0f}"
                f" GB for one replicate of this design. At most {most} draws fit in memory."
            )


def _of_family(family: str, **defaults: float) -> Study:
    return glmm_study(
        partial(design.simulate_design, family=family),
        design.parameters(family, **defaults),
        design.shape,
        partial(design.problems, family=family),
        f"glmm_{family}",
    )


def _problems_in_any_family(settings: Settings) -> Iterator[str]:
    return design.problems(settings, settings["family"])


poisson = _of_family("poisson")
bernoulli = _of_family("bernoulli", beta=0.5, sigma=2.0)
binomial = _of_family("binomial", beta=-0.5, sigma=1.0, trials=10)
negbin = _of_family("negbin", kappa=2.0)
any_family = glmm_study(
    design.simulate_design,
    {"family": Parameter("poisson", "response distribution", choices=list(design.FAMILIES))}
    | design.PARAMETERS,
    design.shape,
    _problems_in_any_family,
    "glmm",
)
