"""A design in a few words: each entry adds a column, in order. docs/own-design.md has the rules."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtr, ndtri

from simstudy.errors import SimstudyError, misspelt, unknown
from simstudy.numerics import threefry
from simstudy.studies.mixed import grouping, sequences
from simstudy.studies.mixed.balance import joint
from simstudy.studies.mixed.copula import Copula
from simstudy.studies.mixed.model_spec import ModelSpec
from simstudy.studies.mixed.tables import Tables, ranks, require_few_rows
from simstudy.studies.mixed.values import Values, is_list

_KINDS = {
    "count": ("within", "cv"),
    "values": (),
    "assign": ("to", "random"),
    "stepped_wedge": ("to", "over", "starts", "random"),
    "crossover": ("to", "over", "random"),
    "normal": ("per", "corr"),
    "uniform": ("per", "corr"),
    "bernoulli": ("per", "corr"),
    "value": (),
}
_COLUMNS = np.ndarray | pd.Series | pd.Categorical | pd.Index


def is_recipe(design: Mapping[str, Any], model: ModelSpec) -> bool:
    """Or else it holds the columns of a table, in which a single value fills its column."""
    entries = list(design.values())
    if any(isinstance(entry, Mapping) for entry in entries):
        return True
    lists = [entry for entry in entries if is_list(entry) or isinstance(entry, _COLUMNS)]
    are_distinct = all(len(set(map(str, entry))) == len(entry) for entry in lists)
    if any(isinstance(entry, _COLUMNS) for entry in entries):
        constants = {*_sizes(model), *grouping.covariates(model.parsed)}
        single = [name for name, entry in design.items() if np.isscalar(entry)]
        return are_distinct and any(name not in constants for name in single)
    if not all(isinstance(entry, list) for entry in entries) or len({*map(len, entries)}) > 1:
        return True
    return are_distinct


def with_lists(recipe: Mapping[str, Any]) -> dict[str, Any]:
    return {name: x.tolist() if isinstance(x, _COLUMNS) else x for name, x in recipe.items()}


def _sizes(model: ModelSpec) -> set[str | None]:
    """The columns that only give the rows' trials, weights or offsets."""
    formula = model.parsed
    named = {*grouping.names_in([*model.response_pair, *formula.offsets]), model.weights_column}
    labels = [x for own in grouping.factor_columns(formula).values() for x in own]
    return named - {*grouping.covariates(formula), *labels}


def is_random(recipe: Mapping[str, Any]) -> bool:
    drawn = ("cv", "random", "normal", "uniform", "bernoulli")
    return any(
        entry.get(word, False) is not False
        for entry in recipe.values()
        if isinstance(entry, Mapping)
        for word in drawn
    )


def follow(recipe: Mapping[str, Any], model: ModelSpec, values: Values, keys: np.ndarray) -> Tables:
    """A table for each key."""
    table = _Growing(model, values, len(keys), _correlated(recipe))
    for (name, entry), own in zip(recipe.items(), threefry.split(keys, len(recipe)), strict=True):
        values.attempt(table.add, str(name), entry, own)
    values.require_no_problems()
    columns = {
        name: pd.Categorical.from_codes(column, table.labels[name])
        if name in table.labels
        else column
        for name, column in table.columns.items()
    }
    return Tables(pd.DataFrame(columns, copy=False), np.bincount(table.owner))


def _correlated(recipe: Mapping[str, Any]) -> set[str]:
    """The columns that have a `corr`, or are named in one."""
    found = set()
    for name, entry in recipe.items():
        if isinstance(entry, Mapping) and isinstance(entry.get("corr"), Mapping):
            found |= {str(name), *map(str, entry["corr"])}
    return found


