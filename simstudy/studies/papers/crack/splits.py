"""Random splits of real specimens into complete ones and ones to predict (section 5.2)."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from simstudy.methods.papers.emdadi2018 import FEWEST_OLD, METHODS, memory
from simstudy.methods.papers.emdadi2018.specimens import POOLED, Specimens
from simstudy.methods.papers.emdadi2018.steps import new_specimens
from simstudy.models.nonlinear.parts import Series
from simstudy.numerics.compile.options import STANDARD
from simstudy.studies.papers.crack.measurements import Measurements, read_measurements
from simstudy.study import Parameter, Settings, Study, batched

_THESIS_HORIZONS = {
    15: (12, 17, 24, 29, 33, 36, 40.2, 43, 45, 49.8),
    131: (35.2, 36, 37, 38.2, 39, 40.2, 41, 43, 45, 49.8),
}
_DEFAULT_HORIZONS = 10
_ROUNDING = 1e-7  # relative; lengths may have passed through single precision

_NOTE = (
    "Every split reuses the same specimens. The MCSE measures only the variation from split to "
    "split, which more splits remove. It leaves out the sampling error of the specimens "
    "themselves: for the coverage on new specimens that is about sqrt(p (1 - p) / specimens) at "
    "one horizon. Times are in units of time_unit."
)


def chosen_horizons(data: Measurements, observed: int, given: tuple | None) -> list[float]:
    """Those given, or the thesis's if the data have them, or ten spread over the rest."""
    if given is not None:
        return sorted({float(horizon) for horizon in given})
    after, last = _open_range(data, observed)
    lengths, counts = np.unique(np.concatenate(data.lengths), return_counts=True)
    ahead = (lengths > after) & (lengths <= last)
    common = lengths[ahead & (counts == len(data.lengths))]
    thesis = _THESIS_HORIZONS.get(observed)
    if thesis and all(_among(horizon, common) for horizon in thesis):
        return list(thesis)
    rest = common if len(common) >= _DEFAULT_HORIZONS else lengths[ahead]
    places = np.linspace(0, len(rest) - 1, _DEFAULT_HORIZONS).round().astype(int)
    return rest[np.unique(places)].tolist()


@batched(size=16, cost=5e-4, compiler_options=STANDARD)
def split(
    key: PRNGKeyArray,
    data: Measurements,
    observed: int,
    train: int | None,
    horizons: tuple | None,
    time_unit: float,
) -> tuple[Specimens, dict[str, Array]]:
    """A specimen is scored at its first measured length at or beyond each horizon."""
    counts = np.array([len(lengths) for lengths in data.lengths])
    lengths, times = (
        np.array([np.pad(row, (0, counts.max() - len(row)), "edge") for row in rows])
        for rows in (data.lengths, data.times)
    )
    wanted = np.array(chosen_horizons(data, observed, horizons))
    ahead = np.array([np.searchsorted(row, wanted * (1 - _ROUNDING)) for row in lengths])
    whole = Series._make(
        [np.log(lengths), times / time_unit, np.arange(counts.max()) < counts[:, None]]
    )
    past = jax.tree.map(lambda values: values[:, :observed], whole)
    future = jax.tree.map(partial(jnp.take_along_axis, indices=ahead, axis=1), whole)

    def rows(series: Series, which: Array) -> Series:
        taken = jax.tree.map(lambda values: jnp.asarray(values)[which], series)
        return taken._replace(x=series.x[0]) if data.balanced else taken

    old, new = jnp.split(jax.random.permutation(key, len(counts)), [train or len(counts) // 2])
    targets = tuple(f"at_{horizon:.7g}" for horizon in wanted)
    specimens = Specimens(
        rows(whole, old), rows(past, new), future.x[new], rows(future, old), targets, False
    )
    truth = future.y[new]
    return specimens, dict(zip(targets, truth.T, strict=True)) | {POOLED: truth.ravel()}


def _open_range(data: Measurements, observed: int) -> tuple[float, float]:
    """A horizon must lie after every specimen's observed part, and within every specimen's end."""
    return max(row[observed - 1] for row in data.lengths), min(row[-1] for row in data.lengths)


def _among(length: float, lengths: np.ndarray) -> bool:
    return bool(np.isclose(lengths, length, rtol=_ROUNDING, atol=0).any())


def _check(settings: Settings) -> Iterator[str]:
    data, observed, train = settings["data"], settings["observed"], settings["train"]
    specimens = len(data.lengths)
    if specimens <= FEWEST_OLD:
        yield f"The data have {specimens} specimen(s); at least {FEWEST_OLD + 1} are needed."
        return
    if not FEWEST_OLD <= (train or specimens // 2) < specimens:
        yield f"With {specimens} specimens, give train from {FEWEST_OLD} to {specimens - 1}."
    shortest = min(map(len, data.lengths))
    if observed >= shortest:
        yield (
            f"The shortest specimen has {shortest} measurement(s), so observed={observed} leaves "
            "nothing to predict. Lower observed, or leave that specimen out."
        )
        return
    after, last = _open_range(data, observed)
    if after >= last:
        yield (
            f"After observed={observed} measurements one specimen is at length {after:g}, but "
            f"another ends at {last:g}, so they have no horizon in common. Lower observed."
        )
        return
    if settings["horizons"] == ():
        yield "horizons is empty; give at least one length."
    lengths = np.array(data.lengths[0])
    for horizon in settings["horizons"] or ():
        if not after < horizon * (1 - _ROUNDING) <= last:
            yield (
                f"The horizon {horizon:g} must lie after the observed part ({after:g}), and no "
                f"later than the shortest specimen's last length ({last:g})."
            )
        elif data.balanced and not _among(horizon, lengths):
            nearest = lengths[np.abs(lengths - horizon).argmin()]
            yield f"The horizon {horizon:g} is not a measured length; the nearest is {nearest:g}."


def _memory(settings: Settings) -> float:
    lengths, new = settings["data"].lengths, new_specimens(settings)
    horizons = len(settings["horizons"] or range(_DEFAULT_HORIZONS))
    points = max(map(len, lengths))
    return memory(settings, old=len(lengths) - new, new=new, points=points, horizons=horizons)


splits = Study(
    split,
    METHODS.steps,
    name="crack_data",
    parameters={
        "data": Parameter(
            None, "a file of specimens, wide or long", kind=str, load=read_measurements
        ),
        "observed": Parameter(15, "N0: measurements of each new specimen", at_least=1),
        "train": Parameter(
            None, "fully observed specimens; by default half", kind=int, at_least=FEWEST_OLD
        ),
        "horizons": Parameter(
            None, "lengths to predict at; by default the thesis's, or ten", kind=tuple, above=0
        ),
        "time_unit": Parameter(1e4, "times are divided by this, as in the thesis", above=0),
    },
    options=METHODS.options,
    shared=METHODS.shared,
    check=_check,
    memory=_memory,
    note=_NOTE,
    targets={"all": "the times at which a new crack reaches each horizon, pooled"},
)
