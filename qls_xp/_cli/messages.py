"""An error as one line for the terminal."""

from typing import Any

from qls_backends import plain

EXTRAS = {
    "pyarrow": "cli",
    "python_calamine": "cli",
    "formulaic": "formula",
    "jax": "jax",
    "cupy": "cuda12 or cuda13",
}


def explained(error: Any) -> str:
    if isinstance(error, ModuleNotFoundError) and error.name in EXTRAS:
        return f"this needs {error.name}: install the extra {EXTRAS[error.name]}"
    if isinstance(error, ModuleNotFoundError) and error.name:
        return f"this needs {error.name}: pip install {error.name}"
    if isinstance(error, OSError) and error.filename:
        return plain(f"{error.filename}: {error.strerror}")
    return plain(str(error) or type(error).__name__)
