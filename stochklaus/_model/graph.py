"""Expressions as a list of nodes, each after its arguments, and their values and derivatives.

A subexpression has one node however often it is used, and nothing here recurses.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Gradient = dict[str | int, Any]

# For each operation its value, and its derivative by each argument given the value `f`.
OPERATIONS: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (np.add, lambda f, a, b: 1.0, lambda f, a, b: 1.0),
    "negate": (np.negative, lambda f, a: -1.0),
    "multiply": (np.multiply, lambda f, a, b: b, lambda f, a, b: a),
    "divide": (np.divide, lambda f, a, b: 1 / b, lambda f, a, b: -f / b),
    "power": (np.power, lambda f, a, b: b * a ** (b - 1), lambda f, a, b: f * np.log(a)),
    "exp": (np.exp, lambda f, a: f),
    "log": (np.log, lambda f, a: 1 / a),
    "sqrt": (np.sqrt, lambda f, a: 0.5 / f),
    "tanh": (np.tanh, lambda f, a: 1 - f * f),
    "sin": (np.sin, lambda f, a: np.cos(a)),
    "cos": (np.cos, lambda f, a: -np.sin(a)),
    "abs": (np.abs, lambda f, a: np.sign(a)),
    "min": (np.minimum, lambda f, a, b: 1.0 * (a <= b), lambda f, a, b: 1.0 * (a > b)),
    "max": (np.maximum, lambda f, a, b: 1.0 * (a >= b), lambda f, a, b: 1.0 * (a < b)),
}
DERIVATIVES = ("laplace", "d_dx", "d_dy")


class Node(NamedTuple):
    """One of OPERATIONS or DERIVATIVES, "mean", or a leaf: "number", "name" or "noise"."""

    operation: str
    arguments: tuple[int, ...] = ()
    leaf: Any = None


class Graph:
    """The nodes of a model's expressions, with the names that each depends on."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.names: list[frozenset[str]] = []
        self._numbers: dict[Node, int] = {}
        self._orders: dict[tuple[int, ...], list[int]] = {}

    def add(self, operation: str, *arguments: int, leaf: Any = None) -> int:
        """Return the number of a node, which is made if it is new."""
        node = Node(operation, arguments, leaf)
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            own = frozenset([leaf] if isinstance(leaf, str) else [])
            self.names.append(own.union(*(self.names[one] for one in arguments)))
        return self._numbers[node]

    def needed_for(self, targets: Sequence[int]) -> list[int]:
        """Return `targets` and all that they are made of, in order."""
        if (key := tuple(targets)) not in self._orders:
            needed = set(targets)
            for number in range(max(targets, default=0), -1, -1):
                if number in needed:
                    needed.update(self.nodes[number].arguments)
            self._orders[key] = sorted(needed)
        return self._orders[key]

    def evaluate(
        self,
        targets: Sequence[int],
        given: Mapping[str, Any],
        by: Collection[str] = (),
        mean: Callable[[Any], Any] = np.mean,
    ) -> tuple[dict[int, Any], dict[int, Gradient]]:
        """Return the value of each node that `targets` need, and its derivatives `by` some names.

        A mean counts as a variable of its own, whose key is its node.
        """
        values: dict[int, Any] = {}
        gradients: dict[int, Gradient] = {}
        with np.errstate(all="ignore"):
            for number in self.needed_for(targets):
                operation, arguments, leaf = self.nodes[number]
                gradient: Gradient = {}
                if not arguments:
                    value = given[leaf] if operation == "name" else leaf
                    value = np.float64(value) if isinstance(value, float) else value
                    gradient = {leaf: 1.0} if operation == "name" and leaf in by else {}
                elif operation == "mean":
                    value = mean(values[arguments[0]])
                    gradient = {number: 1.0} if gradients[arguments[0]] else {}
                else:
                    function, *rules = OPERATIONS[operation]
                    inputs = [values[one] for one in arguments]
                    value = function(*inputs)
                    for one, rule in zip(arguments if by else (), rules, strict=False):
                        factor = rule(value, *inputs) if gradients[one] else None
                        for key, inner in gradients[one].items():
                            part = inner if operation == "add" else factor * inner
                            gradient[key] = gradient[key] + part if key in gradient else part
                values[number], gradients[number] = value, gradient
        return values, gradients
