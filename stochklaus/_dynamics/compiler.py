"""From a model to the short program that the core interprets (see _kernel/program.pxi)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from stochklaus._dynamics.polynomials import Algebra, Monomial, Polynomial, added, constant, scaled
from stochklaus._model.description import Description
from stochklaus._model.grid import Domain
from stochklaus._model.maps import Map
from stochklaus._model.uniform import upwinded
from stochklaus._tools.checks import Floats

Register = tuple[str, int]
Instruction = tuple[str, list[Any], list[float]]
_KINDS = ("field", "noise", "map", "forcing", "mean", "constant", "work")


@dataclass(frozen=True)
class Compiled:
    """A program. `forcing` are the nodes to evaluate for each step; `sources` are its noises."""

    fields: int
    sources: list[str]
    maps: list[Floats]
    forcing: tuple[int, ...]
    means: int
    constants: dict[int, float]
    registers: int
    segments: list[list[Instruction]]
    decay: Floats

    @property
    def noises(self) -> int:
        """The number of noises."""
        return len(self.sources)


class _Emitter:
    """Writes instructions. What has been computed is reused until `forget`."""

    def __init__(self, algebra: Algebra, fields: int) -> None:
        self._algebra = algebra
        self.inputs: dict[str, list[Any]] = {kind: [] for kind in _KINDS}
        self.inputs["field"] = list(range(fields))
        self.mean_segments: list[list[Instruction]] = []
        self._code: list[Instruction] = []
        self._done: dict[Any, Register] = {}

    def _input(self, kind: str, key: Any) -> Register:
        if key not in self.inputs[kind]:
            self.inputs[kind].append(key)
        return kind, self.inputs[kind].index(key)

    def _instruction(self, operation: str, used: list[Register], k: list[float]) -> Instruction:
        return operation, (used + used[-1:] * 3)[:4], [*k, 0.0, 0.0, 0.0, 0.0][:4]

    def _emit(self, operation: str, *used: Register, k: tuple[float, ...] = ()) -> Register:
        if (key := (operation, used, k)) not in self._done:
            self._done[key] = "work", len(self.inputs["work"])
            self.inputs["work"].append(None)
            self._code.append(self._instruction(operation, [self._done[key], *used], list(k)))
        return self._done[key]

    def end(self, operation: str, results: list[Register], k: list[float]) -> list[Instruction]:
        """Close a segment with the instruction that names its results."""
        code, self._code = self._code, []
        return [*code, self._instruction(operation, results[:1] + results, k)]

    def forget(self) -> None:
        """Compute everything anew, for a segment that runs in a pass of its own."""
        self._done = {}

    def _mean(self, argument: Any) -> Register:
        if argument not in self.inputs["mean"]:
            outer = self._code, self._done
            self._code, self._done = [], {}
            self.mean_segments.append(self.end("sum1", [self.value(dict(argument))], []))
            self._code, self._done = outer
        return self._input("mean", argument)

    def _atom(self, number: int) -> Register:
        kind, *arguments = self._algebra.atoms[number]
        if kind == "mean":
            return self._mean(arguments[0])
        if kind in _KINDS:
            return self._input(kind, arguments[0])
        if number not in self._done:
            parts = [self.value(dict(argument)) for argument in arguments]
            self._done[number] = parts[0] if kind == "sum" else self._emit(kind, *parts)
        return self._done[number]

    def _factors(self, monomial: Monomial) -> list[Register]:
        factors = []
        for atom, power in monomial:
            square = self._atom(atom)
            while power > 2:
                factors += [square] * (power % 2)
                square, power = self._emit("multiply2", square, square), power // 2
            factors += [square] * power
        return factors

    def _shortened(self, factors: list[Register], most: int) -> list[Register]:
        while len(factors) > most:
            count = min(len(factors) - most + 1, 3)
            factors = [*factors[:-count], self._emit(f"multiply{count}", *factors[-count:])]
        return factors

    def _monomial(self, monomial: Monomial) -> Register:
        above = self._factors(tuple(item for item in monomial if item[1] > 0))
        below = tuple((atom, -power) for atom, power in monomial if power < 0)
        if not below:
            return self._shortened(above, 1)[0]
        divisor, shift = {below: 1.0}, 0.0
        kind, *arguments = self._algebra.atoms[below[0][0]]
        if below == ((below[0][0], 1),) and kind == "sum":  # a saturation such as w / (w + 5)
            divisor = dict(arguments[0])
            shift = divisor.pop((), 0.0)
        above = self._shortened(above, 2)
        above += [self._input("constant", 1.0) for _ in range(2 - len(above))]
        return self._emit("divide", *above, self.value(divisor), k=(shift,))

    def terms(self, polynomial: Polynomial, most: int) -> list[tuple[Register, float]]:
        """Return at most `most` registers with their factors, for all but the constant term."""
        terms = [(self._monomial(key), factor) for key, factor in polynomial.items() if key]
        while len(terms) > most:
            count = min(len(terms) - most + 1, 3)
            used, factors = zip(*terms[-count:], strict=True)
            terms = [*terms[:-count], (self._emit(f"sum{count}", *used, k=(0.0, *factors)), 1.0)]
        return terms

    def value(self, polynomial: Polynomial) -> Register:
        """Return a register that holds `polynomial`."""
        if (number := constant(polynomial)) is not None:
            return self._input("constant", number)
        used, factors = zip(*self.terms(polynomial, 3), strict=True)
        if factors == (1.0,) and () not in polynomial:
            return used[0]
        return self._emit(f"sum{len(used)}", *used, k=(polynomial.get((), 0.0), *factors))


def couplings(model: Description, grid: Domain, dim: str, dt: float) -> Floats:
    """Return dt times each field's coupling to its lower and its upper neighbour along `dim`."""
    h, advection = grid.axes[dim].h, model.transport(f"d_d{dim}")
    spread = upwinded(model.transport("laplace"), advection, h) * (dt / (h * h))
    drift = dt * advection / (2 * h)
    return np.maximum(
        np.column_stack([spread - drift, spread + drift]),
        np.where(model.transport("laplace") > 0, -np.inf, 0)[:, None],
    )


