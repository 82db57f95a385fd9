"""Estimates as text, with the digits that their Monte Carlo standard errors support."""

import math
from collections.abc import Iterable

_MOST_PLACES = 6
_ROUNDING = 1e-8  # of an estimate: the root of a variance that is only rounding error


def _places(estimate: float, mcse: float) -> int | None:
    """Those of the MCSE's first digit, or of its second if that is a 1."""
    if not (math.isfinite(estimate) and math.isfinite(mcse) and mcse > _ROUNDING * abs(estimate)):
        return None
    return max(-math.floor(math.log10(mcse / 2)), 0)


def with_error(estimate: float, mcse: float, places: int | None = None) -> str:
    own = _places(estimate, mcse)
    places = own if places is None else places
    if math.isnan(estimate):
        return ""
    if places is None or math.isinf(estimate):
        return f"{estimate:.4g}"
    error = f"{mcse:.{places}f}".removeprefix("0" * bool(places))
    if not error.strip("0."):
        error = f"<{error[:-1]}1"
    if places > _MOST_PLACES or abs(estimate) >= 1e6:
        return f"{estimate:.3g}" + f" ({mcse:.1g})" * (own is not None)
    return f"{round(estimate, places) + 0.0:.{places}f}" + f" ({error})" * (own is not None)


def common_places(values: Iterable[tuple[float, float]]) -> int | None:
    """For a column of estimates and MCSEs: what its more precise quarter needs."""
    places = sorted(x for pair in values if (x := _places(*pair)) is not None)
    return places[3 * len(places) // 4] if places else None


def in_column(estimate: float, mcse: float, places: int | None) -> str:
    """With the column's places, unless they would leave a small value without a digit."""
    own = _places(estimate, mcse)
    lost = own is not None and places is not None and own > places and abs(estimate) < 10.0**-places
    return with_error(estimate, mcse, own if lost and abs(estimate) > 3 * mcse else places)
