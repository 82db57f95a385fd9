"""What one data set of a mixed study looks like, counted from its rows and put in words."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from simstudy.analysis.text_rows import one_line
from simstudy.analysis.words import listed
from simstudy.data import columns
from simstudy.data.design import INTERCEPT, Design
from simstudy.data.expression import variables
from simstudy.errors import SimstudyError
from simstudy.models.arrays import Parameters, SeriesCovariance
from simstudy.numerics import threefry
from simstudy.studies.mixed.assumptions import effect_in_words
from simstudy.studies.mixed.recipe import is_random
from simstudy.studies.mixed.simulate import SAMPLE_KEYS, Simulator
from simstudy.studies.mixed.tables import lies_within
from simstudy.studies.mixed.truth import error_variance, resolve
from simstudy.studies.mixed.values import Values

_MOST_LEVELS = 8  # that are named
_MOST_COVARIATES = 8
_ROWS_FOR_SHARE = 50_000  # that are simulated to find the share missing
_MOST_SETS, _MOST_SETS_BY_FUNCTION = 256, 32

Groups = Mapping[str, np.ndarray]
"""Each row's level of each grouping factor, from 0. The factor with the fewest levels is first."""


def outline(simulator: Simulator, values: Values, *, beside_truth: bool = False) -> str:
    """`beside_truth` leaves out what `assumptions` says: the SDs, and the drawn covariates."""
    sample = simulator.sample(values)
    template = simulator.model.template(sample, simulator.pilot)
    design = simulator.coded(template, sample.take(np.zeros(1, int)))
    parameters = resolve(simulator.truth, template, values).parameters
    groups = {name: pd.factorize(x.codes)[0] for name, x in reversed(design.groups.items())}
    entries = simulator.design if isinstance(simulator.design, Mapping) else {}
    said = [x for x in entries if beside_truth and _is_covariate(entries[x])]
    sentences = [
        _sizes(design.n_rows, groups),
        *_covariates(simulator, design, sample.one(0).drop(columns=said), groups),
        *_missing(simulator, values, design.n_rows),
        *(() if beside_truth else _spread(design, parameters)),
    ]
    if len(sample) > 1 and (
        not said or is_random({x: y for x, y in entries.items() if x not in said})
    ):
        sentences.append("The design is drawn anew for each data set, and these are one draw's")
    return one_line(" ".join(f"{sentence}." for sentence in sentences))


def _is_covariate(entry: object) -> bool:
    return isinstance(entry, Mapping) and bool({"normal", "uniform", "bernoulli"} & entry.keys())


def counts(simulator: Simulator, values: Values) -> str:
    """The units in all and for each arm. An arm is a covariate of few values that a unit keeps."""
    sample = simulator.sample(values)
    template = simulator.model.template(sample, simulator.pilot)
    design, frame = simulator.coded(template, sample.take(np.zeros(1, int))), sample.one(0)
    groups = {name: pd.factorize(x.codes)[0] for name, x in reversed(design.groups.items())}
    units = {f"levels of {name}": codes for name, codes in groups.items()}
    units = units or {"rows": np.arange(len(frame))}
    fixed = [name for term in design.formula.fixed for node in term for name in variables(node)]
    found = []
    for unit, codes in units.items():
        total, firsts = codes.max() + 1, np.unique(codes, return_index=True)[1]
        # A parameter such as `clinics` is the unit's plural.
        plurals = [x for x, y in values.settings.items() if y == total and x.isalpha() and x[3:]]
        text = f"{total:,} {plurals[0] if len(plurals) == 1 else unit} in all"
        for column in (x for name in fixed for x in columns.matching_columns(frame, name)[:1]):
            arms, levels = pd.factorize(frame[column], sort=True)
            if 1 < len(levels) <= min(_MOST_LEVELS, total // 2) and lies_within(codes, arms):
                each = zip(np.bincount(arms[firsts]), levels, strict=True)
                text += f" ({listed(f'{n:,} with {column} = {_label(x)}' for n, x in each)})"
                break
        found.append(text)
    return listed(found)


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0.0:.3g}"


