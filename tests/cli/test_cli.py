"""The commands, and their errors."""

import contextlib
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import qls_xp as qls
from qls_xp._cli.main import main


@pytest.fixture
def frame(rng):
    opened = rng.normal(100, 5, 600).round(4)
    return pd.DataFrame(
        {"Site": ["b", "a", "c"] * 200, "Open": opened, "Close": opened + rng.laplace(size=600)}
    )


@pytest.fixture
def path(frame, tmp_path):
    frame.to_csv(tmp_path / "prices.csv", index=False)
    return tmp_path / "prices.csv"


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        assert main([*map(str, arguments)]) == status
        return capsys.readouterr()

    return run


def test_fit_is_the_librarys(run, path, frame):
    found = json.loads(
        run("fit", path, "--column", "close", "--family", "gev", "-a", 0.1, "-k", 9, "--json").out
    )
    fit = qls.fit(frame.Close, "gev", levels=qls.levels(0.1, k=9))
    assert (found["family"], found["n"], found["loc"], found["scale"]) == (
        "gev",
        600,
        fit.loc,
        fit.scale,
    )
    assert found["shapes"] == fit.shapes
    assert (
        str(qls.fit(frame.Open, levels=[0.2, 0.8]))
        in run("fit", path, "--column", 2, "--levels", "0.2,0.8").out
    )


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "npy"])
def test_minus_and_by(run, frame, suffix, tmp_path):
    path = tmp_path / f"x.{suffix}"
    if suffix == "npy":
        np.save(path, frame.to_records(index=False, column_dtypes={"Site": "U1"}))
    else:
        getattr(frame, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(path, index=False)
    groups = json.loads(run("fit", path, "--minus", "Open", "--by", "site", "--json").out)
    expected = {site: qls.fit(rows.Close - rows.Open).scale for site, rows in frame.groupby("Site")}
    assert {group["group"]: group["scale"] for group in groups} == pytest.approx(
        expected, rel=1e-12
    )
    assert (
        json.loads(run("fit", path, "--column", "Open", "--json").out)["loc"]
        == qls.fit(frame.Open).loc
    )


def test_compare_is_repeatable_and_plots(run, path, frame, tmp_path):
    arguments = "compare", path, "--column", "Close", "--minus", "Open", "--seed", 3
    assert (
        str(qls.compare(frame.Close - frame.Open, rng=3))
        in run(*arguments, "--plot", tmp_path / "o.png").out
    )
    assert (tmp_path / "o.png").read_bytes().startswith(b"\x89PNG")
    found = json.loads(run(*arguments, "--family", "normal,laplace", "--json").out)
    assert [row["family"] for row in found["ranking"]] == ["laplace", "normal"]


def test_another_back_end(run, path, frame, jax):
    found = json.loads(run("fit", path, "--column", "Open", "--backend", "jax", "--json").out)
    assert found["scale"] == pytest.approx(qls.fit(frame.Open).scale, rel=1e-12)


def test_a_failed_fit_is_valid_json(run, tmp_path):
    (tmp_path / "x.txt").write_text("1\n" * 50 + "NA\n")
    out, err = run("fit", tmp_path / "x.txt", "--json")
    found = json.loads(out, parse_constant=pytest.fail)
    assert (found["loc"], found["n"], found["dropped"]) == (None, 50, 1)
    assert err.startswith("qls-xp: warning: all selected quantiles are equal")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "pick one with --column: 'Open', 'Close'"),
        (["--column", "Clsoe"], "did you mean 'Close'"),
        (["--column", "Site"], "line 2: 'b' in column 'Site' is not a number"),
        (["--column", "Open", "--family", "nrmal"], "did you mean 'normal'"),
        (["--column", "Open", "-a", "2"], "between 0 and 1"),
        (["--column", "Open", "--encoding", "klingon"], "unknown encoding"),
        (["--column", "Open", "--plot", "absent/o.png"], "No such file"),
    ],
)
def test_an_error_is_one_line(run, path, arguments, message):
    err = run("fit", path, *arguments, status=1).err
    assert message in err
    assert err.count("\n") == 1


