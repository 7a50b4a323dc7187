"""Strict JSON files, and arrays within them."""

import datetime
import decimal
import json
import math
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from qls_backends import Array, library_of

Place = str | os.PathLike[str]

FORMAT = 3
KIND = "qls-xp fit"
SPECIAL = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


@contextmanager
def replacing(path: Place) -> Iterator[BinaryIO]:
    """Replace the file in one step, so that a reader sees the old or the new, never a part."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():  # A pipe or a device cannot be replaced.
        with target.open("wb") as file:
            yield file
        return
    target = target.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write(path: Place, content: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "kind": KIND, **content}, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


def parsed(data: bytes, path: Place) -> dict[str, Any]:
    """Return a saved file's document, or say why it is not one."""
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is cut off, damaged or not JSON: {error}") from None
    if (
        not isinstance(content, dict)
        or content.get("kind") != KIND
        or type(content.get("format")) is not int
    ):
        raise ValueError(f"{path} is JSON, but not a fit that qls-xp saved")
    return checked(content, str(path))


def checked(content: dict[str, Any], path: str) -> dict[str, Any]:
    if content["format"] > FORMAT:
        raise ValueError(
            f"{path} has format {content['format']}, which is newer than the {FORMAT} that this "
            "version reads; upgrade qls-xp"
        )
    return content


def encoded(array: Array) -> Any:
    """JSON has no NaN or infinity, so those are text."""
    values = library_of(array).to_host(array)
    flat: Any
    if values.dtype.kind in "Mm":
        flat = values.astype(np.int64).ravel().tolist()
    elif values.dtype.kind == "f":
        flat = [v if math.isfinite(v) else str(v) for v in values.ravel().tolist()]
    elif values.dtype.kind in "biu":
        flat = values.ravel().tolist()
    else:
        return {
            "dtype": "object",
            "shape": values.shape,
            "values": [*map(_label, values.ravel().tolist())],
        }
    return {"dtype": values.dtype.name, "shape": values.shape, "values": flat}


def decoded(content: Any) -> NDArray | None:
    """Invert `encoded`."""
    if content is None:
        return None
    dtype = np.dtype(content["dtype"])
    values = content["values"]
    if dtype.kind == "O":
        array = np.fromiter(map(_from_label, values), object)
    elif dtype.kind in "Mm":
        array = np.array(values, np.int64).astype(dtype)
    elif dtype.kind in "biuf":
        array = np.array([SPECIAL[v] if isinstance(v, str) else +v for v in values], dtype)
    else:
        raise ValueError(f"no array is saved as {dtype}")
    return array.reshape(content["shape"])


def _label(value: Any) -> Any:
    """Dates, durations and intervals keep their type. Any other that JSON lacks becomes text."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, tuple):
        return [*map(_label, value)]
    if isinstance(value, datetime.date):
        return {"datetime" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"seconds": value.total_seconds()}
    if isinstance(value, decimal.Decimal):
        return {"decimal": str(value)}
    if type(value).__name__ == "Interval":
        return {"interval": [_label(value.left), _label(value.right), value.closed]}
    if type(value).__name__ == "Period":
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, float) and math.isinf(value):
        return {"float": str(value)}
    is_plain = isinstance(value, str | int | float | None) and value == value
    return value if is_plain else str(value)


def _from_label(value: Any) -> Any:
    """Return the label that JSON holds, with its type."""
    if not isinstance(value, dict):
        return tuple(map(_from_label, value)) if isinstance(value, list) else value
    ((kind, content),) = value.items()
    if kind in ("interval", "period"):
        import pandas as pd

        if kind == "period":
            return pd.Period(*content)
        ends = map(_from_label, content[:2])
        return pd.Interval(
            *(pd.Timestamp(e) if isinstance(e, datetime.date) else e for e in ends), content[2]
        )
    makers: dict[str, Callable[[Any], Any]] = {
        "date": datetime.date.fromisoformat,
        "datetime": datetime.datetime.fromisoformat,
        "seconds": lambda seconds: datetime.timedelta(seconds=seconds),
        "decimal": decimal.Decimal,
        "float": float,
    }
    return makers[kind](content)
