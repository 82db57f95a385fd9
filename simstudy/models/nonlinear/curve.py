"""A mean function with names, from a formula or from a Python function."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from simstudy.data.expression import (
    Call,
    Name,
    Node,
    Number,
    apply,
    evaluate,
    split_formula,
    substitute,
    variables,
)
from simstudy.errors import SimstudyError, raise_problems
from simstudy.models.nonlinear.users_function import UsersFunction

# Stands for log 0, so that 0^c and its derivatives by c come out as 0.
_LOG_OF_ZERO = -1e100
INTERCEPT = ".(Intercept)"


@dataclass(frozen=True)
class Curve:
    """A `Mean` whose covariates are `features(columns)`. Equal curves share compiled kernels.

    The parts of a formula that hold no parameter are worked out once, as features. That includes
    the logarithm in x^c = exp(c log x), which costs more than the rest of a fit's arithmetic.

    `linear` lists the names in the formula that are linear in covariates, each with its
    coefficients. These take its place in `parameters`, and their columns are the last features.
    """

    text: str
    response: Node
    parameters: tuple[str, ...]
    covariates: tuple[str, ...]
    body: Node | Callable[..., Any]
    terms: tuple[Node, ...]
    linear: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @classmethod
    def from_formula(cls, formula: str, parameters: Sequence[str], *, pi: bool = False) -> "Curve":
        """pi: whether that name is the constant, and not a column or a parameter."""
        response, right = split_formula(formula)
        right = substitute(right, Name("pi"), Number(np.pi)) if pi else right
        covariates = _covariates(variables(right), parameters, "the formula")
        terms: list[Node] = []
        body = _hoisted(right, set(parameters), terms)
        return cls(formula, response, tuple(parameters), covariates, body, tuple(terms))

    @classmethod
    def from_function(
        cls, function: Callable[..., Any], response: str, parameters: Sequence[str]
    ) -> "Curve":
        arguments = inspect.signature(function).parameters.values()
        if any(a.kind not in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments):
            raise SimstudyError("The function must name its arguments, as in f(x, a, b).")
        names = [a.name for a in arguments if a.default is a.empty or a.name in parameters]
        covariates = _covariates(names, parameters, "the function's arguments")
        text = f"{response} ~ {getattr(function, '__name__', 'f')}({', '.join(names)})"
        terms = tuple(map(Name, covariates))
        body = UsersFunction.as_it_is_now(function, parameters, covariates)
        return cls(text, Name(response), tuple(parameters), covariates, body, terms)

    def with_coefficients(self, linear: Mapping[str, tuple[str, ...]]) -> "Curve":
        parameters = (each for name in self.parameters for each in linear.get(name, (name,)))
        return replace(self, parameters=tuple(parameters), linear=tuple(linear.items()))

    @property
    def design_columns(self) -> list[str]:
        """The coefficients that multiply a column, which goes by the same name."""
        return [name for _, names in self.linear for name in names if not name.endswith(INTERCEPT)]

    def features(self, columns: Mapping[str, Any], xp: Any = np) -> tuple[Any, ...]:
        """NaN outside the domain of a function. `xp` is numpy or jax.numpy."""
        values = []
        with np.errstate(all="ignore"):
            for term in self.terms:
                if isinstance(term, Call) and term.function == "base of a power":
                    base = evaluate(term.arguments[0], columns, xp)
                    values.append(xp.maximum(xp.log(base), _LOG_OF_ZERO))
                else:
                    values.append(evaluate(term, columns, xp))
        return (*values, *(columns[name] for name in self.design_columns))

    def at(self, coef: Sequence[float] | np.ndarray, columns: Mapping[str, Any]) -> np.ndarray:
        """The mean as NumPy works it out, with nothing to compile for a formula."""
        return self.at_features(np.asarray(coef, float), self.features(columns))

    def at_features(self, phi: Any, x: Any) -> np.ndarray:
        """The same, for each parameter's values and each feature's."""
        values = self._arguments(phi, x)
        with np.errstate(all="ignore"):
            if callable(self.body):
                return np.asarray(
                    self.body(**values, **dict(zip(self.covariates, x, strict=False)))
                )
            return evaluate(self.body, values | _named(x))

    def __call__(self, phi: Sequence[Array], x: Sequence[Array]) -> Array:
        values = self._arguments(phi, x)
        if callable(self.body):
            value = self.body(**values, **dict(zip(self.covariates, x, strict=False)))
        else:
            value = _value(self.body, values | _named(x))
        return jnp.asarray(value, float)

    def _arguments(self, phi: Any, x: Sequence[Any]) -> dict[str, Any]:
        """The value of each parameter that the formula names."""
        values = dict(zip(self.parameters, phi, strict=True))
        columns = dict(zip(self.design_columns, x[len(self.terms) :], strict=True))
        for parameter, names in self.linear:
            values[parameter] = sum(values.pop(name) * columns.get(name, 1.0) for name in names)
        return values


def _named(features: Sequence[Any]) -> dict[str, Any]:
    return {f"`{k}": values for k, values in enumerate(features)}


def _value(node: Node, values: Mapping[str, Any]) -> Any:
    if not isinstance(node, Call):
        return evaluate(node, values, jnp)
    arguments = [_value(argument, values) for argument in node.arguments]
    if node.function == "^" and variables(node.arguments[1]):
        # (1 - exp(-k age))^c is 0 at age 0 whatever k and c, but autodiff gives 0 times infinity.
        base, exponent = arguments
        vanishes = (base == 0) & (exponent > 0)
        return jnp.where(vanishes, 0.0, jnp.where(vanishes, 1.0, base) ** exponent)
    return apply(node, arguments, jnp)


def _covariates(names: Sequence[str], parameters: Sequence[str], where: str) -> tuple[str, ...]:
    raise_problems(
        f"The parameter '{name}' is missing from {where}: {', '.join(names)}."
        for name in parameters
        if name not in names
    )
    covariates = tuple(name for name in names if name not in parameters)
    if not covariates:
        raise SimstudyError(f"There is no covariate in {where}: every name is a parameter.")
    return covariates


def _hoisted(node: Node, parameters: set[str], terms: list[Node]) -> Node:
    """The expression with each part that depends on data alone moved to `terms`."""

    def data_alone(part: Node) -> bool:
        return bool(variables(part)) and parameters.isdisjoint(variables(part))

    def feature(term: Node) -> Name:
        if term not in terms:
            terms.append(term)
        # No name in a formula can hold a backtick.
        return Name(f"`{terms.index(term)}")

    if data_alone(node):
        return feature(node)
    if not isinstance(node, Call):
        return node
    if node.function == "^" and data_alone(node.arguments[0]):
        logarithm = feature(Call("base of a power", node.arguments[:1]))
        exponent = _hoisted(node.arguments[1], parameters, terms)
        return Call("exp", (Call("*", (exponent, logarithm)),))
    parts = tuple(_hoisted(part, parameters, terms) for part in node.arguments)
    return _product(*parts) if node.function == "*" else Call(node.function, parts)


def _product(left: Node, right: Node) -> Node:
    """With exp(a) exp(b) as exp(a + b). Left to XLA, the derivatives would need all three."""
    match left, right:
        case Call("exp", (a,)), Call("exp", (b,)):
            return Call("exp", (Call("+", (a, b)),))
        case Call("*", (factor, Call("exp") as power)), Call("exp"):
            return Call("*", (factor, _product(power, right)))
        case Call("exp"), _:
            return Call("*", (right, left))
    return Call("*", (left, right))
