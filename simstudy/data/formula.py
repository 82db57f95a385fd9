"""The terms of a mixed-model formula, in the notation of lme4 and mmrm."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from simstudy.data.expression import Call, Name, Node, Number, arguments_of, split_formula, walk
from simstudy.data.functions import find_function
from simstudy.errors import SimstudyError, unknown
from simstudy.numerics.patterns import STRUCTURED

STRUCTURES = ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "sp_exp")
_AS_IN_GLMMTMB = {"csh": "cs", "ar1h": "hetar1", "toeph": "toep"}
WORKING = ("independence", "exchangeable", "ar1")
MAX_TERMS = 1000
DOT = Name(".")
_PREDICTORS = {"dispersion": "dispersion", "hurdle": "zeros", "zero_inflation": "zeros"}
_OPERATORS = ("(", "+", "-", "*", "/", ":", "^", "%in%")
_NONLINEAR = "A nonlinear model needs starting values: use --start, or fit_nonlinear in Python."

Term = tuple[Node, ...]
"""The variables of one interaction. The intercept is the empty term."""


@dataclass(frozen=True)
class RandomTerm:
    """`(terms | group)`, with correlated effects.

    among: for one term of `(a + b || group)`, all the terms, which decide how its factors are
        coded. Each of its columns is then an independent effect.
    structure: for ar1(0 + period | group) and its like, whose one term is that factor.
    predictor: the one that it adds to, by its name in `Predictors`.
    """

    terms: tuple[Term, ...]
    group: Term
    among: tuple[Term, ...] = field(default=(), compare=False)
    structure: str = "us"
    predictor: str = "eta"


@dataclass(frozen=True)
class RepeatedTerm:
    """`structure(times | group / subject)`."""

    structure: str
    times: tuple[Node, ...]
    subject: Node
    group: Node | None


@dataclass(frozen=True)
class ClusterTerm:
    """The keywords `cluster` and `working`.

    working: the correlation of a GEE; None where the formula says how the rows are correlated.
    time: for ar1, the variable whose levels give the lags, if the rows' order does not.
    """

    group: Node
    working: str | None = None
    time: Node | None = None


@dataclass(frozen=True)
class Formula:
    """dot: the columns that `.` stands for. removed: variables that are named but in no term.

    further: the formulas of the family's other predictors, by their names in `Predictors`.
        Their random terms are among `random`.
    """

    text: str
    response: Node
    fixed: tuple[Term, ...]
    offsets: tuple[Node, ...]
    random: tuple[RandomTerm, ...]
    repeated: RepeatedTerm | None
    dot: tuple[Node, ...] = ()
    removed: tuple[Node, ...] = ()
    further: tuple[tuple[str, "Formula"], ...] = ()
    cluster: ClusterTerm | None = None

    @property
    def working(self) -> str | None:
        """The working correlation, if it is a GEE."""
        return self.cluster.working if self.cluster else None

    @property
    def series_alone(self) -> bool:
        """Whether a covariance structure gives all the variances, as in an MMRM."""
        return self.repeated is not None and not (self.random or self.further)

    def __str__(self) -> str:
        return self.text


def parse_formula(text: str, others: Sequence[str] = ()) -> Formula:
    """Expand `*`, `/`, `^`, `%in%` and `||` as R and lme4 do. `.` stands for the `others`."""
    response, model = split_formula(text)
    text = f"{response} ~ {model}"
    if _bar(model):
        raise SimstudyError(f"Put the random effect in parentheses, as in (1 | group): '{text}'.")
    dot = tuple(map(Name, others)) if DOT in _variables(model) else ()
    model = _with_columns(model, dot)
    if DOT in walk(model) or DOT in walk(response):
        raise SimstudyError(
            f"Cannot read '{text}'. '.' is a fixed term for the columns that are not in the "
            "response. There must be some, and it cannot stand in a function or a random effect."
        )
    fixed, random, repeated = [], [], []
    offsets: list[Node] = []
    terms = _terms(model)
    for term in terms:
        special = [node for node in term if isinstance(node, Call) and _is_special(node)]
        if not special:
            fixed.append(term)
        elif len(term) > 1:
            raise SimstudyError(f"'{special[0]}' cannot be part of an interaction.")
        elif special[0].function == "offset":
            offsets.extend(special[0].arguments)
        elif special[0].function == "(":
            random.extend(_random_terms(special[0]))
        elif _is_of_effects(special[0]):
            random.extend(_structured_terms(special[0]))
        else:
            repeated.append(_repeated_term(special[0]))
    if (response,) in [*fixed, *(x for effect in random for x in (effect.group, *effect.terms))]:
        raise SimstudyError(f"The response '{response}' is on both sides of the formula.")
    if len(repeated) > 1:
        raise SimstudyError(
            "A covariance structure such as us(visit | id) cannot be combined with another."
        )
    return Formula(
        text,
        response,
        tuple(fixed),
        tuple(offsets),
        tuple(dict.fromkeys(random)),
        repeated[0] if repeated else None,
        dot,
        tuple(x for x in dict.fromkeys(_variables(model)) if not any(x in t for t in terms)),
    )


def with_further(formula: Formula, **texts: object) -> Formula:
    """With the formulas of other predictors, by their keywords. None is no formula."""
    further, random = dict(formula.further), list(formula.random)
    for keyword, text in texts.items():
        if text is None:
            continue
        if not (isinstance(text, str) and text.strip().startswith("~")):
            raise SimstudyError(f"{keyword} is a formula such as '~ 1' or '~ x', not {text!r}.")
        own = parse_formula(f"{formula.response} {text}")
        predictor = _PREDICTORS[keyword]
        if predictor != "zeros" and (own.random or own.repeated):
            raise SimstudyError(f"{keyword} takes fixed effects and offsets only, unlike '{text}'.")
        if own.repeated or any(term.structure != "us" for term in own.random):
            raise SimstudyError(f"{keyword} takes no covariance structure, unlike '{text}'.")
        if not own.fixed:
            raise SimstudyError(f"{keyword} needs an intercept or another term, unlike '{text}'.")
        further[predictor] = replace(own, random=())
        random += [replace(term, predictor=predictor) for term in own.random]
    return replace(formula, random=tuple(random), further=tuple(sorted(further.items())))


def with_clusters(formula: Formula, cluster: object, working: object) -> Formula:
    """With clusters and no random term, the model is a GEE."""
    if cluster is None and working is None:
        return formula
    if working is not None and (formula.random or formula.repeated):
        raise SimstudyError(
            "working is the correlation of a GEE, whose formula has fixed effects only, unlike "
            f"'{formula}'. Write it as in 'y ~ arm', with cluster='clinic'."
        )
    if cluster is None:
        raise SimstudyError("working is a correlation within clusters: name them with cluster.")
    if not isinstance(cluster, str):
        raise SimstudyError(f"cluster is one column's name, not a {type(cluster).__name__}.")
    if formula.random or formula.repeated:
        return replace(formula, cluster=ClusterTerm(Name(cluster)))
    if formula.further:
        raise SimstudyError(
            f"A GEE models the mean alone, so it takes no formula for the {formula.further[0][0]}. "
            "Its standard errors allow for any spread."
        )
    text = "independence" if working is None else str(working).strip()
    if timed := re.fullmatch(r"ar1\s*\(\s*`?(.+?)`?\s*\)", text):
        return replace(formula, cluster=ClusterTerm(Name(cluster), "ar1", Name(timed[1])))
    if text not in WORKING:
        raise SimstudyError(unknown("working correlation", text, [*WORKING, "ar1(COLUMN)"]))
    return replace(formula, cluster=ClusterTerm(Name(cluster), text))


def _is_operator(node: Node) -> bool:
    return isinstance(node, Call) and node.function in _OPERATORS and not _is_special(node)


def _variables(node: Node) -> Iterator[Node]:
    if isinstance(node, Call) and _is_operator(node):
        for argument in node.arguments:
            yield from _variables(argument)
    elif not isinstance(node, Number):
        yield node


def _with_columns(node: Node, columns: tuple[Node, ...]) -> Node:
    """With their sum in the place of `.`."""
    if node == DOT and columns:
        return _sum(columns)
    if isinstance(node, Call) and _is_operator(node):
        return Call(node.function, tuple(_with_columns(x, columns) for x in node.arguments))
    return node


def _sum(nodes: tuple[Node, ...]) -> Node:
    """A balanced tree, since a table may have more columns than Python's stack has frames."""
    half = len(nodes) // 2
    return Call("+", (_sum(nodes[:half]), _sum(nodes[half:]))) if half else nodes[0]


