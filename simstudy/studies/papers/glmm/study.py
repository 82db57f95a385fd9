"""The GLMM studies: one for each family, and one with the family as a parameter."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import psutil

from simstudy.studies.papers.glmm import bayes, design
from simstudy.studies.papers.glmm.steps import OPTIONS, Steps
from simstudy.study import Parameter, Settings, Study

Shape = Callable[[Settings], tuple[int, int]]

_BYTES_AN_OBSERVATION = 150
_BYTES_A_CLUSTER = 1500


def glmm_study(
    simulate: Callable[..., Any],
    parameters: Mapping[str, Parameter],
    shape: Shape,
    problems: Callable[[Settings], Iterable[str]] | None = None,
    name: str | None = None,
    only_optimised: Sequence[str] = (),
) -> Study:
    """Every GLMM method on the data of `simulate`. `shape` gives its clusters and observations."""
    steps = Steps(shape, only_optimised)
    return Study(
        steps.step(simulate),
        bayes.METHODS | steps.methods,
        parameters=parameters,
        options=OPTIONS | bayes.OPTIONS,
        shared=steps.shared,
        name=name,
        check=partial(_check, shape, problems),
        memory=partial(_memory, shape),
    )


def _memory(shape: Shape, settings: Settings) -> float:
    clusters, observations = shape(settings)
    return _BYTES_A_CLUSTER * clusters + _BYTES_AN_OBSERVATION * observations


def _check(
    shape: Shape, problems: Callable[[Settings], Iterable[str]] | None, settings: Settings
) -> Iterator[str]:
    yield from problems(settings) if problems else ()
    yield from bayes.check(settings)
    if any(name.endswith("boot") for name in settings["methods"]):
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
