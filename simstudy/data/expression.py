"""R's expression syntax as a small tree, and its arithmetic. Python's `eval` is never used."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np

from simstudy.errors import SimstudyError, unknown

MAX_TOKENS = 2000
MAX_DEPTH = 250


@dataclass(frozen=True)
class Name:
    name: str

    def __str__(self) -> str:
        return self.name if re.fullmatch(_NAME, self.name) else f"`{self.name}`"


@dataclass(frozen=True)
class Number:
    value: float

    def __str__(self) -> str:
        return f"{self.value:.15g}"


@dataclass(frozen=True)
class Text:
    text: str

    def __str__(self) -> str:
        return f"'{self.text}'" if '"' in self.text else f'"{self.text}"'


@dataclass(frozen=True)
class Call:
    """A function or an operator with its arguments. Parentheses are the function "("."""

    function: str
    arguments: tuple["Node", ...]

    def __str__(self) -> str:
        """As R prints it, since coefficients are named after this text."""
        parts = [str(argument) for argument in self.arguments]
        if self.function == "(":
            return f"({parts[0]})"
        if self.function not in _BINDING and self.function != "!":
            return f"{self.function}({', '.join(parts)})"
        if len(parts) == 1:
            return self.function + parts[0]
        return (self.function if self.function in _TIGHT else f" {self.function} ").join(parts)


Node = Name | Number | Text | Call

LOGICALS = {"TRUE": True, "FALSE": False}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_BINDING = {"=": 1, "~": 2, "|": 3, "||": 3, "&": 4, "+": 7, "-": 7, "*": 8, "/": 8, ":": 10}
_BINDING |= dict.fromkeys(COMPARISONS, 6) | dict.fromkeys(("%in%", "%%", "%/%"), 9) | {"^": 12}
_PREFIX_BINDING = {"!": 5, "+": 11, "-": 11}
_TIGHT = ("^", ":", "/", "%%", "%/%")
_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?
    |(?P<name>(?:(?:base|splines|stats)::)?{_NAME})|`(?P<quoted>[^`]+)`|(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>\*\*|\|\||[=!<>]=|%in%|%/?%|[-+*/^:~|&!(),=<>])|(?P<other>\S)""",
    re.VERBOSE,
)


class _Parser:
    """Precedence climbing, with R's order of operators."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))
        self.position = 0
        if len(self.tokens) > MAX_TOKENS:
            raise SimstudyError(f"The formula is too long: the limit is {MAX_TOKENS} symbols.")

    def peek(self) -> str | None:
        """The next token if it is an operator or punctuation."""
        if self.position == len(self.tokens):
            return None
        symbol = self.tokens[self.position]["symbol"]
        return "^" if symbol == "**" else symbol

    def take(self, symbol: str) -> bool:
        found = self.peek() == symbol
        self.position += found
        return found

    def fail(self, expected: str) -> NoReturn:
        found = "it ends"
        if self.position < len(self.tokens):
            token = self.tokens[self.position]
            found = f"found '{token[0]}' at character {token.start() + 1}"
            if token[0] == "$":
                found += ". Name a column without its table"
            elif token[0] == "[":
                found += ". There is no indexing: make the column in the table"
            elif token["name"] or token["other"]:
                found += ". Put a column name with spaces or signs in `backticks`"
        raise SimstudyError(f"Cannot read '{self.text}': expected {expected}, but {found}.")

    def expression(self, binding: int, depth: int) -> Node:
        node = self.operand(depth)
        while (symbol := self.peek()) in _BINDING and _BINDING[symbol] > binding:
            self.position += 1
            depth += 1
            groups_from_right = symbol == "^"
            node = Call(
                symbol, (node, self.expression(_BINDING[symbol] - groups_from_right, depth))
            )
        return node

    def operand(self, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise SimstudyError("The formula is too long or too deeply nested.")
        for sign, binding in _PREFIX_BINDING.items():
            if self.take(sign):
                return Call(sign, (self.expression(binding, depth + 4),))
        if self.take("("):
            return Call("(", self.arguments(depth, several=False))
        token = self.tokens[self.position] if self.position < len(self.tokens) else None
        if token is None or token["symbol"] or token["other"]:
            self.fail("a name or a number")
        self.position += 1
        if token["number"]:
            return Number(float(token["number"]))
        if token["text"]:
            return Text(token[0][1:-1])
        if token["name"] and self.take("("):
            return Call(token[0], self.arguments(depth, several=True))
        return Name(token["name"] or token["quoted"])

    def arguments(self, depth: int, *, several: bool) -> tuple[Node, ...]:
        nodes = [self.expression(0, depth + 4)]
        while several and self.take(","):
            nodes.append(self.expression(0, depth + 4))
        if not self.take(")"):
            self.fail("')'")
        return tuple(nodes)


def parse(text: str) -> Node:
    """The tree of an expression or formula in R's syntax; `**` is taken for `^`."""
    if not isinstance(text, str):
        raise SimstudyError(f"A formula is a string such as 'y ~ x', not a {type(text).__name__}.")
    return _parsed(text)


@lru_cache(maxsize=64)  # a study asks for its formula in every block
def _parsed(text: str) -> Node:
    parser = _Parser(text)
    node = parser.expression(0, 0)
    if parser.position < len(parser.tokens):
        parser.fail("an operator")
    return node