def test_text_from_the_file_stays_text(run, tmp_path, rng):
    name = "$\\frac{$ [bold]\x1b[31m"
    pd.DataFrame({name: rng.random(50), "g": "\x1b]0;x\x07"}).to_csv(
        tmp_path / "x.csv", index=False
    )
    out = run("fit", tmp_path / "x.csv", "--by", "g", "--plot", tmp_path / "o.png", "--seed", 0).out
    assert "$\\frac{$ [bold]\\x1b[31m" in out
    assert "\x1b" not in out
    assert (tmp_path / "o-1.png").exists()


def test_standard_input(run, path, monkeypatch):
    expected = run("fit", path, "--column", "Open").out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    assert run("fit", "-", "--column", "Open").out == expected


def test_demo(run):
    rows = {
        line[:7]: line.split() for line in run("demo", "-n", "1e6", "--seed", 0).out.splitlines()
    }
    assert float(rows["qls.fit"][2]) == pytest.approx(2, abs=0.1)
    assert float(rows["mean, s"][4]) > 100


def test_too_many_columns_are_refused_with_a_cure(run, rng, tmp_path, monkeypatch):
    monkeypatch.setattr("qls_backends.io.text.parsed.MOST_COLUMNS", 5)
    x = rng.normal(size=(40, 6))
    np.savetxt(tmp_path / "x.csv", x, delimiter=",")
    assert "as a .npy file" in run("fit", tmp_path / "x.csv", "--all-columns", status=1).err
    np.save(tmp_path / "x.npy", x)
    rows = json.loads(run("fit", tmp_path / "x.npy", "--all-columns", "--json").out)
    assert [row["loc"] for row in rows] == pytest.approx(qls.fit(x).loc)


def test_doctor():
    done = subprocess.run(
        [sys.executable, "-m", "qls_xp", "doctor"], capture_output=True, text=True
    )
    rows = {line.split()[0]: line for line in done.stdout.splitlines() if line}
    assert done.returncode == 0, done.stdout
    assert all(rows[name].split()[3] == "ok" for name in ("numpy", "jax", "dask"))
    assert len([float(time) for time in rows["numpy"].split()[4:]]) == 3
    assert {"kernel:", "threads:", "cupy", "torch"} <= set(rows)


@pytest.mark.parametrize("squeeze", [1, 0.2])
def test_a_report_doubts_a_tail_that_the_sample_contradicts(run, rng, tmp_path, squeeze):
    x = rng.standard_normal(5000)
    np.savetxt(tmp_path / "x.txt", np.where(x > 2, 2 + squeeze * (x - 2), x))
    out = run("report", tmp_path / "x.txt", "--family", "normal").out
    assert ("upper tail is too heavy" in " ".join(out.split())) == (squeeze < 1)


def test_no_command_prints_the_help(run):
    assert "qls-xp report FILE" in run().out


@pytest.mark.parametrize("suffix", ["png", "svg", "pdf"])
def test_report(run, rng, tmp_path, suffix):
    rain = (rng.weibull(1.5, 3000) * 9 * (rng.random(3000) > 0.4)).round(1)
    pd.DataFrame({"雨 $": [*rain, None]}).to_csv(tmp_path / "x.csv", index=False, na_rep="NA")
    out = run(
        "report",
        tmp_path / "x.csv",
        "--family",
        "weibull,lognormal",
        "--plot",
        tmp_path / f"o.{suffix}",
    ).out
    out = " ".join(out.split())
    for words in (
        "3,000 values, 1 missing",
        "--point-mass 0",
        "--rounded 0.1",
        "best family is weibull",
        "shape k = 1.",
        "extrapolated",
    ):
        assert words in out
    assert (tmp_path / f"o.{suffix}").stat().st_size > 10_000


def test_the_options_of_the_library(run, path, frame):
    def found(*flags):
        return json.loads(run("fit", path, "--column", "Close", "--json", *flags).out)

    sample = qls.Sample(frame.Close, weights=frame.Open, censored=(None, 105))
    fit = qls.fit(sample, "t", shapes={"df": 4}, outlier_policy="omit")
    record = found(
        "--weights",
        "Open",
        "--censored",
        ",105",
        "--family",
        "t",
        "--shape",
        "df=4",
        "--outliers",
        "omit",
        "--quantiles",
        "0.9",
    )
    assert record["quantiles"][0]["high"] == pytest.approx(fit.ppf_interval(0.9).high)
    assert found("--returns")["scale"] == pytest.approx(qls.fit(np.diff(np.log(frame.Close))).scale)
    assert found("--family", "auto")["family"] == qls.compare(frame.Close, "auto").best.family
    assert found("--loc", "-1e2", "--family", "exponential")["loc"] == -100


