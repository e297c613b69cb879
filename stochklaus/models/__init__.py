"""Models from the literature. Each is a TOML file beside this one, to read and to copy.

A function takes other values for any parameters. ``model.settings`` holds a grid and a
scheme that suit the model, as in ``exit_times(model, 3, runs=50, **model.settings)``.
"""

from pathlib import Path
from typing import Any

from stochklaus._model.model import Model

__all__ = ["gray_scott", "mussels", "rietkerk", "zelnik"]


def _read(name: str, parameters: dict[str, Any]) -> Model:
    return Model.from_file(Path(__file__).with_name(f"{name}.toml")).replace(**parameters)


def rietkerk(**parameters: Any) -> Model:
    """Return the model of Rietkerk et al. (2002): plants P, soil water W and surface water O.

    The control is the rainfall R, in mm a day. Lengths are metres, and times days.
    """
    return _read("rietkerk", parameters)


def zelnik(**parameters: Any) -> Model:
    """Return the simplified Gilad model of Zelnik, Meron and Bel (2015): biomass b and water w.

    The control is the precipitation p. All is without dimension.
    """
    return _read("zelnik", parameters)


def mussels(**parameters: Any) -> Model:
    """Return the mussel beds of van de Koppel et al. (2005): algae A and mussels M.

    The control is Aup, the algae in the upper water. Lengths are metres, and times
    hours. The algae are stiff, and need ``Scheme(uptake="implicit")``.
    """
    return _read("mussels", parameters)


def gray_scott(**parameters: Any) -> Model:
    """Return the Gray-Scott model as in Pearson (1993): substrate U and autocatalyst V.

    The control is the feed rate F. Results hold the parameter k as ``model_k``.
    """
    return _read("gray_scott", parameters)
