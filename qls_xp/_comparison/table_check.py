"""Whether the sample's own figures bear out the best family, beside which a report prints them."""

import numpy as np

from qls_backends import NUMPY, to_device

from .._distribution.distribution import Stage, law_in
from .._distribution.law import LOWER
from .._present.batch import shape_of
from .._splice.result import Splice, stored_parts
from .result import Comparison, best_quantiles, winners_of
from .row import tail_check_of

CHECKED = np.array(
    [0.25, 0.1, 0.05, 0.01, 0.005]
)  # Beyond the points that are checked, on each side.
TOLERANCE = 0.1  # Of a point's distance from the median.
CONFIDENCE = 0.995


@np.errstate(all="ignore")
def checked_against(comparison: Comparison, splice: Splice, step: float) -> Comparison:
    """Mark a tail as off where the best family leaves both the splice's interval and the tolerance.

    ``step`` is that to which the values were rounded, which the family knows nothing of.
    """
    batch = shape_of(splice)
    shares = np.broadcast_to(CHECKED, (2, CHECKED.size)).reshape(2, -1, *[1] * len(batch))
    p = np.stack([shares[0], 1 - shares[1]])
    recorded = law_in(splice, NUMPY, Stage.RECORDED)
    sample = recorded.tail_quantile(NUMPY, p[..., None], LOWER)[..., 0]
    median = recorded.tail_quantile(NUMPY, np.array([0.5]), LOWER)[..., 0]
    low, high = (to_device(end, NUMPY) for end in splice.ppf_interval(p, CONFIDENCE))
    family = best_quantiles(comparison, p, Stage.RECORDED)
    is_whole = to_device(stored_parts(splice).knots.is_whole, NUMPY)[..., 0, 0]
    slack = np.maximum(step, is_whole) * 1.001
    is_off = (family < low - slack) | (family > high + slack)
    is_off &= np.abs(family - sample) > TOLERANCE * np.abs(sample - median)
    hidden = np.exp(-to_device(stored_parts(splice).ladder.asked, NUMPY)[..., -1])
    is_off &= shares > np.moveaxis(hidden, -1, 0)[:, None]

    first_off = is_off.argmax(axis=1)
    ratio = np.take_along_axis(
        np.abs(family - median) / np.abs(sample - median), first_off[:, None], 1
    )[:, 0]
    agreed = np.append(0.5, CHECKED)[first_off]
    is_off, agreed, ratio = (
        np.moveaxis(part, 0, -1) for part in (is_off.any(axis=1), agreed, ratio)
    )
    winners = winners_of(comparison)
    rows = list(comparison.rows)
    for index in np.unique(winners):
        if check := tail_check_of(rows[index]):
            is_new = is_off & (winners == index)[..., None] & (check.holds | (agreed > check.share))
            check = check._replace(
                holds=check.holds & ~is_new,
                share=np.where(is_new, np.maximum(agreed, check.share), check.share),
                ratio=np.where(is_new, ratio, check.ratio),
            )
            rows[index] = rows[index]._replace(_tails=check)
    return comparison._replace(rows=tuple(rows))
