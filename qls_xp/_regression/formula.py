"""Covariates from a formula and a frame, through formulaic."""

import ast
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qls_backends import Data

from .._common.saved import saved_as

# What a formula from a file may call. Any other would be running the file's code.
HARMLESS = {"C", "I", "Q", "bs", "cr", "cc", "center", "scale", "standardize", "poly"}
HARMLESS |= {
    f"{prefix}{name}"
    for prefix in ("", "np.")
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "sin", "cos", "abs")
}


@saved_as("terms")
class Terms(NamedTuple):
    """A formula's right side, with what it learnt from the training rows."""

    text: str
    states: dict[str, Any]
    levels: dict[str, Any]

    def matrix(
        self, frame: Data, is_trusted: bool = True
    ) -> tuple[NDArray, tuple[str, ...], "Terms"]:
        """Return the columns but the constant, their names, and the terms as they then are."""
        from formulaic import ModelSpec, errors
        from formulaic.parser.types import Factor

        spec = ModelSpec(
            self.text,
            na_action="ignore",
            output="numpy",
            transform_state={name: dict(state) for name, state in self.states.items()},
            encoder_state={
                name: (Factor.Kind.CATEGORICAL, {"categories": list(own)})
                for name, own in self.levels.items()
            },
        )
        for factor in (
            () if is_trusted else (factor for term in spec.formula for factor in term.factors)
        ):
            if factor.eval_method.value == "python" and not _is_harmless(factor.expr):
                raise ValueError(
                    f"this model came from a file, and its term {factor.expr!r} would run code; "
                    "pass its columns as an array"
                )
        frame = as_frame(frame)
        used = [name for name in spec.formula.required_variables if name in frame]
        is_missing = frame[used].isna().any(axis=1).to_numpy()
        try:
            with warnings.catch_warnings(action="error", category=errors.DataMismatchWarning):
                found = spec.get_model_matrix(frame[~is_missing], context={"np": np})
        except errors.DataMismatchWarning as error:
            raise ValueError(
                f"a level was not seen in training: {str(error).partition('. They')[0]}"
            ) from None
        except errors.FormulaicError as error:
            raise ValueError(str(error)) from None
        spec = found.model_spec
        matrix = np.full((len(frame), found.shape[1]), np.nan)
        matrix[~is_missing] = found
        if spec.column_names[:1] != ("Intercept",):
            raise ValueError("the model always has a constant; leave out the 0 or the -1")
        levels = {
            name: own["categories"]
            for name, (_, own) in spec.encoder_state.items()
            if "categories" in own
        }
        return (
            matrix[:, 1:],
            tuple(spec.column_names[1:]),
            Terms(self.text, spec.transform_state, levels),
        )


def response_and_terms(formula: str, frame: Data) -> tuple[NDArray, str]:
    try:
        from formulaic import errors, model_matrix
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "a formula needs formulaic: install the extra 'formula'"
        ) from error
    left, tilde, right = formula.partition("~")
    if not tilde or frame is None:
        raise ValueError('a formula reads "y ~ a + b", and needs data=')
    try:
        y = model_matrix(
            f"0 + {left}", as_frame(frame), na_action="ignore", output="numpy", context={"np": np}
        )
    except errors.FormulaicError as error:
        raise ValueError(str(error)) from None
    if y.shape[1] != 1 or "[" in y.model_spec.column_names[0].removeprefix(left.strip()):
        raise ValueError(
            f"the formula's left side, {left.strip()!r}, must be one column of numbers"
        )
    return np.asarray(y, float)[:, 0], right


def as_frame(frame: Data) -> Any:
    import pandas as pd

    if hasattr(frame, "get_columns"):  # Polars' own conversion needs PyArrow.
        frame = {column.name: column.to_numpy() for column in frame.get_columns()}
    frame = pd.DataFrame(frame).reset_index(drop=True)
    texts = [
        name
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.StringDtype | pd.CategoricalDtype)
    ]
    return frame.astype(dict.fromkeys(texts, object))


def _is_harmless(expression: str) -> bool:
    try:
        nodes = list(ast.walk(ast.parse(expression, mode="eval")))
    except SyntaxError:
        return False
    callees = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    attributes = {ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)}
    return callees | attributes <= HARMLESS | {"np.pi"}
