"""Simulation and analysis of the stochastic Klausmeier model of dryland vegetation.

After Hamster, van Heijster and Siero, "Blurring the Busse balloon" (arXiv:2411.13238).
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from stochklaus import _kernel as _kernel  # says at once if the core is not built
from stochklaus._version import __version__ as __version__

if _TYPE_CHECKING:
    from stochklaus import plot as plot
    from stochklaus._classifiers.classify import classify as classify
    from stochklaus._classifiers.delete import delete_pulse as delete_pulse
    from stochklaus._classifiers.pulses import pulse_number as pulse_number
    from stochklaus._classifiers.wave_numbers import local_wave_number as local_wave_number
    from stochklaus._classifiers.wave_numbers import (
        predominant_wave_number as predominant_wave_number,
    )
    from stochklaus._classifiers.wave_numbers import wave_number_histogram as wave_number_histogram
    from stochklaus._dynamics.noise import noise_increments as noise_increments
    from stochklaus._dynamics.simulate import simulate as simulate
    from stochklaus._experiments.convergence import convergence as convergence
    from stochklaus._experiments.density import wave_number_density as wave_number_density
    from stochklaus._experiments.exit_times import exit_times as exit_times
    from stochklaus._experiments.fits import fit_exit_times as fit_exit_times
    from stochklaus._experiments.rare.experiment import rare_exit_times as rare_exit_times
    from stochklaus._experiments.results import load as load
    from stochklaus._experiments.selection import selected_wave_numbers as selected_wave_numbers
    from stochklaus._experiments.stationary import (
        stationary_distribution as stationary_distribution,
    )
    from stochklaus._model.parameters import Grid as Grid
    from stochklaus._model.parameters import Klausmeier as Klausmeier
    from stochklaus._model.parameters import Scheme as Scheme
    from stochklaus._model.parameters import fast_settings as fast_settings
    from stochklaus._model.problems import AccuracyWarning as AccuracyWarning
    from stochklaus._model.problems import BlowUpError as BlowUpError
    from stochklaus._model.rainfall import Rainfall as Rainfall
    from stochklaus._model.states import make_state as make_state
    from stochklaus._model.states import resample as resample
    from stochklaus._model.states import uniform_state as uniform_state
    from stochklaus._patterns.balloon import busse_balloon as busse_balloon
    from stochklaus._patterns.linear import growth_rate as growth_rate
    from stochklaus._patterns.linear import most_unstable_mode as most_unstable_mode
    from stochklaus._patterns.linear import turing_point as turing_point
    from stochklaus._patterns.periodic import periodic_pattern as periodic_pattern
    from stochklaus._patterns.spectrum import pattern_spectrum as pattern_spectrum
    from stochklaus._patterns.spectrum import stable_wave_numbers as stable_wave_numbers
    from stochklaus._readers.rainfall import read_rainfall as read_rainfall
    from stochklaus._readers.states import read_state as read_state

# Names are imported when first used, since xarray and SciPy take a second to load.
_HOMES = {
    "AccuracyWarning": "_model.problems",
    "BlowUpError": "_model.problems",
    "Grid": "_model.parameters",
    "Klausmeier": "_model.parameters",
    "Rainfall": "_model.rainfall",
    "Scheme": "_model.parameters",
    "busse_balloon": "_patterns.balloon",
    "classify": "_classifiers.classify",
    "convergence": "_experiments.convergence",
    "delete_pulse": "_classifiers.delete",
    "exit_times": "_experiments.exit_times",
    "fast_settings": "_model.parameters",
    "fit_exit_times": "_experiments.fits",
    "growth_rate": "_patterns.linear",
    "load": "_experiments.results",
    "local_wave_number": "_classifiers.wave_numbers",
    "make_state": "_model.states",
    "most_unstable_mode": "_patterns.linear",
    "noise_increments": "_dynamics.noise",
    "pattern_spectrum": "_patterns.spectrum",
    "periodic_pattern": "_patterns.periodic",
    "predominant_wave_number": "_classifiers.wave_numbers",
    "pulse_number": "_classifiers.pulses",
    "rare_exit_times": "_experiments.rare.experiment",
    "read_rainfall": "_readers.rainfall",
    "read_state": "_readers.states",
    "resample": "_model.states",
    "selected_wave_numbers": "_experiments.selection",
    "simulate": "_dynamics.simulate",
    "stable_wave_numbers": "_patterns.spectrum",
    "stationary_distribution": "_experiments.stationary",
    "turing_point": "_patterns.linear",
    "uniform_state": "_model.states",
    "wave_number_density": "_experiments.density",
    "wave_number_histogram": "_classifiers.wave_numbers",
}

__all__ = [*_HOMES, "plot"]


def __getattr__(name: str) -> object:
    if name == "plot":
        return _import_module("stochklaus.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'stochklaus' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"stochklaus.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
