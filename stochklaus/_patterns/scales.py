"""The scales that the classifiers take from a model's pattern."""

import math

import numpy as np

from stochklaus._model.description import Description, Scales
from stochklaus._model.klausmeier import PAPER_SCALES
from stochklaus._patterns.medium import Medium
from stochklaus._patterns.onset import onset
from stochklaus._patterns.sheet import reference_wave
from stochklaus._patterns.wave import serial_algebra
from stochklaus._tools.checks import Floats

_PAPER_WAVELENGTH, _PAPER_RATE = 14.6, 0.45


def pulse_width(biomass: Floats, wavelength: float) -> float:
    """Return the width of a pattern's pulses at half their height."""
    return float((biomass > (biomass.min() + biomass.max()) / 2).mean()) * wavelength


def scales_for(biomass: Floats, wavelength: float, time: float = 1.0) -> Scales:
    """Return the paper's scales, in proportion to another pattern, to two digits."""
    width = wavelength / 2
    lengths = (
        np.array([PAPER_SCALES.window, PAPER_SCALES.shortest]) * wavelength / _PAPER_WAVELENGTH
    )
    return Scales(*(float(f"{one:.2g}") for one in (width, 0.04 * np.ptp(biomass), *lengths, time)))


@serial_algebra
def scales_of(model: Description) -> Scales | None:
    """Return the model's own scales, or those of its pattern at the Turing wavelength, if any."""
    if model.scales is not None:
        return model.scales
    try:
        medium = Medium.of(model.at_start(), "a pattern's scales")
        wave = reference_wave(medium)
    except (ValueError, RuntimeError):
        return None
    biomass = wave.sampled(16 * wave.modes)[medium.biomass]
    return scales_for(biomass, 2 * math.pi / wave.kappa, _PAPER_RATE / onset(medium).rate)


def required_scales(model: Description, *arguments: str) -> Scales:
    """Return `scales_of`, or ask for the `arguments` that would have come from them."""
    if (scales := scales_of(model)) is None:
        raise ValueError(
            f"this model has no Turing pattern to take scales from: give {' and '.join(arguments)}"
        )
    return scales
