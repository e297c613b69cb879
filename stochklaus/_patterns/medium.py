"""The linear terms of the model, as symbols of Fourier modes."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stochklaus._model import checks
from stochklaus._model.checks import Floats
from stochklaus._model.parameters import Klausmeier, water_diffusion

Complex = NDArray[np.complex128]

ISOLATED = 10  # reaches between pulses at which they no longer move each other's edges


@dataclass(frozen=True)
class Medium:
    """What a pattern depends on besides a and its wavelength. h=0 is the continuum."""

    m: float
    d: float
    slope: float
    h: float

    @classmethod
    def of(cls, model: Klausmeier, h: float = 0.0) -> "Medium":
        """Take the medium from a model."""
        checks.instance("model", model, Klausmeier)
        return cls(model.m, water_diffusion(model, h), model.slope, h)

    def symbols(self, q: Floats, speed: float = 0.0) -> tuple[Complex, Complex]:
        """Return what the linear terms for u and v do to exp(iqx), in a moving frame."""
        if self.h:
            second = -((2 * np.sin(q * self.h / 2) / self.h) ** 2)
            first = np.sin(q * self.h) / self.h
        else:
            second, first = -q * q, q
        water = self.d * second - 1 + 1j * (self.slope * first + speed * q)
        return water, second - self.m + 1j * speed * q

    @property
    def reach(self) -> float:
        """The longest distance over which a pulse's influence falls by a factor e."""
        slope = abs(self.slope)
        return max((slope + math.sqrt(slope**2 + 4 * self.d)) / 2, 1 / math.sqrt(self.m))

    @property
    def smallest_kappa(self) -> float:
        """The 2π / wavelength at which a search for patterns stops.

        Pulses that far apart act as isolated ones, unless the second limit, which
        bounds the number of modes, is the shorter.
        """
        # Of a pulse's front.
        sharpening = min(1 + abs(self.slope) / (4 * math.sqrt(self.d) or 1e-300), 3)
        return 2 * math.pi / min(ISOLATED * self.reach, 250 / math.sqrt(self.m) / sharpening)

    @property
    def smallest_is_isolated(self) -> bool:
        """Whether the pulses at `smallest_kappa` stand for all that are further apart."""
        return self.smallest_kappa * ISOLATED * self.reach <= 2 * math.pi * (1 + 1e-9)

    @property
    def largest_kappa(self) -> float:
        """The 2π / wavelength beyond which diffusion damps every mode of v."""
        root = math.sqrt(self.m)
        return 2 * math.asin(min(root * self.h / 2, 1)) / self.h if self.h else root

    def __str__(self) -> str:
        return f"m={self.m:g}, d={self.d:g}" + (f", slope={self.slope:g}" if self.slope else "")
