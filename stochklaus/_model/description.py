"""What every model is: equations, the values of their parameters, and a few choices."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from stochklaus._model.grid import Grid
from stochklaus._model.maps import Map
from stochklaus._model.rainfall import Rainfall
from stochklaus._model.scheme import Scheme
from stochklaus._model.system import System
from stochklaus._model.uniform import keeps_sign, most_vegetated, stable_at
from stochklaus._tools import checks
from stochklaus._tools.checks import Floats
from stochklaus._tools.labels import LONG_NAMES

Value = float | Rainfall | Map

# What results use besides their variables. A parameter of such a name is stored as model_NAME.
_TAKEN = re.compile(
    r"n|L|ny|Ly|ky|dt|kind|seed|start|check|hold|width|prominence|window|median|periodic|score|"
    r"speed|duration|walkers|sampler|uptake|normalize_noise|complete|increments|perturbation|"
    r"source|runs|maps|equations|parameters|biomass|control|reason|tolerance|converged|statistic|"
    r"law|transverse|"
    r"(t|save|check|model|series|map|turing|format|stochklaus|begun|pulse)_\w+"
)


class Scales(NamedTuple):
    """The scales of a model's pattern: the defaults of its classifiers, and its unit of time."""

    width: float
    prominence: float
    window: float
    shortest: float  # the wavelength of a histogram's last bin
    time: float


class Floors(NamedTuple):
    """A field has no pattern if it is this small, or varies by this share of its size."""

    bare_below: float = 1e-30  # no choice of units makes data so small
    flat_below: float = 1e-12  # rounding

    @classmethod
    def recorded_in(cls, attrs: Mapping[Any, Any]) -> "Floors":
        """Read the floors from the attributes of a field."""
        return cls(**{name: float(attrs[name]) for name in cls._fields if name in attrs})

    def hide(self, variation: float, level: float) -> bool:
        """Tell whether a field of this size, which varies by so much each way, has no pattern."""
        return bool(level <= self.bare_below or variation <= self.flat_below * level)


def checked_value(name: str, value: Any, number: Any = checks.finite) -> Value:
    """Return a parameter as a series, a map, or a number that passes the check `number`."""
    if isinstance(value, Rainfall | Map):
        return value
    if isinstance(value, str) or np.ndim(value) == 0:
        return float(number(name, value))
    return Map(name, value)


def label_of(name: str) -> str:
    """Return the name under which a result holds a parameter."""
    taken = _TAKEN.fullmatch(name) or (name in LONG_NAMES and name != "xi")
    return f"model_{name}" if taken else name


