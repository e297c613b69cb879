"""Plots of results. Each takes a result and ``ax=None``, and returns the Axes."""

from stochklaus.plot._any import result
from stochklaus.plot._distributions import against_slope, distribution, wave_number_density
from stochklaus.plot._exits import exit_time_fit, exit_time_map, exit_times
from stochklaus.plot._planes import field, movie
from stochklaus.plot._runs import classification, local_wave_numbers, space_time, state
from stochklaus.plot._stability import balloon, balloon_path, spectrum

__all__ = [
    "against_slope",
    "balloon",
    "balloon_path",
    "classification",
    "distribution",
    "exit_time_fit",
    "exit_time_map",
    "exit_times",
    "field",
    "local_wave_numbers",
    "movie",
    "result",
    "space_time",
    "spectrum",
    "state",
    "wave_number_density",
]