def _range(values: np.ndarray) -> str:
    low, high = _number(np.min(values)), _number(np.max(values))
    return low if low == high else f"{low} to {high}"


def _per_level(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """How many levels of `inner` each level of `outer` has."""
    return pd.Series(inner).groupby(outer).nunique().to_numpy()


def _sizes(rows: int, groups: Groups) -> str:
    parts, earlier = [], dict[str, np.ndarray]()
    for name, codes in groups.items():
        sizes = np.bincount(codes)
        details = [f"{_range(sizes)} {'row' if sizes.max() == 1 else 'rows'} each"]
        if np.ptp(sizes):
            details.append(f"{_number(sizes.mean())} on average")
        parents = [other for other in earlier if lies_within(codes, earlier[other])]
        if parents:
            counts = _per_level(codes, earlier[parents[-1]])
            details.append(f"{_range(counts)} in each {parents[-1]}")
        if crossed := [other for other in earlier if other not in parents]:
            details.append(f"crossed with {listed(crossed)}")
        parts.append(f"{len(sizes):,} levels of {name} ({', '.join(details)})")
        earlier[name] = codes
    return f"{rows:,} rows, in {listed(parts)}" if parts else f"{rows:,} rows"


def _covariates(
    simulator: Simulator, design: Design, frame: pd.DataFrame, groups: Groups
) -> Iterator[str]:
    formula = design.formula
    fixed = [name for term in formula.fixed for node in term for name in variables(node)]
    grouping = [node for effect in formula.random for node in effect.group]
    if formula.repeated:
        grouping.append(formula.repeated.subject)
    labels = {name for node in grouping for name in variables(node)}
    others = [name for name in simulator.model.variables if name not in labels]
    for name in list(dict.fromkeys([*fixed, *others]))[:_MOST_COVARIATES]:
        for column in columns.matching_columns(frame, name)[:1]:
            yield f"{name} {_allocation(frame[column], groups)}"
    if design.distribution.bounded and not design.binary:
        yield f"A row has {_range(design.trials)} trials"
    if design.weights is not None and design.distribution.known_variances:
        yield f"A row's known variance is {_range(1 / design.weights)}"
    elif design.weights is not None and not design.counts_rows:
        yield f"A row's weight is {_range(design.weights)}, and divides its residual variance"


def _allocation(column: pd.Series, groups: Groups) -> str:
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    unit = next((name for name in groups if lies_within(groups[name], codes)), None)
    counted = np.unique(groups[unit], return_index=True)[1] if unit else np.arange(len(codes))
    units = f"levels of {unit}" if unit else "rows"
    if len(levels) == 1:
        return f"is {_label(levels[0])} throughout"
    if len(levels) <= _MOST_LEVELS:
        counts = np.bincount(codes[counted])
        if np.ptp(counts):
            each = listed(f"{_label(x)} in {n:,}" for x, n in zip(levels, counts, strict=True))
            text = f"is {each} {units}"
        else:
            *firsts, last = map(_label, levels)
            units = units.replace("s", "", 1) if counts[0] == 1 else units
            text = f"is {', '.join(firsts)} or {last}, each in {counts[0]:,} {units}"
    elif columns.holds_numbers(column):
        numbers = column.to_numpy(float)[counted]
        spread = f"mean {_number(numbers.mean())} and SD {_number(numbers.std())}"
        text = f"runs from {_range(numbers)} over the {units}, with {spread}"
    else:
        text = f"has {len(levels):,} labels over the {units}"
    return text if unit else text + _within(codes, groups)


def _label(level: object) -> str:
    return f"{level:.6g}" if isinstance(level, float) else str(level)


def _within(codes: np.ndarray, groups: Groups) -> str:
    """Whether each cluster has the same mix of a covariate's values."""
    alike = []
    for name, group in groups.items():
        cells, counts = np.unique(group * (codes.max() + 1) + codes, return_counts=True)
        if len(cells) == (group.max() + 1) * (codes.max() + 1):
            table = counts.reshape(group.max() + 1, -1)
            if not np.ptp(table / table.sum(1, keepdims=True), axis=0).any():
                alike.append(name)
    if alike:
        return f", with the same mix in every {listed(alike)}"
    return f", with a mix that differs by {listed(groups)}" if groups else ""


def _missing(simulator: Simulator, values: Values, rows: int) -> Iterator[str]:
    if simulator.missing is None:
        return
    share = values.get(simulator.missing)
    if isinstance(share, int | float):
        yield f"On average {100 * share:.3g}% of these rows are missing"
        return
    by_function = callable(share) or callable(simulator.design)
    sets = np.clip(
        _ROWS_FOR_SHARE // rows, 2, _MOST_SETS_BY_FUNCTION if by_function else _MOST_SETS
    )
    with suppress(SimstudyError):  # the run says what is wrong with the truth
        data, _ = simulator.simulate(threefry.fold_in(SAMPLE_KEYS[0], np.arange(sets)), values)
        share = 1 - data.seen.sum(1).mean() / data.tables.sizes.mean()
        if share:
            yield f"About {share:.{0 if share > 0.05 else 1}%} of these rows are missing"


def _spread(design: Design, parameters: Parameters) -> Iterator[str]:
    if design.repeated and parameters.series:
        yield _of_series(parameters.series, design.repeated.visit is None)
    family = design.distribution
    covariances = dict(zip(design.random, parameters.covariances, strict=True))
    scale = "" if family.linear else f" on the {family.link.name} scale"
    intercepts: dict[str, float] = {}
    for factor, terms in design.by_factor.items():
        sds, correlations = dict[str, float](), list[float]()
        for term in terms:
            sd = np.sqrt(np.diag(covariances[term]))
            sds |= dict(zip(term.sd_names, sd, strict=False))
            pairs = [(a, b) for a in range(len(sd)) for b in range(a) if sd[a] * sd[b] > 0]
            if term.pattern.correlation != "diag":
                correlations += [covariances[term][a, b] / (sd[a] * sd[b]) for a, b in pairs]
            if term.intercept:
                intercepts[factor] = intercepts.get(factor, 0) + sds[term.intercept] ** 2
        yield f"The SD between levels of {factor}{scale} is {_of_effects(sds, correlations)}"
    if family.linear and (own := design.further.get("dispersion")):
        sds = np.exp(own.offset + own.X @ parameters.further["dispersion"])
        yield f"A row's residual SD is {_range(sds)}"
    elif family.has_residual_sd and not design.repeated:
        yield f"The residual SD is {_number(float(parameters.dispersion) ** 0.5)}"
    if (power := parameters.further.get("variance_power")) is not None:
        yield f"It is multiplied by the size of the mean to the power {_number(float(power))}"
    if (correlation := parameters.further.get("correlation")) is not None:
        yield f"The errors' correlation at a distance of 1 is {_number(float(correlation))}"
    error = error_variance(design, float(parameters.dispersion))
    if intercepts and error is not None:
        total = sum(intercepts.values()) + error
        shares = listed(f"{_number(x / total)} for {name}" for name, x in intercepts.items())
        has_slopes = any(term.sd_names != (term.intercept,) for term in design.random)
        where = ", where the slopes' covariates are 0" if has_slopes else ""
        yield f"The {'ICC' if family.linear else 'latent ICC'} is {shares}{where}"


def _of_effects(sds: Mapping[str, float], correlations: list[float]) -> str:
    if list(sds) == [INTERCEPT]:
        return _number(sds[INTERCEPT])
    text = listed(f"{_number(sd)} for {effect_in_words(name)}" for name, sd in sds.items())
    if len(sds) == 1 and correlations:  # a structure, with one SD
        (only,) = sds
        text = f"{_number(sds[only])} in each {only}"
    return f"{text}, with correlation {_range(np.round(correlations, 9))}" if correlations else text


def _of_series(series: SeriesCovariance, by_distance: bool) -> str:
    text = f"The errors' SD is {_range(series.sd)}"
    if by_distance:
        return f"{text}, and their correlation at a distance of 1 is {_range(series.corr)}"
    pairs = series.corr[:, *np.tril_indices(series.corr.shape[-1], -1)]
    return (
        f"{text}, and their correlation between visits is {_range(pairs)}" if pairs.size else text
    )
