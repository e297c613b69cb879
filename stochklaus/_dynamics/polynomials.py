"""A model's expressions as sums of products, with its constant parameters folded in."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from stochklaus._model.system import System

Monomial = tuple[tuple[int, int], ...]  # atoms, each with a whole power
Polynomial = dict[Monomial, float]
Frozen = tuple[tuple[Monomial, float], ...]
_HIGHEST_POWER = 64


def added(*parts: Polynomial) -> Polynomial:
    """Return the sum."""
    total: Polynomial = {}
    for part in parts:
        for monomial, factor in part.items():
            total[monomial] = total.get(monomial, 0.0) + factor
    return {monomial: factor for monomial, factor in total.items() if factor}


def scaled(polynomial: Polynomial, factor: float, by: Monomial = ()) -> Polynomial:
    """Return `polynomial` times a number and a monomial."""
    return added(*({_product(key, by): factor * own} for key, own in polynomial.items()))


def _product(first: Monomial, second: Monomial) -> Monomial:
    powers = dict(first)
    for atom, power in second:
        powers[atom] = powers.get(atom, 0) + power
    return tuple(sorted(item for item in powers.items() if item[1]))


def constant(polynomial: Polynomial) -> float | None:
    """Return the value of a polynomial that is a number."""
    return polynomial.get((), 0.0) if set(polynomial) <= {()} else None


class Algebra:
    """Numbers the atoms: ("field", i), ("noise", name), ("forcing", node), ("map", node),
    and (operation, *arguments) for whatever is no product, such as a sum in brackets.
    """  # noqa: D205

    def __init__(self, system: System, parameters: Mapping[str, Any], timed: set[str]) -> None:
        self.atoms: list[tuple[Any, ...]] = []
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._system, self._parameters, self._timed = system, parameters, timed | {"t"}
        self._fixed = {name for name, value in parameters.items() if isinstance(value, float)}
        self._known: dict[int, Polynomial] = {}

    def atom(self, *key: Any) -> Monomial:
        """Return the monomial that is one atom."""
        if key not in self._numbers:
            self._numbers[key] = len(self.atoms)
            self.atoms.append(key)
        return ((self._numbers[key], 1),)

    def call(self, operation: str, *arguments: Polynomial) -> Polynomial:
        """Return a function of polynomials, as an atom."""
        return {self.atom(operation, *(tuple(sorted(one.items())) for one in arguments)): 1.0}

    def _single(self, polynomial: Polynomial) -> tuple[Monomial, float]:
        """Return a polynomial as one term. A sum is not multiplied out."""
        if len(polynomial) > 1:
            polynomial = self.call("sum", polynomial)
        return next(iter(polynomial.items()), ((), 0.0))

    def times(self, first: Polynomial, second: Polynomial) -> Polynomial:
        """Return the product."""
        for one, other in ((first, second), (second, first)):
            if (number := constant(one)) is not None:
                return scaled(other, number)
        monomial, factor = self._single(second)
        return scaled(dict([self._single(first)]), factor, monomial)

    def _power(self, base: Polynomial, exponent: Polynomial) -> Polynomial:
        number = constant(exponent)
        if number is None or (2 * number) % 1 or abs(number) > _HIGHEST_POWER:
            return self.call("power", base, exponent)
        if number % 1:
            base, number = self.call("sqrt", base), 2 * number
        monomial, factor = self._single(base)
        powers = tuple((atom, power * int(number)) for atom, power in monomial if number)
        with np.errstate(all="ignore"):
            return {powers: float(np.float64(factor) ** number)}

    def _convert(self, number: int) -> Polynomial:
        graph = self._system.parser.graph
        operation, arguments, leaf = graph.nodes[number]
        varying = graph.names[number] - self._fixed
        if not varying:
            return added({(): float(graph.evaluate([number], self._parameters)[0][number])})
        if not varying & set(self._system.fields):
            if varying <= self._timed:
                return {self.atom("forcing", number): 1.0}
            if not varying & self._timed:
                return {self.atom("map", number): 1.0}
        if operation == "name":
            return {self.atom("field", self._system.fields.index(leaf)): 1.0}
        parts = [self._known[one] for one in arguments]
        if operation == "add":
            return added(*parts)
        if operation == "negate":
            return scaled(parts[0], -1.0)
        if operation == "multiply":
            return self.times(*parts)
        if operation == "divide":
            return self.times(parts[0], self._power(parts[1], {(): -1.0}))
        return self._power(*parts) if operation == "power" else self.call(operation, *parts)

    def of(self, node: int) -> Polynomial:
        """Return the polynomial of a node."""
        parser = self._system.parser
        for number in parser.graph.needed_for([node]):
            if number not in self._known:
                self._known[number] = self._convert(number)
                if not all(map(math.isfinite, self._known[number].values())):
                    span = parser.spans.get(number) or max(parser.spans.values())
                    raise parser.error(span, "this is not finite at these parameters")
        return self._known[node]

    def opened(self, polynomial: Polynomial, field: Monomial) -> Polynomial:
        """Multiply out each `field` * (sum), so that its constant decay and its losses show."""
        parts = []
        for monomial, factor in polynomial.items():
            rest = _product(monomial, ((field[0][0], -1),))
            if len(rest) == 1 and rest[0][1] == 1 and self.atoms[rest[0][0]][0] == "sum":
                inner = scaled(dict(self.atoms[rest[0][0]][1]), factor, field)
                parts.append(self.opened(inner, field))
            else:
                parts.append({monomial: factor})
        return added(*parts)
