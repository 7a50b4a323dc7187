"""Reading a saved result, of any format."""

from pathlib import Path
from typing import Any

from ._data.sketch.encoding import MAGIC
from ._data.sketch.result import Sketch
from ._present import codec, json_files
from ._present.batch import check_loaded
from ._released import fit_of_format_1
from .families._lookup import FamilyLike, as_family
from .families._saved import MissingFamily

DAMAGE = ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError


def load(path: json_files.Place, family: FamilyLike = None) -> Any:
    """Return the result that ``save`` wrote, with NumPy arrays. No code from the file is run.

    Parameters
    ----------
    path : str or path
        A file that ``save`` wrote, or one with a sketch's bytes.
    family : optional
        The result's family, if it was your own.

    Returns
    -------
    result
        Of the class that was saved.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     qls.fit(range(100), "logistic").save(path := pathlib.Path(folder, "fit.json"))
    ...     print(qls.load(path).family)
    logistic
    """
    data = Path(path).expanduser().read_bytes()
    if data.startswith(MAGIC):
        try:
            return Sketch.from_bytes(data)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    content = json_files.parsed(data, path)
    custom = None if family is None else as_family(family)
    try:
        result = (fit_of_format_1 if content["format"] == 1 else codec.value_of)(content, custom)
        check_loaded(result)
    except MissingFamily as error:
        raise ValueError(f"{path}: {error}") from None
    except DAMAGE as error:
        raise ValueError(f"{path} is a saved fit, but damaged: {error!r}") from None
    return result
