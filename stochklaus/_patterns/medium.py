"""A model as its patterns see it: without noise, at any value of its control parameter."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stochklaus._model.description import Description, checked_model
from stochklaus._model.system import System
from stochklaus._model.uniform import Complex, symbols
from stochklaus._tools.checks import Floats


class ContinuationError(RuntimeError):
    """A branch of patterns could not be followed."""


class Transport(NamedTuple):
    """Each field's diffusion, and its advection along x and along y."""

    diffusion: Floats
    advection: Floats
    across: Floats


@dataclass(frozen=True)
class Medium:
    """What a pattern depends on besides the control a and its wavelength. h=0 is the continuum."""

    system: System
    others: tuple[tuple[str, float], ...]
    control: str
    biomass: int
    hint: tuple[float, ...]
    h: float
    flank: float | None = field(compare=False)

    @classmethod
    def of(cls, model: Description, user: str, h: float = 0.0) -> "Medium":
        """Take the medium from a model, for the function `user`."""
        others = checked_model(model).constants(user, but=model.control)
        if model.control not in model.system.deterministic_names:
            raise ValueError(
                f"{user} follows patterns along a parameter of the equations: give control="
            )
        return cls(
            model.system,
            tuple(others.items()),
            model.control,
            model.biomass_index,
            model.uniform_hint(),
            h,
            model.flank(),
        )

    @property
    def size(self) -> int:
        """The number of fields."""
        return len(self.system.fields)

    @property
    def continuum(self) -> "Medium":
        """The same medium without a grid."""
        return replace(self, h=0.0)

    def given(self, a: Any) -> dict[str, Any]:
        """Return the parameters at the control `a`."""
        return dict(self.others) | {self.control: a}

    def _transport(self, a: float) -> Transport:
        kinds = self.system.transport.values()
        return Transport(*(self.system.values(nodes, self.given(a)) for nodes in kinds))

    @cached_property
    def _fixed_transport(self) -> Transport | None:
        varies = self.control in self.system.names_in(*self.system.transport.values())
        return None if varies else self._transport(1.0)

    def transport(self, a: float) -> Transport:
        """Return the coefficients of the derivatives."""
        return self._fixed_transport or self._transport(a)

    @cached_property
    def travelling(self) -> bool:
        """Whether patterns move."""
        return bool(self.transport(math.e).advection.any())

    def symbols(self, a: float, q: Floats, speed: float = 0.0) -> Complex:
        """Return what transport does to exp(iqx) in a moving frame, over (..., field)."""
        diffusion, advection, _ = self.transport(a)
        return symbols(diffusion, advection, q, self.h) + 1j * speed * np.asarray(q)[..., None]

    def __str__(self) -> str:
        return (
            ", ".join(f"{name}={value:g}" for name, value in self.others if value)
            or "its equations"
        )


def control_value(model: Description, user: str) -> float:
    """Return the model's control, for a function `user` that needs it constant and positive."""
    value = checked_model(model).constants(user).get(model.control, 1.0)
    if value <= 0:
        raise ValueError(f"{user} needs the control {model.control} above 0, got {value:g}")
    return value
