"""The library's messages, with flags in place of Python's arguments."""

import re
from typing import Any

from qls_backends import plain

EXTRAS = {
    "pyarrow": "cli",
    "python_calamine": "cli",
    "formulaic": "formula",
    "jax": "jax",
    "cupy": "cuda12 or cuda13",
}
_REWORDINGS = (
    (r"qls\.Sample\(x, (\w+)=(\([^)]*\)|[^)]*)\)", r"\1=\2"),
    (r"\b(censored|truncated)=\((?:None|-inf|(\S+)), (?:None|inf|([^)]+))\)", r"--\1 \2,\3"),
    (r"qls\.levels\(a=(\S+), b=(\S+), k=(\d+)\)", r"-a \1 -b \2 -k \3"),
    (r'outlier_policy="omit"', "--outliers omit"),
    (r'families="auto"', "--family auto"),
    (r"use qls\.splice", "use report"),
    (r"take their log returns", "pass --returns"),
    (r" to qls\.scan\b", ""),
    (r"rounded=step", "--rounded STEP"),
    (r"qls\.Sample\b", "--censored, --truncated, --rounded or --point-mass"),
    (r"\bshapes=", "--shape"),
    (r"\b(point_mass|detection_limit)\b=?", lambda found: f"{found[1].replace('_', '-')}="),
    (
        r"(?<![\w'-])(column|decimal|delimiter|encoding|sheet|skip|missing|detection-limit|by|weights|counts"
        r"|event|rounded|point-mass|blocks|loc)=(?=(\S?))",
        lambda found: f"--{found[1]}{' ' if found[2] and found[2] not in ',:;.' else ''}",
    ),
)


def with_flags(message: str) -> str:
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    return message


def explained(error: Any) -> str:
    if isinstance(error, ModuleNotFoundError) and error.name in EXTRAS:
        return f"this needs {error.name}: install the extra {EXTRAS[error.name]}"
    if isinstance(error, ModuleNotFoundError) and error.name:
        return f"this needs {error.name}: pip install {error.name}"
    if isinstance(error, OSError) and error.filename:
        return plain(f"{error.filename}: {error.strerror}")
    return plain(with_flags(str(error)) or type(error).__name__)
