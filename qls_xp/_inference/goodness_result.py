"""The result of a test of fit."""

from dataclasses import field

from qls_backends import STATIC, Array, library_of

from .._common.checks import Test
from .._common.saved import saved_as
from .._fit.result import Fit, is_whole
from .._present.batch import Batch, Index, columns_of, document_of, shape_of, taken, title_of
from .._present.document import Document, line
from .._present.text import show
from .._qls.levels import Levels
from .._qls.statistics import Null

NAMES = {"in": "in-sample", "out": "out-of-sample"}


@saved_as("goodness of fit")
class GoodnessOfFit(Batch):
    """The result of `goodness_of_fit`.

    ``misfit`` is ``sqrt(max(W - df, 0) / n)``. Unlike W it settles as n grows: it is about
    the relative error of the probability that the model puts between neighbouring levels.
    ``quantiles`` are the sample's at the ``levels`` that were tested.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> print(qls.goodness_of_fit(x, "normal", rng=0).pvalue)
    0.0001
    """

    statistic: Array
    pvalue: Array
    misfit: Array
    _null: Null | None
    fit: Fit
    quantiles: Array
    levels: Levels = field(metadata=STATIC)
    test: Test = field(metadata=STATIC)

    @property
    def null_distribution(self) -> Array:
        """The replicates on the last axis: one set if all samples share it; or None."""
        if self._null is None:
            return None
        replicates, members = self._null
        if members is None:
            return replicates
        lib = library_of(replicates)
        with lib.scope():
            rows = lib.xp.take(replicates, lib.xp.reshape(members, (-1,)), axis=0)
            return lib.xp.reshape(rows, (*members.shape, -1))

    def _document(self) -> Document:
        """Return the fit, and a line with the statistic, the p-value and the misfit."""
        if (
            is_whole(self.fit)
            and shape_of(self)
            and not library_of(self.pvalue).is_traced(self.pvalue)
        ):
            return super()._document()
        figures = (
            f"{NAMES[self.test]} W = {show(self.statistic, 4)}, "
            f"p = {show(self.pvalue, 3)}, misfit = {show(self.misfit, 3)}"
        )
        return [[*document_of(self.fit)[0], line(figures)]]

    def _title(self) -> str:
        return f"{title_of(self.fit)}; {NAMES[self.test]} test"

    @property
    def _core(self) -> Fit:
        return self.fit

    def _columns(self) -> dict[str, Array]:
        return columns_of(self.fit) | {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "misfit": self.misfit,
        }

    def _take(self, index: Index) -> "GoodnessOfFit":
        null = self._null
        if null and null.members is not None:
            null = Null(null.replicates, taken(null.members, index))
        elif null and null.replicates.ndim > 1:
            null = taken(null, index)
        return Batch._take(self._replace(_null=None), index)._replace(_null=null)


def null_of(test: GoodnessOfFit) -> Null | None:
    return test._null
