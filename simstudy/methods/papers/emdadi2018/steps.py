"""Turn functions of one set of specimens into a study's steps, and intervals into its answers."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from simstudy.intervals.student import t_interval
from simstudy.methods.papers.emdadi2018.specimens import PARAMETERS, POOLED, Specimens
from simstudy.models.nonlinear.information import FullFit, pack
from simstudy.numerics.compile.options import UNOPTIMISED
from simstudy.study import Batched, Interval, Settings, Status, batched

Answers = dict[str, Interval]

_SECONDS_A_CALL = 0.1


class Finding(NamedTuple):
    """A status, and the possible messages for it. Both are for each new specimen, or for all."""

    status: Any
    reasons: Mapping[str, Any]


def error_if(fails: Any, message: str) -> Finding:
    return Finding(jnp.where(fails, Status.ERROR, Status.OK), {message: fails})


def new_specimens(settings: Settings) -> int:
    if "data" not in settings:
        return 1
    specimens = len(settings["data"].times)
    return specimens - (settings["train"] or specimens // 2)


def step(
    seconds: float,
    compiler_options: Mapping[str, Any] = UNOPTIMISED,
    *,
    revision: int = 1,
    **needs: str,
) -> Callable[[Callable[..., Any]], Batched]:
    """A step that takes about `seconds` for each new specimen. Its replicates run in turn.

    Side by side, every iterative fit would last as long as the slowest.
    """

    def decorate(function: Callable[..., Any]) -> Batched:
        @wraps(function)
        def in_turn(data: Specimens, **named: Any) -> Any:
            # Settings are scalars; the key and the shared fits have an axis of replicates.
            settings = {n: v for n, v in named.items() if v is None or getattr(v, "ndim", 1) == 0}
            settings |= {n: v for n, v in named.items() if isinstance(v, int)}
            stacked = {n: v for n, v in named.items() if n not in settings}
            return jax.lax.map(lambda one: function(one[0], **one[1], **settings), (data, stacked))

        return batched(
            in_turn,
            size=lambda settings: max(int(_SECONDS_A_CALL / seconds / new_specimens(settings)), 1),
            cost=lambda settings: seconds * new_specimens(settings),
            vectorized=True,
            needs=needs,
            revision=revision,
            compiler_options=compiler_options,
        )

    return decorate


def for_each(data: Specimens, function: Callable[..., Any], *stacked: Any) -> Any:
    """`function(index, ...)` for one new specimen after another."""
    return jax.lax.map(lambda one: function(*one), (jnp.arange(len(data.horizons)), *stacked))


def keys_for(data: Specimens, key: Array) -> Array:
    return jax.random.split(key, len(data.horizons))


def answers(data: Specimens, interval: Interval, *findings: Finding) -> Answers:
    """An answer for each horizon, from fields with a row for each new specimen."""
    status, reasons = _worst(findings)
    shape = data.horizons.shape

    def table(values: Any) -> Array:
        values = jnp.asarray(values)
        return jnp.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)

    whole = jax.tree.map(table, interval._replace(status=status, reasons=reasons))
    columns = {
        target: jax.tree.map(lambda values, at=at: values[:, at], whole)
        for at, target in enumerate(data.targets)
    }
    return columns if data.simulated else columns | {POOLED: jax.tree.map(jnp.ravel, whole)}


def with_parameters(
    data: Specimens, given: Answers, refit: FullFit, level: Array, *findings: Finding
) -> Answers:
    """Add the estimates of the model's parameters, which have a row for each new specimen.

    In a simulation they are targets, with Wald limits. Real data have no truth to score them
    against, so there they are diagnostics of the first horizon.
    """
    estimates = jax.vmap(pack)(refit.fit.population).T
    variances = jnp.diagonal(refit.parameter_cov, axis1=1, axis2=2).T
    if data.simulated:
        status, reasons = _worst(findings)
        return given | {
            name: t_interval(estimate, variance, level, jnp.inf)._replace(
                status=status, reasons=reasons
            )
            for name, estimate, variance in zip(PARAMETERS, estimates, variances, strict=True)
        }
    first = given[data.targets[0]]
    diagnostics = {
        **(first.diagnostics or {}),
        **dict(zip(PARAMETERS, estimates, strict=True)),
        **{f"se_{name}": jnp.sqrt(v) for name, v in zip(PARAMETERS, variances, strict=True)},
        "loglik": refit.fit.loglik,
    }
    return given | {data.targets[0]: first._replace(diagnostics=diagnostics)}


def _worst(findings: tuple[Finding, ...]) -> tuple[Array, dict[str, Array]]:
    """The worst status, with the reasons of the first finding that has it."""
    status = jnp.asarray(Status.OK)
    for finding in findings:
        status = jnp.maximum(status, finding.status)
    reasons: dict[str, Array] = {}
    explained = jnp.asarray(False)
    for finding in findings:
        for message, applies in finding.reasons.items():
            first = (finding.status == status) & applies & ~explained
            reasons[message] = reasons.get(message, False) | first
            explained |= first
    return status, reasons
