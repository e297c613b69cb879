"""Between models and the attributes of results."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from stochklaus._model.description import Description, label_of
from stochklaus._model.grid import Grid, Plane
from stochklaus._model.klausmeier import FIELDS, PARAMETERS, Klausmeier
from stochklaus._model.model import Model
from stochklaus._model.rainfall import Rainfall, Series
from stochklaus._model.scheme import Scheme
from stochklaus._tools.labels import long_name
from stochklaus._version import FORMAT_VERSION, __version__

Attrs = Mapping[Any, Any]


def describe(*parts: Description | Grid | Plane | Scheme, **more: Any) -> dict[str, Any]:
    """Return settings as attributes that NetCDF can hold, with the package version."""
    values: dict[str, Any] = {}
    for part in parts:
        if isinstance(part, Description):
            values |= part.structure() | part.identity()
        elif isinstance(part, Plane):
            values |= {"n": part.x.n, "L": part.x.L, "ny": part.y.n, "Ly": part.y.L}
        else:
            values |= {field.name: getattr(part, field.name) for field in fields(part)}
    attrs = {name: int(v) if isinstance(v, bool) else v for name, v in (values | more).items()}
    return attrs | {"stochklaus_version": __version__, "format_version": FORMAT_VERSION}


def parameters_in(attrs: Attrs) -> dict[str, str]:
    """Return the parameters of a result's model, and xi, by the labels that the result has."""
    names = attrs["parameters"].strip("-").split() if "equations" in attrs else PARAMETERS
    return {label_of(name): name for name in (*names, "xi")}


def control_in(attrs: Attrs) -> str:
    """Return the label of the control parameter."""
    return label_of(attrs.get("control", PARAMETERS[0]))


def biomass_in(data: xr.Dataset) -> str | None:
    """Return the name of the biomass in a run or a state, or None if it has none."""
    name = data.attrs.get("biomass", FIELDS[-1])
    over_x = [str(key) for key, array in data.data_vars.items() if "x" in array.dims]
    return name if name in over_x else over_x[0] if len(over_x) == 1 else None


def series_in(attrs: Attrs, name: str) -> Rainfall | None:
    """Return a parameter of a result's model, if it changes in time."""
    prefix = f"series_{name}" if "equations" in attrs else "rainfall" * (name == PARAMETERS[0])
    if f"{prefix}_t" in attrs:
        t, values = (np.ravel(attrs[f"{prefix}_{part}"]) for part in ("t", "values"))
        return (Series if values.min() < 0 else Rainfall)(
            t, values, held=attrs.get(f"{prefix}_held", 0)
        )
    return None


def _value(attrs: Attrs, name: str) -> Any:
    if f"map_{name}_values" in attrs:
        rows = attrs.get(f"map_{name}_rows")
        return np.reshape(attrs[f"map_{name}_values"], (rows, -1) if rows else -1)
    return series_in(attrs, name) or attrs.get(label_of(name))


def model_from(attrs: Attrs, missing: Mapping[str, float] | None = None) -> Description | None:
    """Return the one model that a result records, if it does. `missing` fills in by label."""
    if "kind" not in attrs:
        return None
    values: dict[str, Any] = {}
    for label, name in parameters_in(attrs).items():
        value = _value(attrs, name)
        values[name] = (missing or {}).get(label) if value is None else value
        if values[name] is None:
            return None
    if "equations" not in attrs:
        return Klausmeier(**values)
    xi, control = values.pop("xi"), attrs["control"].strip("-")
    return Model(attrs["equations"], values, biomass=attrs["biomass"], control=control, xi=xi)


def name_for(attrs: Attrs, name: str) -> str:
    """Return the long name of a variable of a result."""
    if "equations" in attrs:
        return "biomass" if name == attrs["biomass"] else long_name(name)
    return Klausmeier.long_names.get(name) or long_name(name)


def labelled(result: xr.Dataset) -> xr.Dataset:
    """Give each variable of `result` its long name, in place."""
    for name, variable in result.variables.items():
        variable.attrs.setdefault("long_name", name_for(result.attrs, str(name)))
    return result


def field_attrs(model: Description, name: str, with_floors: bool) -> dict[str, Any]:
    """Return what a field of a run or a state says of itself, once it is taken out of it."""
    attrs: dict[str, Any] = {"long_name": name_for(model.structure(), name)}
    if name == model.biomass:
        attrs |= model.floors()._asdict() if with_floors else {}
        if model.scales is None:
            attrs["model"] = json.dumps(describe(model.at_start(), kind="model"))
    return attrs