def split_formula(text: str) -> tuple[Node, Node]:
    """The two sides of `response ~ model`."""
    one_sided = isinstance(text, str) and text.lstrip().startswith("~")
    sides = () if one_sided else arguments_of(parse(text), "~")
    if not sides or any(arguments_of(node, "~") for side in sides for node in walk(side)):
        raise SimstudyError(f"A formula has the form 'response ~ model', unlike {text!r}.")
    return sides[0], sides[1]


def arguments_of(node: Node, *functions: str) -> tuple[Node, ...]:
    """The arguments if the node calls one of these functions, else nothing."""
    return node.arguments if isinstance(node, Call) and node.function in functions else ()


def bare(node: Node) -> Node:
    """Without any parentheses or I() around it."""
    while len(inner := arguments_of(node, "(", "I")) == 1:
        node = inner[0]
    return node


def is_comparison(node: Node) -> bool:
    """Given that it is TRUE or FALSE: whether it is one comparison, or one ifelse."""
    return bool(arguments_of(bare(node), *COMPARISONS, "ifelse"))


def substitute(node: Node, old: Node, new: Node) -> Node:
    if isinstance(node, Call):
        return Call(node.function, tuple(substitute(x, old, new) for x in node.arguments))
    return new if node == old else node


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it, from left to right."""
    pending = [node]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, Call):
            pending.extend(reversed(node.arguments))


def variables(node: Node) -> tuple[str, ...]:
    """The names that an expression uses, in order of appearance."""
    if isinstance(node, Name):
        return () if node.name in LOGICALS else (node.name,)
    if not isinstance(node, Call):
        return ()
    names: list[str] = []
    # The left of `ref = "b"` is a keyword.
    for argument in node.arguments[node.function == "=" :]:
        names += variables(argument)
    return tuple(dict.fromkeys(names))


def _power(base: Any, exponent: Any) -> Any:
    # A whole exponent keeps derivatives finite where the base is zero or negative.
    if isinstance(exponent, float) and exponent.is_integer() and 0 <= exponent <= 64:
        return base ** int(exponent)
    return base**exponent


_ARRAY_FUNCTIONS = (
    "exp expm1 log log1p log2 log10 sqrt abs sign sin cos tan sinh cosh tanh floor trunc"
)
_UNARY: dict[str, Callable[[Any, Any], Any]] = {
    **{name: lambda xp, x, f=name: getattr(xp, f)(x) for name in _ARRAY_FUNCTIONS.split()},
    **dict.fromkeys(("(", "I", "+"), lambda xp, x: x),
    "-": lambda xp, x: -x,
    **{
        f"a{name}": lambda xp, x, f=f"arc{name}": getattr(xp, f)(x)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "ceiling": lambda xp, x: xp.ceil(x),
    "plogis": lambda xp, x: xp.exp(-xp.logaddexp(0.0, -x)),
    "qlogis": lambda xp, x: xp.log(x) - xp.log1p(-x),
}
_BINARY: dict[str, Callable[[Any, Any, Any], Any]] = {
    "+": lambda xp, a, b: a + b,
    "-": lambda xp, a, b: a - b,
    "*": lambda xp, a, b: a * b,
    "/": lambda xp, a, b: xp.divide(a, b),
    "^": lambda xp, a, b: _power(xp.asarray(a), b),
    "%%": lambda xp, a, b: xp.mod(a, b),
    "%/%": lambda xp, a, b: xp.floor_divide(a, b),
    "log": lambda xp, a, b: xp.log(a) / xp.log(b),
    "pmin": lambda xp, a, b: xp.minimum(a, b),
    "pmax": lambda xp, a, b: xp.maximum(a, b),
    "==": lambda xp, a, b: 1.0 * (a == b),
    "!=": lambda xp, a, b: 1.0 * (a != b),
    "<": lambda xp, a, b: 1.0 * (a < b),
    "<=": lambda xp, a, b: 1.0 * (a <= b),
    ">": lambda xp, a, b: 1.0 * (a > b),
    ">=": lambda xp, a, b: 1.0 * (a >= b),
}
FUNCTIONS = tuple(sorted(name for name in _UNARY | _BINARY if name.isidentifier()))


def evaluate(node: Node, values: Mapping[str, Any], xp: Any = np) -> Any:
    """The value of an arithmetic expression. `xp` is numpy or jax.numpy."""
    if isinstance(node, Number):
        return node.value
    if isinstance(node, Text):
        raise SimstudyError(f"The text {node} stands where a number is needed.")
    if isinstance(node, Name):
        with suppress(KeyError):
            return float(LOGICALS[node.name]) if node.name in LOGICALS else values[node.name]
        raise SimstudyError(unknown("name", node.name, values))
    arguments = []
    for argument in node.arguments:
        arguments.append(evaluate(argument, values, xp))
    return apply(node, arguments, xp)


def apply(call: Call, arguments: list[Any], xp: Any = np) -> Any:
    """One function or operator, on arguments that are already evaluated."""
    if len(arguments) == 1 and call.function in _UNARY:
        return _UNARY[call.function](xp, *arguments)
    if len(arguments) == 2 and call.function in _BINARY:
        return _BINARY[call.function](xp, *arguments)
    if call.function in FUNCTIONS:
        raise SimstudyError(f"Wrong number of arguments in '{call}'.")
    if call.function in _BINDING or call.function in _PREFIX_BINDING:
        raise SimstudyError(f"'{call.function}' has no meaning in the arithmetic '{call}'.")
    raise SimstudyError(unknown("function", call.function, FUNCTIONS))
