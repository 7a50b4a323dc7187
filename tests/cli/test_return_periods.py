"""Return periods count the time on record."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qls_xp._cli.main import main

DAYS = pd.date_range("1970", "1999-12-31")
LAW = stats.lognorm(0.5, scale=40)
TEN_YEARS = LAW.isf(1 / 3652.5)


@pytest.fixture
def flows(rng):
    return pd.DataFrame({"when": DAYS, "flow": LAW.rvs(DAYS.size, rng)})


@pytest.fixture
def level(tmp_path, capsys):
    def level(frame, *flags):
        frame.to_csv(path := tmp_path / "flows.csv", index=False)
        asked = ["--column", "flow", "--family", "lognormal", "--return-period", "10", "--json"]
        assert main(["fit", str(path), *asked, *flags]) == 0
        return json.loads(capsys.readouterr().out)["return_levels"][0]["estimate"]

    return level


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d", "%d %b %Y", "%d/%m/%Y"])
def test_dates_are_found_by_what_the_cells_hold(form, flows, level):
    frame = pd.DataFrame({"c1": flows.when.dt.strftime(form), "flow": flows.flow})
    assert level(frame) == pytest.approx(level(flows, "--per-period", "365.25"), rel=1e-3)


def test_missing_years_and_empty_cells_are_not_record(flows, level):
    is_lost = flows.when.dt.year.between(1975, 1992)
    assert level(flows[~is_lost]) == pytest.approx(TEN_YEARS, rel=0.05)
    assert level(flows.assign(flow=flows.flow.mask(is_lost))) == pytest.approx(
        level(flows[~is_lost]), 1e-3
    )


def test_peaks_over_a_threshold_go_with_the_recorded_law(flows, level):
    assert level(flows[flows.flow > 45], "--truncated", "45,") == pytest.approx(TEN_YEARS, rel=0.08)


def test_storms_have_their_own_rate(flows, level):
    undated = level(flows[["flow"]], "--storms", "5", "--per-period", "365.25")
    assert undated == pytest.approx(level(flows, "--storms", "5"), rel=1e-3)


def test_a_guessed_rate_is_said_beside_the_figure(tmp_path, capsys):
    np.savetxt(path := tmp_path / "peaks.csv", LAW.rvs(60, 0))
    assert main(["report", str(path), "--family", "gumbel", "--return-period", "10"]) == 0
    assert "--per-period" in capsys.readouterr().out