def _bar(node: Node) -> tuple[Node, ...]:
    return arguments_of(node, "|", "||")


def _is_special(call: Call) -> bool:
    """An offset, a random effect or a covariance structure. In I(a | b) the bar means "or"."""
    takes_bar = call.function == "(" or not find_function(call.function)
    return call.function == "offset" or (takes_bar and bool(_bar(call.arguments[-1])))


def _terms(node: Node) -> tuple[Term, ...]:
    """In R's order: the intercept, then by degree, with variables as they first appear."""
    terms, intercept = _expand(node)
    place = {part: index for index, part in enumerate(dict.fromkeys(walk(node)))}
    ordered = [tuple(sorted(term, key=place.__getitem__)) for term in sorted(terms, key=len)]
    return tuple(ordered if intercept is False else [(), *ordered])


def _expand(node: Node) -> tuple[list[frozenset[Node]], bool | None]:
    """The terms, and whether the intercept is added, removed or left alone."""
    if isinstance(node, Number):
        if node.value not in (0, 1):
            raise SimstudyError(
                f"The number {node} is not a term. Put arithmetic inside I(...). {_NONLINEAR}"
            )
        return [], node.value == 1
    if not isinstance(node, Call) or not _is_operator(node):
        return [frozenset([node])], None
    left, intercept = _expand(node.arguments[0])
    if len(node.arguments) == 1:
        removed = node.function == "-"
        return ([], None if intercept is None else not intercept) if removed else (left, intercept)
    if node.function == "^":
        return _crossed_with_itself(left, node), intercept
    right, stated = _expand(node.arguments[1])
    if node.function == "-":
        kept = [term for term in left if term not in right]
        return kept, intercept if stated is None else not stated
    if node.function == "+":
        return _distinct(left + right), intercept if stated is None else stated
    if not left or not right:
        raise SimstudyError(f"'{node}' is not a term. Put arithmetic inside I(...). {_NONLINEAR}")
    if node.function == "/":
        return _distinct(left + _crossed([frozenset().union(*left)], right)), intercept
    if node.function == "%in%":
        return _crossed(left, [frozenset().union(*right)]), intercept
    main_effects = left + right if node.function == "*" else []
    return _distinct(main_effects + _crossed(left, right)), intercept