def spatial_values(model: Description, grid: Domain) -> dict[str, Any]:
    """Return the parameters and the coordinates, with maps as arrays that broadcast to a field."""
    if "y" not in grid.axes:
        noises = model.system.noise.values()
        if "y" in model.system.deterministic_names | model.system.names_in(*noises):
            raise ValueError("the equations have y, so they need a Plane")
    values = {
        name: value.on(name, grid.shape) if isinstance(value, Map) else value
        for name, value in model.parameters.items()
    }
    points = np.meshgrid(*(axis.x for axis in grid.axes.values()), indexing="ij", sparse=True)
    return values | dict(zip(grid.axes, points, strict=True))


def _explicit_segment(
    algebra: Algebra,
    emitter: _Emitter,
    own: Monomial,
    rest: Polynomial,
    kicks: list[tuple[Monomial, Polynomial]],
) -> list[Instruction]:
    """Return the code of a field's right side. The sweep itself runs its last instruction."""
    field = emitter.value({own: 1.0})
    kick = next(((noise, one) for noise, one in kicks if one.keys() == {own}), None)
    others = [algebra.times(one, {noise: 1.0}) for noise, one in kicks if (noise, one) != kick]
    side = added({own: 1.0}, rest, *others)
    k = [side.get((), 0.0), side.pop(own, 0.0)]
    terms = emitter.terms(side, 1 if kick else 2) or [(field, 0.0)]
    if kick:
        terms.append((emitter.value({kick[0]: 1.0}), kick[1][own]))
    used, factors = zip(*terms, strict=True)
    return emitter.end("kicked" if kick else f"sum{1 + len(used)}", [field, *used], [*k, *factors])


def _implicit_sides(
    algebra: Algebra,
    own: Monomial,
    rest: Polynomial,
    kicks: list[tuple[Monomial, Polynomial]],
    variance: float,
) -> tuple[Polynomial, Polynomial]:
    """Return a field's right side and its rate of loss, from dt times its reaction."""
    inverse = ((own[0][0], -1),)

    def has_field(monomial: Monomial) -> bool:
        return dict(monomial).get(own[0][0], 0) > 0

    losses = {key: factor for key, factor in rest.items() if factor < 0 and has_field(key)}
    gains = {key: factor for key, factor in rest.items() if key not in losses}
    exponent: Polynomial = {}
    for noise, amplitude in kicks:
        if all(map(has_field, amplitude)):
            relative = scaled(amplitude, 1.0, inverse)
            drift = scaled(algebra.times(relative, relative), -variance / 2)
            exponent = added(exponent, algebra.times(relative, {noise: 1.0}), drift)
        else:
            gains = added(gains, algebra.times(amplitude, {noise: 1.0}))
    kept = scaled(algebra.call("exp", exponent) if exponent else {(): 1.0}, 1.0, own)
    return added(kept, gains), scaled(losses, -1.0, inverse)


@lru_cache(maxsize=8)
def compile_model(
    model: Description, grid: Domain, dt: float, variance: float | None = None
) -> Compiled:
    """Compile the step. Given the `variance` of an increment, its losses are implicit."""
    system, given = model.system, spatial_values(model, grid)
    algebra = Algebra(system, model.parameters, set(model.series))
    emitter = _Emitter(algebra, len(model.fields))
    segments, decay = [], np.zeros(len(model.fields))
    for index, node in enumerate(system.reactions):
        own = algebra.atom("field", index)
        reaction = algebra.opened(algebra.of(node), own)
        if reaction.get(own, 0.0) < 0:
            decay[index] = -reaction.pop(own)
        rest = scaled(reaction, dt)
        amplitudes = {name: algebra.of(nodes[index]) for name, nodes in system.noise.items()}
        kicks = [(algebra.atom("noise", name), one) for name, one in amplitudes.items() if one]
        if variance is None:
            segments.append(_explicit_segment(algebra, emitter, own, rest, kicks))
        else:
            emitter.forget()
            side, losses = _implicit_sides(algebra, own, rest, kicks, variance)
            fixed = 1 + dt * decay[index] + couplings(model, grid, "x", dt)[index].sum()
            results = [emitter.value(side), emitter.value(added(losses, {(): float(fixed)}))]
            segments.append(emitter.end("sum2", results, []))

    inputs = emitter.inputs
    counts = [len(inputs[kind]) for kind in _KINDS]
    first = dict(zip(_KINDS, np.cumsum([0, *counts]).tolist(), strict=False))
    maps = [
        np.broadcast_to(system.values((node,), given)[0], grid.shape).flatten()
        for node in inputs["map"]
    ]
    for node, values in zip(inputs["map"], maps, strict=True):
        if not np.isfinite(values).all():
            span = system.parser.spans.get(node) or max(system.parser.spans.values())
            raise system.parser.error(span, "this is not finite at every grid point")
    return Compiled(
        len(model.fields),
        inputs["noise"],
        maps,
        tuple(inputs["forcing"]),
        len(inputs["mean"]),
        {first["constant"] + index: value for index, value in enumerate(inputs["constant"])},
        sum(counts),
        [
            [
                (operation, [first[kind] + i for kind, i in used], k)
                for operation, used, k in segment
            ]
            for segment in emitter.mean_segments + segments
        ],
        decay,
    )
