"""A module for each file format. What none of them recognises is read as text.

Each has ``recognises(file, start)``, where ``start`` is the first 512 bytes once unpacked, and
``open_table(file, options)``. Its ``SIGNATURES`` are starts that raw values would hardly have.
"""

import importlib
import pkgutil
from types import ModuleType


def all_formats() -> list[ModuleType]:
    modules = pkgutil.iter_modules(__path__)
    return [importlib.import_module(f"{__name__}.{module.name}") for module in modules]
