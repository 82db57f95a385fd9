"""What a formula says about the columns that name its clusters."""

from collections.abc import Collection, Iterable, Sequence

from simstudy.data.expression import Node, arguments_of, split_formula, variables, walk
from simstudy.data.formula import Formula


def names_in(nodes: Iterable[Node]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for node in nodes for name in variables(node)))


def factor_columns(formula: Formula) -> dict[str, tuple[str, ...]]:
    """By grouping factor, in the formula's order."""
    groups = [term.group for term in formula.random]
    if formula.repeated:
        groups.append((formula.repeated.subject,))
    if formula.cluster:
        groups.append((formula.cluster.group,))
    return {":".join(map(str, group)): names_in(group) for group in groups}


def covariates(formula: Formula) -> tuple[str, ...]:
    """The columns of the fixed effects and the slopes, in any predictor, and the visits."""
    terms = [*formula.fixed, *(term for effect in formula.random for term in effect.terms)]
    terms += [term for _, own in formula.further for term in own.fixed]
    if series := formula.repeated:
        terms.append((*series.times, *filter(None, [series.group])))
    return names_in(node for term in terms for node in term)


def first_written(formula: Formula) -> str | None:
    """The first grouping factor as the user reads it: in (1 | a/b) that is a, and not b:a."""
    factors = factor_columns(formula)
    if not formula.random:
        return next(iter(factors), None)
    for node in walk(split_formula(formula.text)[1]):
        if sides := arguments_of(node, "|", "||"):
            outer = sides[1]
            while parts := arguments_of(outer, "/", "("):
                outer = parts[0]
            for name, columns in factors.items():
                if set(columns) == set(variables(outer)):
                    return name
    return next(iter(factors))


def parents_of(name: str, formula: Formula, earlier: Collection[str]) -> list[str]:
    """The columns within which the formula nests this one, so that its labels may repeat.

    earlier: the design's columns before it. They decide between the two parts of (1 | a:b).
    """
    factors = list(factor_columns(formula).values())
    holding = [columns for columns in factors if name in columns]
    if not holding or name in covariates(formula):
        return []
    outer = {x for columns in factors if name not in columns for x in columns}
    outer |= {*covariates(formula), *earlier}
    return [x for x in min(holding, key=len) if x != name and x in outer]


def parts_of(given: object, known: Collection[object]) -> Sequence[object]:
    """A factor is a column's name, or several as a list or as 'a:b'."""
    if isinstance(given, list | tuple) and given:
        return given
    return given.split(":") if isinstance(given, str) and given not in known else [given]
