"""The published tables. ``python -m benchmarks.paper`` works out the whole of them."""

import numpy as np
import pytest

from benchmarks import tables


def test_efficiencies():
    rows = tables.published("efficiency")
    errors = [abs(tables.efficiency(row) - float(row["are"])) for row in rows]
    assert len(rows) == 135
    assert max(errors) <= tables.EFFICIENCY_TOLERANCE


def test_a_part_of_the_rejection_rates():
    rows = tables.published("rejection_rates")[::17]
    errors = np.array(
        [abs(tables.rejection_rate(row, 10_000) - float(row["rate"])) for row in rows]
    )
    assert (errors <= [tables.rate_tolerance(row) for row in rows]).all()
    assert errors.mean() < tables.MEAN_RATE_TOLERANCE


@pytest.mark.parametrize(
    "row", tables.published("goog_fits"), ids=lambda row: row["family"] + row["a"]
)
def test_alphabets_prices(row, data_folder):
    for name, ours in tables.goog_fit(row, data_folder / "goog_2020_2023.csv").items():
        assert ours == pytest.approx(float(row[name]), abs=tables.GOOG_TOLERANCES[name]), name