class Description(ABC):
    """The base of `Model` and `Klausmeier`. The defaults here serve any equations."""

    long_names: ClassVar[Mapping[str, str]] = {}
    scales: ClassVar[Scales | None] = None  # None: take them from the model's pattern
    xi: float

    @property
    @abstractmethod
    def system(self) -> System:
        """The structure of the equations."""

    @property
    @abstractmethod
    def parameters(self) -> Mapping[str, Value]:
        """The value of each parameter."""

    @property
    @abstractmethod
    def biomass(self) -> str:
        """The field that classifiers and plots look at."""

    @property
    @abstractmethod
    def control(self) -> str:
        """The parameter along which patterns are followed."""

    @abstractmethod
    def replace(self, **changes: Any) -> Self:
        """Return the model with other values of some parameters, or of xi."""

    @property
    def equations(self) -> str:
        """The equations, as text."""
        return self.system.parser.text

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the fields, in the order of their equations."""
        return self.system.fields

    @property
    def biomass_index(self) -> int:
        """The place of the biomass among the fields."""
        return self.fields.index(self.biomass)

    @property
    def series(self) -> dict[str, Rainfall]:
        """The parameters that change in time."""
        return {name: one for name, one in self.parameters.items() if isinstance(one, Rainfall)}

    def series_prefix(self, name: str) -> str:
        """Return how the attributes that hold a series begin."""
        return f"series_{name}"

    def identity(self) -> dict[str, Any]:
        """Return the values of the parameters, as attributes that NetCDF can hold."""
        attrs: dict[str, Any] = {}
        for name, value in self.parameters.items():
            if isinstance(value, Rainfall):
                prefix = self.series_prefix(name)
                attrs |= {f"{prefix}_t": value.t, f"{prefix}_values": value.values}
                attrs |= {f"{prefix}_held": 1} if value.held else {}
            elif isinstance(value, Map):
                attrs[f"map_{name}_values"] = value.values.ravel()
                attrs |= {f"map_{name}_rows": len(value.values)} if value.values.ndim > 1 else {}
            else:
                attrs[label_of(name)] = value
        return attrs | {"xi": self.xi}

    def structure(self) -> dict[str, str]:
        """Return the attributes from which the equations can be rebuilt."""
        names = {"parameters": " ".join(self.parameters) or "-", "control": self.control or "-"}
        return {"equations": self.equations, "biomass": self.biomass} | names

    def typical(self, t: float = 0.0) -> dict[str, float]:
        """Return one number for each parameter and coordinate: what starts are made for.

        A map gives its mean, and so does a held record, since one day says little.
        """
        values = {"t": t, "x": 0.0, "y": 0.0}
        for name, value in self.parameters.items():
            if not isinstance(value, Rainfall):
                values[name] = float(np.mean(np.asarray(value)))
            elif value.held and value.t.size > 1:
                values[name] = float(np.average(value.values, weights=np.gradient(value.t)))
            else:
                values[name] = float(value(t))
        return values

    def at_start(self, t: float = 0.0) -> Self:
        """Return the model with its `typical` values."""
        typical = self.typical(t)
        varying = [name for name, one in self.parameters.items() if not isinstance(one, float)]
        return self.replace(**{name: typical[name] for name in varying}) if varying else self

    def constants(self, user: str, but: str = "") -> dict[str, float]:
        """Return the parameters that matter without noise, for a `user` that needs numbers."""
        names = self.system.deterministic_names
        if used := sorted(names & {"t", "x", "y"}):
            raise ValueError(f"{user} needs equations without {used[0]}")
        values = {}
        for name, value in self.parameters.items():
            if name in names and name != but:
                if not isinstance(value, float):
                    raise ValueError(f"{user} needs a constant {name}, got {value}")
                values[name] = value
        return values

    def transport(self, kind: str) -> Floats:
        """Return each field's coefficient of "laplace", "d_dx" or "d_dy"."""
        return self.system.values(self.system.transport[kind], self.parameters)

    def uniform(self, t: float = 0.0, guess: Floats | None = None) -> Floats:
        """Return the uniform state with the most biomass, or the one near `guess`."""
        return most_vegetated(self.system, self.typical(t), self.biomass_index, guess)

    def uniform_hint(self) -> tuple[float, ...]:
        """Return a value of the control and a vegetated state for it, if one is known."""
        return ()

    def keeps_sign(self) -> list[bool]:
        """Tell which fields cannot go below zero, if none starts there."""
        system = self.system
        found = keeps_sign(system, self.typical())
        for index, field in enumerate(self.fields):
            at_zero = self.typical() | dict.fromkeys(self.fields, 0.7) | {field: 0.0}
            found[index] &= not any(
                system.values(one, at_zero)[index] for one in system.noise.values()
            )
        return found

    @property
    def is_noisy(self) -> bool:
        """Whether any noise has an effect."""
        given = {
            name: np.abs(np.asarray(getattr(v, "values", v))).max()
            for name, v in self.parameters.items()
        }
        given |= dict.fromkeys([*self.fields, "t", "x", "y"], 0.7)
        return any(self.system.values(nodes, given).any() for nodes in self.system.noise.values())

    def check_start(self, name: str, state: Floats) -> None:  # noqa: B027
        """Refuse a state that makes no sense for this model."""

    def floors(self) -> Floors:
        """Return the floors for the biomass of runs.

        A ripple on a stable uniform state is dying away, and on an unstable one it is a
        pattern to come.
        """
        try:
            wettest = self.replace(**{name: one.values.max() for name, one in self.series.items()})
            state = wettest.uniform()
        except ValueError:
            return Floors(self._bare_below(0.0), 1e-9)
        stable = stable_at(self.system, wettest.typical(), state)
        return Floors(self._bare_below(state[self.biomass_index]), 0.01 if stable else 1e-9)

    def _bare_below(self, uniform: float) -> float:
        return 1e-6 * (abs(uniform) or 1e-3) * self.keeps_sign()[self.biomass_index]

    def flank(self) -> float | None:
        """Return the length of a pulse's flank, if it is known without finding a pattern."""
        return None

    def damping(self, levels: Mapping[str, Floats]) -> Floats:
        """Return the stabilized uptake's damping over (..., field), at these `levels` of series."""
        if levels:
            raise ValueError("uptake='stabilized' needs constant parameters: take 'implicit'")
        jacobian = self.system.jacobian(self.typical(), self.uniform())
        losses = np.maximum(-np.diag(jacobian.local), 0)
        losses[self.biomass_index] = 0
        return 4 * losses

    def is_vegetated(self, state: Floats) -> bool:
        """Tell whether plants could hold on from this state, so that a pattern may come."""
        return True

    @property
    def settings(self) -> dict[str, Any]:
        """A grid and a scheme that suit the model, to pass as ``**model.settings``."""
        return {"grid": Grid(), "scheme": Scheme()}


def checked_model(model: Any) -> Description:
    """Return `model`, which must be one."""
    if not isinstance(model, Description):
        raise TypeError(f"model must be a Klausmeier or a Model, got {type(model).__name__}")
    return model