def _crossed(left: list[frozenset[Node]], right: list[frozenset[Node]]) -> list[frozenset[Node]]:
    return _distinct([a | b for a, b in product(left, right)])


def _crossed_with_itself(terms: list[frozenset[Node]], power: Call) -> list[frozenset[Node]]:
    degree = power.arguments[1]
    if len(terms) < 2 or not isinstance(degree, Number) or degree.value not in range(1, 11):
        raise SimstudyError(
            f"In a formula '^' crosses terms, as in (a + b)^2. For a power, write I({power}). "
            + _NONLINEAR
        )
    crossed = terms
    for _ in range(int(degree.value) - 1):
        crossed = _crossed(terms, crossed)
    return crossed


def _distinct(terms: list[frozenset[Node]]) -> list[frozenset[Node]]:
    distinct = list(dict.fromkeys(terms))
    if len(distinct) > MAX_TERMS:
        raise SimstudyError(f"The formula expands to more than {MAX_TERMS} terms.")
    return distinct


def _random_terms(node: Call) -> list[RandomTerm]:
    effects, grouping = _bar(node.arguments[0])
    terms = _terms(effects)
    groups = [group for group in _terms(grouping) if group]
    parts = [part for side in (effects, grouping) for part in _variables(side)]
    nested = any(_bar(x) or (isinstance(x, Call) and _is_special(x)) for x in parts)
    if not terms or not groups or nested or arguments_of(grouping, "+", "*"):
        raise SimstudyError(
            f"Cannot read the random effect '{node}'. Write (1 | g), (x | g), (x || g), "
            "(1 | a/b), or (1 | a) + (1 | b)."
        )
    independent = bool(arguments_of(node.arguments[0], "||"))
    blocks = [(term,) for term in terms] if independent else [terms]
    # lme4 names a nested factor inner:outer, and lists it first.
    if arguments_of(grouping, "/"):
        groups = [group[::-1] for group in reversed(groups)]
    among = terms if independent else ()
    return [RandomTerm(block, group, among) for group in groups for block in blocks]


def _is_of_effects(node: Call) -> bool:
    """A structure is that of the errors, unless it has `0 +` or only effects can have it."""
    lacks_intercept = _expand(_bar(node.arguments[-1])[0])[1] is False
    return lacks_intercept or node.function in STRUCTURED.keys() - STRUCTURES


def _structured_terms(node: Call) -> list[RandomTerm]:
    name = _AS_IN_GLMMTMB.get(node.function, node.function)
    if name not in ("us", *STRUCTURED):
        raise SimstudyError(unknown("structure of random effects", name, [*STRUCTURED, "us"]))
    plain = _random_terms(Call("(", node.arguments[-1:]))
    if name == "us":
        return plain
    if node.arguments[1:] or any([*map(len, x.terms)] != [1] or x.among for x in plain):
        slopes = " For independent slopes, write (x || group)." if "diag" in name else ""
        raise SimstudyError(
            f"Cannot read '{node}'. Write {node.function}(0 + period | group), with 0 + and one "
            f"factor, each of whose levels has an effect.{slopes}"
        )
    return [replace(term, structure=name) for term in plain]


def _repeated_term(node: Call) -> RepeatedTerm:
    if node.function not in STRUCTURES:
        raise SimstudyError(unknown("covariance structure", node.function, STRUCTURES))
    last_time, grouping = _bar(node.arguments[-1])
    times = (*node.arguments[:-1], last_time)
    group, subject = arguments_of(grouping, "/") or (None, grouping)
    parts = [part for part in (*times, group, subject) if part is not None]
    plain = not any(isinstance(part, Number) or _is_operator(part) or _bar(part) for part in parts)
    if not plain or (len(times) > 1 and node.function != "sp_exp"):
        raise SimstudyError(
            f"Cannot read '{node}'. Write {node.function}(visit | id) or "
            f"{node.function}(visit | group / id), with column names."
        )
    return RepeatedTerm(node.function, times, subject, group)