def test_a_row_for_each_group_and_column(run, frame, tmp_path):
    frame.assign(Site=["=1+1", "a", ""] * 200).to_csv(tmp_path / "x.csv", index=False)
    out = run(
        "fit", tmp_path / "x.csv", "--by", "Site", "--all-columns", "--csv", tmp_path / "o.csv"
    ).out
    assert len(out.splitlines()) == 3 + 6
    table = pd.read_csv(tmp_path / "o.csv")
    assert table.group.tolist()[:3] == ["'=1+1", "'=1+1", "a"]
    assert table["loc"][3] == pytest.approx(qls.fit(frame.Close[1::3]).loc)


def test_warnings_name_flags(run, rng, tmp_path):
    np.savetxt(tmp_path / "x.txt", np.minimum(rng.lognormal(size=2000), 2))
    err = run("fit", tmp_path / "x.txt", "--family", "lognormal").err
    assert "--censored ,2" in err
    assert "qls." not in err


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y"])
@pytest.mark.parametrize("step", [1, -1])
def test_returns_run_forward_in_time(form, step, rng):
    from qls_xp._cli.series import log_returns

    days = np.array([day.strftime(form) for day in np.arange(3, 60).astype("M8[D]").tolist()])
    changes = rng.normal(size=days.size)
    with pytest.warns(qls.QLSWarning, match="newest") if step < 0 else contextlib.nullcontext():
        found, _ = log_returns(
            np.exp(changes.cumsum())[::step], np.zeros(days.size, int), days[::step]
        )
    assert np.allclose(found, changes[1:])


def test_the_example(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "qls-example.png").write_text("mine")
    assert "made-up claims" in run("report", "--example").out
    assert (tmp_path / "qls-example.png").read_text() == "mine"
    assert (tmp_path / "qls-example1.png").stat().st_size > 50_000


def test_the_command_prints_the_librarys_report(run, rng, tmp_path):
    x = rng.lognormal(size=2000)
    np.save(tmp_path / "x.npy", x)
    assert repr(qls.report(x)) in run("report", tmp_path / "x.npy").out


def test_returns_lead_with_losses(run, rng, tmp_path):
    changes = 0.01 * rng.standard_t(4, 20_000)
    np.save(tmp_path / "x.npy", np.exp(changes.cumsum()))
    assert run("report", tmp_path / "x.npy", "--returns").out.split("\n")[2].startswith("loss")
    found = json.loads(run("report", tmp_path / "x.npy", "--returns", "--json").out)
    risk = found["value_at_risk"][1]
    shortfall = found["expected_shortfall"][1]
    edge = np.quantile(changes, 0.01)
    assert risk["low"] < -edge < risk["high"] < 1.3 * risk["low"]
    assert shortfall["estimate"] == pytest.approx(-changes[changes < edge].mean(), rel=0.05)


def test_return_levels_count_values_or_storms(run, rng, tmp_path):
    storms = rng.exponential(size=1461)  # One in every two days, for eight years.
    hours = storms.repeat(48) * np.tile(1 - np.abs(np.arange(48) - 24) / 100, 1461)
    frame = pd.DataFrame(
        {"time": pd.date_range("2000", periods=hours.size, freq="h"), "height": hours}
    )
    frame.to_csv(tmp_path / "x.csv", index=False)
    words = "report", tmp_path / "x.csv", "--family", "exponential", "--return-period", "0.25"
    text = " ".join(run(*words).out.split())
    assert "With 8,766 values a year" in text
    assert "pass --storms" in text
    (level,) = json.loads(run(*words, "--storms", "40", "--json").out)["return_levels"]
    assert level["estimate"] == pytest.approx(np.sort(storms)[-32], rel=0.03)
