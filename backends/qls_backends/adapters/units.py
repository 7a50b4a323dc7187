"""Quantities that go with ``x`` are converted to its unit, or refused."""

import datetime
from typing import Any

import numpy as np

from ..runtime.types import Data, package_of
from .values import SECONDS, seconds_in, without_unit


def unit_of(x: Data) -> str | None:
    if package_of(x) == "xarray":
        return without_unit(x.data)[1] or x.attrs.get("units")
    return without_unit(x)[1]


def in_unit(value: Data, unit: Any, name: str, is_difference: bool = False) -> Data:
    """Return plain numbers. Those that come without a unit are taken to be in ``unit``."""
    package = package_of(value)
    if package == "xarray" and package_of(value.data) in ("pint", "astropy"):
        return value.copy(data=in_unit(value.data, unit, name, is_difference))
    if package == "xarray" and unit and (stated_unit := value.attrs.get("units", unit)) != unit:
        raise ValueError(f"{name} is in {stated_unit}, but the data are in {unit}; convert it")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        if unit not in (SECONDS, "second"):
            data = f"the data are in {unit}" if unit else "the data have no unit"
            raise ValueError(f"{name} is a duration, but {data}; pass a number")
        return seconds_in(value)
    if package not in ("pint", "astropy") or not without_unit(value)[1]:
        return value
    try:
        converted = without_unit(value.to(unit or ""))[0]
        zero = type(value)(0, value.units if package == "pint" else value.unit)
        return converted - without_unit(zero.to(unit or ""))[0] if is_difference else converted
    except (AttributeError, TypeError, ValueError):
        data = f"the data are in {unit}" if unit else "the data have no unit"
        raise ValueError(f"{name} is in {without_unit(value)[1]}, but {data}") from None
