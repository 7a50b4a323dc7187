"""The result of a bootstrap."""

import math
from dataclasses import field

import numpy as np

from qls_backends import STATIC, Array, Data, as_array, bind, library_of, to_device

from .._common.interval import ConfidenceInterval
from .._common.saved import saved_as
from .._fit.result import Fit, deviations_for, working_fit
from .._present.batch import Batch, columns_of, shape_of
from .._present.document import Document, Table, line
from .._present.text import show
from .intervals import quantile_interval, sample_blocks
from .replicates import rows_of


@saved_as("bootstrap")
class Bootstrap(Batch):
    """The result of `bootstrap`, named as in `scipy.stats.bootstrap`.

    The free parameters are last, in the order of ``fit.parameters``, except that
    ``bootstrap_distribution`` has the replicates after them.

    Examples
    --------
    >>> x = np.random.default_rng(0).gumbel(size=2000)
    >>> qls.bootstrap(x, "gumbel", rng=0).standard_error.round(2)
    array([0.02, 0.02])
    """

    confidence_interval: ConfidenceInterval
    standard_error: Array
    bootstrap_distribution: Array
    fit: Fit
    confidence_level: float = field(metadata=STATIC)
    _studentised: bool = field(default=False, metadata=STATIC)

    def ppf_interval(self, p: Data) -> ConfidenceInterval:
        """Return the interval of a fitted quantile: a value at risk, or a return level.

        ``p`` broadcasts against the batch, as in ``fit.ppf``.
        """
        replicates = self.bootstrap_distribution
        fit = self.fit
        batch = shape_of(self)
        (p,), labelled = self._placed([p])
        lib = library_of(replicates)
        level = self.confidence_level
        formula = bind(quantile_interval, lib, level, self._studentised, deviations_for(fit, level))
        with lib.scope(), np.errstate(all="ignore"):
            xp = lib.xp
            p = to_device(as_array(p)[1], lib)
            fitted = working_fit(fit, lib)
            shape = np.broadcast_shapes(p.shape, batch)
            if not batch or shape[len(shape) - len(batch) :] != batch:
                ends = lib.call(formula, lib.work(replicates), fitted, p)
            else:
                p = xp.reshape(xp.broadcast_to(p, shape), (*shape[: -len(batch)], math.prod(batch)))
                each = replicates.shape[-1] * math.prod(shape[: -len(batch)])
                parts = [
                    lib.call(
                        formula,
                        lib.work(rows_of(replicates, batch, rows)),
                        rows_of(fitted, batch, rows),
                        p[..., rows],
                    )
                    for rows in sample_blocks(math.prod(batch), each)
                ]
                ends = xp.reshape(xp.concat(parts, axis=-1), (2, *shape))
            return ConfidenceInterval(
                *(labelled(lib.output(ends[at, ...], replicates.dtype)) for at in (0, 1))
            )

    def _document(self) -> Document:
        """Return each parameter's estimate, standard error and interval."""
        if getattr(self.standard_error, "shape", ())[-1:] != (len(self.fit.parameters),):
            # A pytree transformation has replaced the arrays.
            return [[line(f"bootstrap of a {self.fit!r}")]]
        if shape_of(self) and not library_of(self.standard_error).is_traced(self.standard_error):
            return super()._document()
        estimates = {"loc": self.fit.loc, "scale": self.fit.scale, **self.fit.shapes}
        rows: list[tuple[str, ...]] = [("", "estimate", "std. error", "low", "high")]
        for index, name in enumerate(self.fit.parameters):
            ends = (show(end[..., index]) for end in self.confidence_interval)
            rows.append(
                (name, show(estimates[name]), show(self.standard_error[..., index], 3), *ends)
            )
        return [[self._heading(), Table(rows)]]

    def _title(self) -> str:
        return (
            f"{self.fit.family} bootstrap, {self.bootstrap_distribution.shape[-1]:,} replicates, "
            f"{100 * self.confidence_level:g}% intervals"
        )

    @property
    def _core(self) -> Fit:
        return self.fit

    def _columns(self) -> dict[str, Array]:
        columns = columns_of(self.fit)
        low, high = self.confidence_interval
        for index, name in enumerate(self.fit.parameters):
            columns[f"{name}_se"] = self.standard_error[..., index]
            columns[f"{name}_low"] = low[..., index]
            columns[f"{name}_high"] = high[..., index]
        return columns
