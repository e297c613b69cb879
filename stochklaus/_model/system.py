"""The structure of a model's equations: linear terms, reactions and noise, for any parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stochklaus._model.graph import DERIVATIVES
from stochklaus._model.syntax import COORDINATES, MOST_FIELDS, Parser
from stochklaus._tools.checks import Floats

_REST = -1
_TRANSPORT = "only constant diffusion and advection of a field itself, in its own equation"


class Jacobian(NamedTuple):
    """The reactions, and their derivatives over (equation, field, ...).

    Each of `means` adds its first array times the mean of the second times the fields' change.
    """

    rates: Floats
    local: Floats
    means: list[tuple[Floats, Floats]]

    @property
    def uniform(self) -> Floats:
        """The derivatives by a change that is the same everywhere, at a uniform state."""
        return sum((column[:, None] * row for column, row in self.means), self.local)


def _parts(parser: Parser) -> dict[int, dict[int, int]]:
    """Write each node that has derivatives or noise as their coefficients, and a _REST."""
    graph = parser.graph
    one = graph.add("number", leaf=1.0)
    found: dict[int, dict[int, int]] = {}
    for number in graph.needed_for(list(parser.rates.values())):
        operation, arguments, _ = graph.nodes[number]
        special = [argument for argument in arguments if argument in found]
        if operation in (*DERIVATIVES, "noise"):
            if arguments and graph.nodes[arguments[0]].leaf not in parser.rates:
                raise parser.error(parser.spans[number], f"there is {_TRANSPORT}")
            found[number] = {number: one}
        elif special and operation == "add":
            first, second = (found.get(argument, {_REST: argument}) for argument in arguments)
            both = {
                key: graph.add("add", first[key], second[key]) for key in first if key in second
            }
            found[number] = first | second | both
        elif special:
            linear = ("negate", "multiply", "divide")
            if (
                len(special) > 1
                or operation not in linear
                or (operation == "divide" and special[0] != arguments[0])
            ):
                cause = "noise and derivatives can only be added, and multiplied by other terms"
                raise parser.error(parser.spans[number], cause)
            others = [argument for argument in arguments if argument not in found]
            found[number] = {
                key: graph.add(operation, part, *others) for key, part in found[special[0]].items()
            }
            for key in found[number]:  # an error about a coefficient points at the whole term
                if key != _REST and graph.nodes[key].operation in DERIVATIVES:
                    parser.spans.setdefault(found[number][key], parser.spans[number])
    return found


@dataclass(frozen=True, eq=False)
class System:
    """The nodes of each field's `reactions`, of its `transport` by kind, and of its noise."""

    parser: Parser
    parameters: tuple[str, ...]
    fields: tuple[str, ...]
    reactions: tuple[int, ...]
    transport: dict[str, tuple[int, ...]]
    noise: dict[str, tuple[int, ...]]

    def __reduce__(self) -> tuple[Any, ...]:
        return system_of, (self.parser.text, self.parameters)

    def names_in(self, *groups: tuple[int, ...]) -> frozenset[str]:
        """Return the names that these nodes depend on."""
        return frozenset().union(
            *(self.parser.graph.names[one] for group in groups for one in group)
        )

    @property
    def deterministic_names(self) -> frozenset[str]:
        """The names that the equations depend on without their noise."""
        return self.names_in(self.reactions, *self.transport.values())

    def require_constant_transport(self, varying: frozenset[str]) -> None:
        """Refuse a coefficient of a derivative that depends on any of `varying`."""
        for nodes in self.transport.values():
            for field, node in zip(self.fields, nodes, strict=True):
                if names := sorted(self.parser.graph.names[node] & varying):
                    parts = self.parser.graph.needed_for([node])
                    spans = [self.parser.spans[one] for one in parts if one in self.parser.spans]
                    spans = [one for one in spans if self.parser.graph.names[one.node] & varying]
                    cause = f"the transport of {field} depends on {names[0]}; there is {_TRANSPORT}"
                    raise self.parser.error(spans[-1], cause)

    def values(self, nodes: tuple[int, ...], given: Mapping[str, Any], **options: Any) -> Floats:
        """Evaluate some nodes, over (node, ...)."""
        found = self.parser.graph.evaluate(nodes, given, **options)[0]
        return np.array(np.broadcast_arrays(*(found[node] for node in nodes)), dtype=float)

    def rates(
        self, given: Mapping[str, Any], state: Floats, mean: Callable[[Any], Any] = np.mean
    ) -> Floats:
        """Return the reactions at `state`, over (field, ...)."""
        given = {**given, **dict(zip(self.fields, state, strict=True))}
        found = self.parser.graph.evaluate(self.reactions, given, mean=mean)[0]
        rates = np.empty_like(state)
        for index, node in enumerate(self.reactions):
            rates[index] = found[node]
        return rates

    def jacobian(
        self, given: Mapping[str, Any], state: Floats, mean: Callable[[Any], Any] = np.mean
    ) -> Jacobian:
        """Return the reactions and their derivatives at `state`."""
        graph = self.parser.graph
        given = {**given, **dict(zip(self.fields, state, strict=True))}
        values, gradients = graph.evaluate(self.reactions, given, self.fields, mean)

        def stacked(parts: list[Any]) -> Floats:
            result = np.empty_like(state)
            for index, part in enumerate(parts):
                result[index] = part
            return result

        def by_fields(node: int) -> Floats:
            return stacked([gradients[node].get(field, 0.0) for field in self.fields])

        rows: dict[int, Floats] = {}
        for node in gradients:
            if graph.nodes[node].operation == "mean" and gradients[node]:
                inner = graph.nodes[node].arguments[0]
                nested = (mean(gradients[inner].get(key, 0.0)) * row for key, row in rows.items())
                rows[node] = sum(nested, by_fields(inner))
        means = [
            (stacked([gradients[node].get(key, 0.0) for node in self.reactions]), row)
            for key, row in rows.items()
        ]
        local = np.array([by_fields(node) for node in self.reactions])
        return Jacobian(stacked([values[node] for node in self.reactions]), local, means)


@lru_cache(maxsize=256)
def system_of(text: str, parameters: tuple[str, ...]) -> System:
    """Parse equations, and sort their terms."""
    parser = Parser(text, parameters)
    graph, found = parser.graph, _parts(parser)
    zero = graph.add("number", leaf=0.0)
    fields = tuple(parser.rates)
    sides = [found.get(node, {_REST: node}) for node in parser.rates.values()]
    columns: dict[str, list[int]] = {kind: [zero] * len(fields) for kind in DERIVATIVES}
    for index, side in enumerate(sides):
        for key in sorted(set(side) - {_REST}):
            operation, arguments, leaf = graph.nodes[key]
            if arguments and graph.nodes[arguments[0]].leaf != fields[index]:
                raise parser.error(parser.spans[key], f"there is {_TRANSPORT}")
            columns.setdefault(leaf or operation, [zero] * len(fields))[index] = side[key]
    transport = {kind: tuple(columns.pop(kind)) for kind in DERIVATIVES}
    if len(columns) > MOST_FIELDS:
        raise ValueError(f"there may be {MOST_FIELDS} independent noises, got {len(columns)}")
    reactions = tuple(side.get(_REST, zero) for side in sides)
    noise = {name: tuple(nodes) for name, nodes in columns.items()}
    system = System(parser, parameters, fields, reactions, transport, noise)
    system.require_constant_transport(frozenset([*fields, *COORDINATES]))
    return system