class _Growing:
    def __init__(
        self, model: ModelSpec, values: Values, count: int, correlated: Collection[str]
    ) -> None:
        self.correlated, self.copula = correlated, Copula()
        self.model, self.values, self.owner = model, values, np.arange(count)
        self.parents: dict[str, list[str]] = {}  # of a crossed count that the formula nests
        self.may_grow = False  # whether a parameter has set the number of rows so far
        self.columns: dict[str, np.ndarray] = {}
        self.codes: dict[str, np.ndarray] = {}  # of the factors: from 0 in each table
        self.labels: dict[str, list[str]] = {}  # where a column holds places in them

    def add(self, name: str, entry: Any, keys: np.ndarray) -> None:
        if not isinstance(entry, Mapping):
            entry = {"values" if is_list(self.values.get(entry)) else "count": entry}
        kinds = [word for word in entry if word in _KINDS]
        if len(kinds) != 1:
            raise SimstudyError(f"design: '{name}' needs one of {', '.join(_KINDS)}.")
        for word in entry.keys() - {*kinds, *_KINDS[kinds[0]]}:
            raise SimstudyError(
                f"design, '{name}': {unknown('key', word, [*kinds, *_KINDS[kinds[0]]])}"
            )
        if not self.model.response_pair and str(self.model.response) == name:
            raise SimstudyError(f"design: '{name}' is the response, which is simulated.")
        rest = {word: entry[word] for word in entry if word != kinds[0]}
        getattr(self, f"_{kinds[0]}")(name, entry[kinds[0]], keys, **rest)

    def _factor(self, name: str, factor: Any) -> np.ndarray:
        """With None, each row is a level."""
        if factor is None:
            return np.arange(len(self.owner)) - np.searchsorted(self.owner, self.owner)
        parts = []
        for part in grouping.parts_of(factor, self.codes):
            if not isinstance(part, str) or part not in self.codes:
                problem = unknown("earlier factor", part, self.codes)
                raise SimstudyError(f"design, '{name}': {problem}")
            parts.append(self.codes[part])
        return ranks(self.owner, joint(parts)) if parts[1:] else parts[0]

    def _units(self, name: str, factor: Any) -> np.ndarray:
        """What gets a draw of its own. Under (1 | clinic/patient), a patient is one clinic's."""
        parents = self.parents.get(factor) if isinstance(factor, str) else None
        return self._factor(name, [*parents, factor] if parents else factor)

    def _copies(self, counts: Any) -> np.ndarray:
        """Repeat each row, and number its copies."""
        counts = np.broadcast_to(counts, self.owner.shape)
        require_few_rows(counts.sum(dtype=float))
        self.owner = self.owner.repeat(counts)
        for held in self.columns, self.codes, self.copula.scores:
            held.update({name: column.repeat(counts) for name, column in held.items()})
        return np.arange(len(self.owner)) - (np.cumsum(counts) - counts).repeat(counts)

    def _count(
        self, name: str, given: Any, keys: np.ndarray, within: Any = None, cv: Any = 0
    ) -> None:
        if name in _sizes(self.model):
            raise SimstudyError(
                f"design: '{name}' is a count, which adds rows numbered from 1, but the model "
                "takes it as each row's trials, weight or offset. For a constant, write "
                f"{{value: {given}}}."
            )
        items = self.values.get(given) if is_list(self.values.get(given)) else [given]
        listed = [self.values.count(each, f"design: the count of '{name}'") for each in items]
        spread = self.values.number(cv, f"design: the cv of '{name}'", 0)
        if not listed:
            raise SimstudyError(f"design: the list of counts of '{name}' is empty.")
        require_few_rows(max(listed))
        if within is None:
            if len(set(listed)) > 1 or (spread > 0 and self.codes):
                example = f", as in within: {[*self.codes][-1]}" if self.codes else ""
                raise SimstudyError(
                    f"design: unequal counts of '{name}' need `within`, the earlier factor whose "
                    f"levels have them{example}."
                )
            parent = 0 * self.owner
            nested_in = grouping.parents_of(name, self.model.parsed, self.codes)
            self.parents[name] = [other for other in nested_in if other in self.codes]
        else:
            parent = self._units(name, within) if spread > 0 else self._factor(name, within)
            if len(listed) > parent.max() + 1 and not self.may_grow and not self.values.problems:
                raise SimstudyError(
                    f"design: '{name}' has {len(listed)} counts, but '{within}' has only "
                    f"{parent.max() + 1} levels."
                )
        self.may_grow |= spread > 0 or any(isinstance(x, str) for x in [given, *items])
        counts = np.resize(listed, parent.max() + 1) * np.ones((len(keys), 1), int)
        if spread > 0:
            shares = gammaincinv(spread**-2, threefry.uniform(keys, counts.shape[1:])) * spread**2
            counts = np.maximum(np.round(counts * shares), 1).astype(int)
        own, first = counts[self.owner, parent], (counts.cumsum(1) - counts)[self.owner, parent]
        copy = self._copies(own)
        self.codes[name] = first.repeat(own) + copy
        self.columns[name] = self.codes[name] + 1

    def _levels(self, name: str, given: Any) -> list[Any]:
        levels = self.values.get(given)
        if not (is_list(levels) and len(levels)):
            raise SimstudyError(f"design: '{name}' needs a list of values, not {given!r}.")
        if odd := [x for x in levels if x is None or is_list(x) or isinstance(x, Mapping)]:
            raise SimstudyError(
                f"design: a value of '{name}' is a number or a label, not {odd[0]}."
            )
        settings, words = self.values.settings, [x for x in levels if isinstance(x, str)]
        labels = [word for word in words if word not in settings]
        if labels and len(words) < len(levels):
            for word in (word for word in labels if misspelt(word, list(settings))):
                raise SimstudyError(f"design, '{name}': {unknown('parameter', word, settings)}")
        # Among labels, one may happen to be the name of a parameter such as its own effect.
        return [
            x if labels and not isinstance(settings.get(x), str) else self.values.get(x)
            for x in levels
        ]

    def _set(self, name: str, levels: list[Any], places: np.ndarray) -> None:
        if any(isinstance(level, str) for level in levels):
            codes, labels = pd.factorize(np.array(levels, str))
            self.labels[name], self.columns[name] = list(labels), codes[places]
        else:
            self.columns[name] = np.array(levels)[places]
        self.codes[name] = pd.factorize(np.array(levels, str))[0][places]

    def _values(self, name: str, given: Any, keys: np.ndarray) -> None:
        levels = self._levels(name, given)
        self.may_grow |= isinstance(given, str)
        self._set(name, levels, self._copies(len(levels)))

    def _turns(self, name: str, keys: np.ndarray, to: Any, random: Any) -> np.ndarray:
        """Each row's number in the order in which values are handed out."""
        turn = 0 * self.owner
        if (random := self.values.get(random)) not in (True, False, None):
            raise SimstudyError(f"design, '{name}': random is true or false, not {random!r}.")
        for stream, factor in enumerate(to if is_list(to) else [to], 1):
            codes = self._factor(name, factor)
            if random:
                present = np.zeros((len(keys), codes.max() + 1), bool)
                present[self.owner, codes] = True
                drawn = np.where(present, threefry.uniform(keys, present.shape[1:], stream), 2)
                codes = drawn.argsort(1).argsort(1)[self.owner, codes]
            turn = turn + codes
        return turn

    def _require_enough(self, name: str, turn: np.ndarray, count: int, what: str, to: Any) -> None:
        if turn.max() + 1 < count and not self.may_grow and not self.values.problems:
            raise SimstudyError(
                f"design: '{name}' has {count} {what}, but there are only {turn.max() + 1} "
                f"{'rows so far' if to is None else f'levels of {to!r}'} to assign them to."
            )

    def _assign(
        self, name: str, given: Any, keys: np.ndarray, to: Any = None, random: Any = False
    ) -> None:
        levels, turn = self._levels(name, given), self._turns(name, keys, to, random)
        self._set(name, levels, turn % len(levels))
        self._require_enough(name, turn, len(levels), "values", to)

    def _periods(self, name: str, to: Any, over: Any) -> np.ndarray:
        """Each row's place among its unit's periods, in the order in which the design has them."""
        if to is None or over is None:
            raise SimstudyError(
                f"design: '{name}' needs `to` and `over`, as in to: cluster, over: period. Both "
                "are earlier factors."
            )
        units, periods = self._factor(name, to), self._factor(name, over)
        units = units + (units.max() + 1) * self.owner
        if not (places := ranks(units, periods)).any():
            raise SimstudyError(f"design, '{name}': each level of {to!r} has one {over} only.")
        return places

    def _stepped_wedge(
        self,
        name: str,
        given: Any,
        keys: np.ndarray,
        to: Any = None,
        over: Any = None,
        starts: Any = None,
        random: Any = False,
    ) -> None:
        levels, periods = self._levels(name, given), self._periods(name, to, over)
        if len(levels) != 2:
            raise SimstudyError(f"design: '{name}' needs [before, after], not {given!r}.")
        count, starts = int(periods.max()) + 1, self.values.get(starts)
        if starts is None:
            starts = range(2, count + 1)
        if not (is_list(starts) and len(starts)):
            raise SimstudyError(f"design: the starts of '{name}' are a list, not {starts!r}.")
        what = f"design: each of the starts of '{name}', which count the periods from 1,"
        firsts = [self.values.count(start, what) - 1 for start in starts]
        if max(firsts) > count:  # one past the last period is a sequence that never crosses
            raise SimstudyError(f"{what} must be at most {count + 1}, not {max(firsts) + 1}.")
        turn = self._turns(name, keys, to, random)
        self._set(name, levels, sequences.wedge(count, firsts)[turn % len(firsts), periods])
        self._require_enough(name, turn, len(firsts), "sequences", to)

    def _crossover(
        self,
        name: str,
        given: Any,
        keys: np.ndarray,
        to: Any = None,
        over: Any = None,
        random: Any = False,
    ) -> None:
        periods, listed = self._periods(name, to, over), self.values.get(given)
        count = int(periods.max()) + 1
        if is_list(listed) and len(listed) and all(map(is_list, listed)):
            if any(len(sequence) != count for sequence in listed):
                raise SimstudyError(
                    f"design: each sequence of '{name}' needs a value for each of {count} periods."
                )
            levels = self._levels(name, [value for sequence in listed for value in sequence])
            places = np.arange(len(levels)).reshape(-1, count)
        else:
            levels = self._levels(name, given)
            places = sequences.williams(len(levels), count)
        turn = self._turns(name, keys, to, random)
        self._set(name, levels, places[turn % len(places), periods])
        self._require_enough(name, turn, len(places), "sequences", to)

    def _drawn(self, name: str, draw: Any, keys: np.ndarray, per: Any) -> np.ndarray:
        codes = self._units(name, per)
        return draw(keys, (int(codes.max()) + 1,))[self.owner, codes]

    def _with_corr(self, name: str, scores: np.ndarray, per: Any, corr: Any) -> np.ndarray:
        """Standard normal scores, with those correlations with the earlier covariates'."""
        if not isinstance(corr, Mapping | None):
            raise SimstudyError(
                f"design: the corr of '{name}' names earlier covariates, as in corr: {{x: 0.5}}."
            )
        if name not in self.correlated:
            return scores
        wanted = {}
        for other, given in (corr or {}).items():
            if other not in self.copula.scores:
                kind = "earlier normal, uniform or bernoulli covariate"
                drawn = self.columns.keys() - self.codes.keys()
                raise SimstudyError(f"design, '{name}': {unknown(kind, other, sorted(drawn))}")
            value = self.values.number(given, f"design: the corr of '{name}' and '{other}'", -1, 1)
            wanted[other] = np.nan_to_num(value)
        units = self._units(name, per)
        return self.copula.add(name, scores, wanted, units + (units.max() + 1) * self.owner)

    def _shares(self, name: str, keys: np.ndarray, per: Any, corr: Any, sign: int) -> np.ndarray:
        """Uniform draws. With a `sign` of -1, the covariate is large where they are small."""
        shares = self._drawn(name, threefry.uniform, keys, per)
        if corr is None and name not in self.correlated:
            return shares
        scores = self._with_corr(name, sign * ndtri(shares), per, corr)
        return ndtr(sign * scores) if corr else shares

    def _pair(self, name: str, given: Any, meaning: str) -> list[float]:
        if not (is_list(given) and len(given) == 2):
            raise SimstudyError(f"design: '{name}' needs [{meaning}], not {given!r}.")
        return [self.values.number(each, f"design: each of '{name}'") for each in given]

    def _normal(
        self, name: str, given: Any, keys: np.ndarray, per: Any = None, corr: Any = None
    ) -> None:
        mean, sd = self._pair(name, given, "mean, sd")
        self.values.number(np.nan_to_num(sd), f"design: the sd of '{name}'", 0)
        scores = self._drawn(name, threefry.normal, keys, per)
        self.columns[name] = mean + sd * self._with_corr(name, scores, per, corr)

    def _uniform(
        self, name: str, given: Any, keys: np.ndarray, per: Any = None, corr: Any = None
    ) -> None:
        low, high = self._pair(name, given, "lowest, highest")
        self.columns[name] = low + (high - low) * self._shares(name, keys, per, corr, 1)

    def _bernoulli(
        self, name: str, given: Any, keys: np.ndarray, per: Any = None, corr: Any = None
    ) -> None:
        chance = self.values.number(given, f"design: the probability of '{name}'", 0, 1)
        self.columns[name] = 1 * (self._shares(name, keys, per, corr, -1) < chance)

    def _value(self, name: str, given: Any, keys: np.ndarray) -> None:
        self.columns[name] = np.full(
            len(self.owner), self.values.number(given, f"design: '{name}'")
        )
