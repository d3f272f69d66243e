"""Tables whose columns have names and perhaps units, as astropy reads them."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from .tables import decode_text


class NamedColumns:
    """An astropy table, or a text file of one, that was given as the argument ``option``.

    Columns are found whatever their case. A name may end in a unit, as ``height (m)``.

    Attributes
    ----------
    label : str
        What messages call the table.
    """

    def __init__(self, option: str, value: Any) -> None:
        from astropy.table import Table

        self.label = option
        if isinstance(value, str | os.PathLike):
            self.label = os.fspath(value)
            value = self._read(Path(value))
        if not isinstance(value, Table):
            raise TypeError(
                f"{option} is a {type(value).__name__}; it must be an astropy Table, or the "
                "name of a file that holds one."
            )
        if not len(value):
            raise ValueError(f"{self.label}: it has no rows.")
        self.table = value
        self._columns: dict[str, tuple[Any, str | None]] = {}
        for name in value.colnames:
            parts = re.fullmatch(
                r"(.*?)\s*(?:[(\[](.*)[)\]])?", name.strip(), re.DOTALL
            )
            key, unit = parts.groups() if parts else (name, None)
            if key.lower() in self._columns:
                raise ValueError(f"{self.label}: it has two columns called {key}.")
            self._columns[key.lower()] = value[name], unit

    def _read(self, path: Path) -> Any:
        from astropy.io import ascii

        lines = [
            line for line in decode_text(path.read_bytes()).splitlines() if line.strip()
        ]
        how: dict[str, Any] = {"fast_reader": False}
        if lines and lines[0].startswith("# %ECSV"):
            how = {"format": "ecsv"}
        elif lines and ";" in lines[-1]:
            how["delimiter"] = ";"
        try:
            with warnings.catch_warnings(action="ignore"):
                return ascii.read(lines or [""], **how)
        except Exception as error:  # Astropy's readers have no one type of error.
            cause = str(error).strip().partition("\n")[0] if "format" in how else ""
            raise ValueError(
                f"{self.label}: it is not a table. It needs a line of column names, and then "
                f"a value for each in every row. {cause}"
            ) from None

    def __len__(self) -> int:
        return len(self.table)

    @property
    def names(self) -> list[str]:
        """The columns' names in lower case, without their units."""
        return list(self._columns)

    def find(self, *names: str) -> str | None:
        """Return the first of these names that a column has, if any."""
        return next((name for name in names if name in self._columns), None)

    def column(self, name: str) -> Any:
        """Return a column as it is."""
        if name not in self._columns:
            raise ValueError(
                f"{self.label}: it needs a column called {name}, and has {', '.join(self.names)}."
            )
        return self._columns[name][0]

    def numbers(
        self,
        name: str,
        unit: u.UnitBase,
        *,
        bare: bool = False,
        blank: float | None = None,
    ) -> np.ndarray:
        """Return a column in this unit.

        Parameters
        ----------
        bare : bool
            Whether a column without a unit is taken to be in it.
        blank : float, optional
            The value of empty cells, and of all if there is no such column.
        """
        if blank is not None and name not in self._columns:
            return np.full(len(self), blank)
        column = self.column(name)
        own = getattr(column, "unit", None) or self._columns[name][1]
        if own is None and not bare:
            raise ValueError(
                f"{self.label}: its column {name} has no unit. Save it as ECSV with units, "
                "or end the column's name in one, as in delay(us) or rate(ns/s)."
            )
        empty = np.broadcast_to(getattr(column, "mask", False), len(self))
        try:
            values = np.where(empty, "nan", np.asarray(column).astype(str)).astype(
                float
            )
            values = values * u.Unit(own or unit).to(unit)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{self.label}: its column {name} must hold numbers in a unit like {unit}: {error}"
            ) from None
        if blank is not None:
            return np.where(np.isnan(values), blank, values)
        if not (finite := np.isfinite(values)).all():
            raise ValueError(f"{self.label}: row {finite.argmin() + 1} has no {name}.")
        return values
