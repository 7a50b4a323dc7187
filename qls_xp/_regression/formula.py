"""Covariates from a formula and a frame. The terms mean what they mean in formulaic."""

import functools
import re
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._common.saved import saved_as
from .expressions import NotListed, columns_named, evaluate, parse

NUMBER = "number"
LABEL = "label"


@saved_as("terms")
class Terms(NamedTuple):
    """One side of a formula, with what it learnt from the training rows."""

    text: str
    states: dict[str, Any]  # Of the transforms, such as a mean or a spline's knots.
    levels: dict[str, Any]  # Of each factor that has any, in order.
    kinds: dict[str, str] | None = None  # Whether each column held numbers or labels.

    def columns(self) -> list[str]:
        """Return the names of the columns that the terms use."""
        names = []
        for factor in _factors(self.text):
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                with suppress(SyntaxError, ValueError):  # Evaluating it will say what is wrong.
                    names += columns_named(factor.expr)
        return list(dict.fromkeys(names))

    def matrix(
        self, frame: Any, is_trusted: bool = True, dropped: NDArray | None = None
    ) -> tuple[NDArray, tuple[str, ...], "Terms"]:
        """Return the columns, their names, and the terms with what they have learnt.

        A row is NaN if any term is missing in it after the transforms, or if it is ``dropped``.
        Unless the formula ``is_trusted``, a term that is not in the fixed list is refused.
        """
        from formulaic import ModelSpec, errors
        from formulaic.parser.types import Factor

        frame = self._conformed(frame)
        spec = ModelSpec(
            _parsed(self.text),
            output="numpy",
            transform_state={name: dict(state) for name, state in self.states.items()},
            encoder_state={
                name: (Factor.Kind.CATEGORICAL, {"categories": list(levels)})
                for name, levels in self.levels.items()
            },
        )
        missing = set() if dropped is None else set(np.flatnonzero(dropped).tolist())
        materializer = _materializer(is_trusted)(frame, context={"np": np})
        try:
            with (
                warnings.catch_warnings(action="error", category=errors.DataMismatchWarning),
                np.errstate(all="ignore"),
            ):
                present = materializer.get_model_matrix(spec, drop_rows=missing)
        except errors.DataMismatchWarning as error:
            unseen = re.findall(r"\{.*\}", str(error))
            raise ValueError(f"a level was not seen in training: {''.join(unseen[:1])}") from None
        except errors.FormulaicError as error:
            raise _in_our_words(error, frame) from None
        spec = present.model_spec
        matrix = np.full((len(frame), present.shape[1]), np.nan)
        matrix[np.delete(np.arange(len(frame)), list(missing))] = present
        levels = {
            name: np.fromiter(state["categories"], object)
            for name, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        kinds = {
            name: NUMBER if frame[name].dtype.kind in "fiub" else LABEL
            for name in self.columns()
            if name in frame
        }
        return (
            matrix,
            tuple(spec.column_names),
            Terms(self.text, spec.transform_state, levels, kinds),
        )

    def covariates(
        self, frame: Any, is_trusted: bool = True, dropped: NDArray | None = None
    ) -> tuple[NDArray, tuple[str, ...], "Terms"]:
        """The same for a right side, without its constant."""
        matrix, names, terms = self.matrix(frame, is_trusted, dropped)
        if names[:1] != ("Intercept",):
            raise ValueError("the model always has a constant; leave out the 0 or the -1")
        return matrix[:, 1:], names[1:], terms

    def _conformed(self, frame: Any) -> Any:
        """Give each column the kind that it had in training."""
        import pandas as pd

        kinds = self.kinds
        if kinds is None and self.levels:  # Files of format 2 kept only the levels.
            lookups = (one.expr for one in _factors(self.text) if one.eval_method.value == "lookup")
            kinds = {name: LABEL if name in self.levels else NUMBER for name in lookups}
        changed = {}
        for name, kind in (kinds or {}).items():
            if name not in frame or (frame[name].dtype.kind in "fiub") == (kind == NUMBER):
                continue
            try:
                column = frame[name].astype(object)
                changed[name] = pd.to_numeric(column) if kind == NUMBER else column
            except (TypeError, ValueError):
                raise ValueError(
                    f"column {name!r} held numbers in training, and now holds text"
                ) from None
        return frame.assign(**changed)


def sides_of(formula: str, scale: str | None) -> tuple[Terms, Terms, Terms | None]:
    """Return the response, the terms of the location, and those of the scale."""
    left, tilde, right = formula.partition("~")
    if not tilde or not left.strip():
        raise ValueError(f'a formula reads "y ~ a + b", got {formula!r}')
    if not (scale is None or isinstance(scale, str)):
        raise TypeError('with a formula, scale is its right side alone, as in scale="age"')
    of_scale = None if scale is None else Terms(scale.lstrip("~ "), {}, {})
    return Terms(f"0 + {left}", {}, {}), Terms(right, {}, {}), of_scale


def _parsed(text: str) -> Any:
    """Parse one side of a formula, with our own errors."""
    try:
        from formulaic import Formula, errors
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "a formula needs formulaic: install the extra 'formula'"
        ) from error
    try:
        formula = Formula(text)
    except (errors.FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"the formula {text.strip()!r} cannot be read: {_first_line(error)}"
        ) from None
    if type(formula).__name__ == "StructuredFormula":
        raise ValueError(f"a formula has one ~ and no |, and its part {text.strip()!r} has more")
    return formula


def _factors(text: str) -> list[Any]:
    return [factor for term in _parsed(text) for factor in term.factors]


@functools.cache
def _materializer(is_trusted: bool) -> Any:
    """Return formulaic's maker of matrices, with our evaluation in place of its own."""
    from formulaic.materializers import PandasMaterializer
    from interface_meta import override

    class Materializer(PandasMaterializer):  # type: ignore[misc,unused-ignore]
        @override
        def _lookup(self, name: str) -> tuple[Any, set[Any]]:
            if self.data[name].dtype.kind == "M":
                raise TypeError(f"it holds dates; make them numbers, or levels by C({name})")
            return self.data[name], set()

        @override
        def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
            try:
                expression = parse(expr)
            except NotListed:
                if not is_trusted:
                    raise
                return super()._evaluate(expr, metadata, spec)
            return evaluate(expression, self.data, spec.transform_state), set()

    return Materializer


def _in_our_words(error: Exception, frame: Any) -> ValueError:
    """Reword an error from formulaic, so that it names the term and the cure."""
    cause = error.__cause__ or error
    if isinstance(cause, NotListed):
        return ValueError(
            f"this model came from a file, and its term {str(cause)!r} would run code; pass its "
            "columns as an array, or fit it again with that term as a column of the data"
        )
    if isinstance(cause, KeyError):
        columns = ", ".join(map(repr, frame.columns[:30]))
        return ValueError(f"the formula names {cause.args[0]!r}, but the columns are {columns}")
    term = re.search(r"factor `(.*?)`[. ]", str(error))
    return ValueError(
        f"{f'the term {term[1]!r}' if term else 'the formula'} cannot be used: {_first_line(cause)}"
    )


def _first_line(error: BaseException) -> str:
    """Return an error's text without formulaic's picture of the formula, and its colours."""
    return re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0]
