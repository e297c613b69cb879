"""Below which a model's biomass is no pattern. Measured data has no such scales."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stochklaus._model.parameters import Klausmeier
from stochklaus._model.rainfall import Rainfall
from stochklaus._model.reaction import uniform_values


class Floors(NamedTuple):
    """A field has no pattern if it is this small, or varies by this share of its size."""

    bare_below: float = 1e-30  # no choice of units makes data so small
    flat_below: float = 1e-12  # rounding

    @classmethod
    def recorded_in(cls, attrs: Mapping[Any, Any]) -> "Floors":
        """Read the floors from the attributes of a field."""
        return cls(**{name: float(attrs[name]) for name in cls._fields if name in attrs})


def _uniform_is_stable(model: Klausmeier, a: float) -> bool:
    if a < 2 * model.m:
        return False
    _, v = uniform_values(a, model.m)
    kappa = np.sqrt(model.m) * np.geomspace(1e-4, 1, 2000)
    water = -model.d * kappa**2 + 1j * model.slope * kappa - 1 - v * v
    plant = model.m - kappa**2
    mean = (water + plant) / 2
    return bool(((mean + np.sqrt(mean**2 - water * plant - 2 * model.m * v * v)).real < 0).all())


def floors_of(model: Klausmeier) -> Floors:
    """Return the floors for runs of `model`.

    Plants grow only where u v > m, and u is at most a, so biomass far below m / a is
    dead. A ripple on a stable uniform state is dying away, and on an unstable one it
    is a pattern to come.
    """
    wettest = float(model.a.values.max()) if isinstance(model.a, Rainfall) else model.a
    flat = 0.01 if _uniform_is_stable(model, wettest) else 1e-9
    return Floors(1e-3 * model.m / max(wettest, model.m), flat)
