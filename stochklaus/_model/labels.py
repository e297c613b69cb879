"""The long name of every variable and coordinate of a result."""

import xarray as xr

LONG_NAMES = {
    "a": "rainfall",
    "sigma": "noise strength",
    "m": "mortality",
    "d": "water diffusion",
    "xi": "noise correlation length",
    "slope": "downhill water speed",
    "x": "position",
    "t": "time",
    "u": "water",
    "v": "biomass",
    "k": "wave number",
    "run": "index of the run",
    "status": "state of the run",
    "flags": "accuracy warnings of the run",
    "failure": "index of the run's failure_reason, or -1",
    "failure_reason": "why runs failed",
    "finished_runs": "number of runs that finished",
    "failed_runs": "number of runs that failed, and are left out",
    "exit_time": "first exit time, or t_max if censored",
    "censored": "whether the run had no exit by t_max",
    "change": "change in pulse number at the exit",
    "exits": "number of runs with an exit",
    "capped_mean": "mean of exit times, with t_max for censored runs",
    "mean_exit_time": "mean exit time",
    "ci_low": "lower end of the 95% interval",
    "ci_high": "upper end of the 95% interval",
    "lower_bound": "whether only ci_low is known of the mean",
    "pulse_number": "pulse number",
    "predominant_wave_number": "predominant wave number",
    "local_wave_number": "local wave number",
    "typical_wave_number": "mean local wave number, rounded",
    "transient": "whether the pulse number and the predominant wave number differ",
    "predominant_wavelength": "predominant wavelength",
    "typical_wavelength": "wavelength of the mean local wave number",
    "wave_number": "predominant wave number at t_end",
    "counts": "number of points with this local wave number (the last bin: or a larger one)",
    "density": "share with this wave number",
    "mean_wave_number": "mean of the density",
    "std_wave_number": "standard deviation of the density",
    "mean_error": "standard error of the mean, across runs",
    "p_value": "p-value of the test",
    "agree": "whether the two starts agree within sampling error",
    "fitted": "mean exit time of the fit",
    "used": "whether the fit uses this point",
    "slope_error": "standard error of the slope",
    "intercept": "intercept of log T",
    "intercept_error": "standard error of the intercept",
    "chi_square": "sum of squared residuals, in standard errors",
    "half": "half of the measurement",
    "death_rate": "rate of exits that lose a pulse",
    "birth_rate": "rate of exits that gain a pulse",
    "death_share": "share of exits that lose a pulse",
    "birth_share": "share of exits that gain a pulse",
    "simulated_time": "time simulated, summed over walkers",
    "relaxation_time": "time scale of the slowest mode of the pulse positions",
    "largest_share": "share of the largest replicate in the rate",
    "levelled_off": "whether both halves of the measurement give one rate",
    "phase": "Bloch phase per wavelength",
    "mode": "rank of the eigenvalue by real part",
    "growth_rate": "real part of the eigenvalue",
    "frequency": "imaginary part of the eigenvalue",
    "k_min": "smallest stable wave number",
    "k_max": "largest stable wave number",
    "lower_edge": "what ends stability at k_min",
    "upper_edge": "what ends stability at k_max",
    "most_unstable_mode": "fastest-growing wave number of the uniform state",
}


def labelled(result: xr.Dataset) -> xr.Dataset:
    """Give each variable of `result` its long name, in place."""
    for name, variable in result.variables.items():
        plain = str(name).removeprefix("check_")
        if plain in LONG_NAMES:
            suffix = "" if plain == name else ", from the second start"
            variable.attrs.setdefault("long_name", LONG_NAMES[plain] + suffix)
    return result
