"""Models that are written as equations."""

import os
import re
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import xarray as xr

from stochklaus._model.description import Description, Value, checked_value
from stochklaus._model.grid import Grid
from stochklaus._model.rainfall import Series
from stochklaus._model.scheme import Scheme
from stochklaus._model.syntax import NAME, is_reserved
from stochklaus._model.system import System, system_of
from stochklaus._tools import checks

_MOST_FILE_BYTES = 2**22
_KEYS = ("equations", "biomass", "control", "xi", "parameters", "grid", "scheme")


class Model(Description):
    """A stochastic reaction-diffusion model, written as equations.

    ::

        Model(
            '''
            uptake = u * v**2
            du/dt = d * laplace(u) + a - u - uptake
            dv/dt = laplace(v) - m * v + uptake + sigma * v * noise
            ''',
            {"a": 2.0, "m": 0.45, "d": 500.0, "sigma": 0.25},
        )

    Each field may have constant diffusion ``laplace`` and advection ``d_dx``, ``d_dy``
    of itself. Reactions use + - * / ** ^, exp, log, sqrt, tanh, sin, cos, abs, min, max,
    ``mean`` over the domain, and t, x, y and pi. ``noise`` is dW/dt in Itô's sense, with
    the covariance of `Klausmeier`. Equations that use one name share that noise, and
    names such as ``noise2`` or ``noise_u`` are independent. The text is never executed.

    Parameters
    ----------
    equations : str
        A line ``dNAME/dt = ...`` for each field, and ``NAME = ...`` for subexpressions.
    parameters : dict, optional
        Each a number, a `Series` or `Rainfall` in time, or an array over the grid.
    biomass : str, optional
        The field that classifiers and plots look at. The default is the last.
    control : str, optional
        The parameter along which `turing_point` and `busse_balloon` go, which must
        be positive. The default is the first.
    xi : float
        Correlation length of the noise.
    """

    def __init__(
        self,
        equations: str,
        parameters: Mapping[str, Any] | None = None,
        *,
        biomass: str | None = None,
        control: str | None = None,
        xi: float = 0.1,
    ) -> None:
        text = textwrap.dedent(checks.instance("equations", equations, str)).strip()
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must be a dict such as {{'a': 2.0}}, got {parameters!r}")
        for name in parameters or {}:
            if not (isinstance(name, str) and re.fullmatch(NAME, name)) or is_reserved(name):
                raise ValueError(
                    f"{name!r} cannot be a parameter: it is no name, or has a meaning of its own"
                )
        values = {name: checked_value(name, value) for name, value in (parameters or {}).items()}
        system = system_of(text, tuple(values))
        system.require_constant_transport(
            frozenset(name for name, value in values.items() if not isinstance(value, float))
        )
        checks.set_fields(
            self,
            _system=system,
            _values=values,
            _biomass=checks.one_of("biomass", biomass or system.fields[-1], system.fields),
            _control=checks.one_of("control", control, values)
            if control
            else next(iter(values), ""),
            _settings={},
            xi=checks.positive("xi", xi),
        )
        for kind in system.transport:
            for field, value in zip(system.fields, self.transport(kind), strict=True):
                check = checks.not_negative if kind == "laplace" else checks.finite
                check(f"the coefficient of {kind}({field})", value)

    _system: System
    _values: dict[str, Value]
    _biomass: str
    _control: str
    _settings: dict[str, Any]

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model from a TOML file. docs/own-model.md has the layout."""
        file = Path(path).expanduser()
        if file.stat().st_size > _MOST_FILE_BYTES:
            raise ValueError(f"{file} is too large for a model: the limit is 4 MiB")
        try:
            data = file.read_bytes()
            text = data.decode(
                "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
            )
            return cls._from_table(tomllib.loads(re.sub(r"\r+\n?", "\n", text)))
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(f"{file}: {error}") from error

    @classmethod
    def from_result(cls, result: xr.Dataset) -> Description:
        """Rebuild the model that a result records. Of a sweep, pick one cell with ``.sel``."""
        from stochklaus._model.records import model_from

        picked = {str(name): one.item() for name, one in result.coords.items() if one.size == 1}
        if (model := model_from(result.attrs, picked)) is None:
            raise ValueError("result does not record one whole model: of a sweep, pick a cell")
        return model

    @classmethod
    def _from_table(cls, table: dict[str, Any]) -> Self:
        for key in table:
            checks.one_of("a key of a model's file", key, _KEYS)
        if "equations" not in table:
            raise ValueError("there is no key equations above the first [table]")
        settings = {
            key: kind(**checks.instance(key, table.pop(key), dict))
            for key, kind in (("grid", Grid), ("scheme", Scheme))
            if key in table
        }
        parameters = {
            name: Series(**value) if isinstance(value, dict) else value
            for name, value in checks.instance(
                "parameters", table.pop("parameters", {}), dict
            ).items()
        }
        model = cls(parameters=parameters, **table)
        model._settings.update(settings)
        return model

    @property
    def system(self) -> System:
        """The structure of the equations."""
        return self._system

    @property
    def parameters(self) -> Mapping[str, Value]:
        """The value of each parameter."""
        return MappingProxyType(self._values)

    @property
    def biomass(self) -> str:
        """The field that classifiers and plots look at."""
        return self._biomass

    @property
    def control(self) -> str:
        """The parameter along which patterns are followed."""
        return self._control

    @property
    def settings(self) -> dict[str, Any]:
        """The grid and the scheme of the model's file, to pass as ``**model.settings``."""
        return super().settings | self._settings

    def replace(self, /, **changes: Any) -> Self:
        """Return the model with other values of some parameters, or of xi."""
        for name in changes:
            checks.one_of("a parameter", name, [*self._values, "xi"])
        names = {"biomass": self.biomass, "control": self.control}
        xi = changes.pop("xi", self.xi)
        model = type(self)(self.equations, self._values | changes, xi=xi, **names)
        model._settings.update(self._settings)
        return model

    def _key(self) -> tuple[Any, ...]:
        return self.equations, tuple(self._values.items()), self.biomass, self.control, self.xi

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Model cannot be changed: use model.replace({name}=...)")

    def __repr__(self) -> str:
        return (
            f'Model("""\n{self.equations}\n""", {self._values}, biomass={self.biomass!r}, '
            f"control={self.control!r}, xi={self.xi})"
        )
