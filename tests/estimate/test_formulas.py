"""Formulas mean what they mean in formulaic, from training through saving to prediction."""

import json
import re

import dask.dataframe as dd
import duckdb
import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import qls_xp as qls
from qls_xp._cli.main import main


@pytest.fixture
def frame(rng):
    frame = pd.DataFrame({"size": rng.uniform(1, 9, 600)})
    frame["grade"] = pd.Categorical(rng.choice(list("CBA"), 600), list("CBA"), ordered=True)
    frame["band"] = pd.cut(frame["size"], [0, 3, 6, 9])
    frame["quarter"] = pd.to_datetime(rng.choice(["2020-01-01", "2020-04-01"], 600))
    frame["cost"] = frame["size"] + 2 * frame.grade.cat.codes + rng.logistic(size=600)
    return frame


@pytest.mark.parametrize(
    "terms",
    [
        "size * grade",
        "np.log(size) + I(size ** 2 / 3)",
        "center(size) + band",
        "bs(size, df=4)",
        "poly(size, 2) + C(quarter)",
        "C(grade, contr.poly)",
        "C(grade, contr.treatment('A')) + scale(size)",
    ],
)
def test_a_formula_is_formulaics_before_and_after_saving(terms, frame, tmp_path):
    matrix = formulaic.model_matrix(terms, frame).iloc[:, 1:].astype(float)
    expected = qls.regress(frame.cost, matrix)
    model = qls.regress(f"cost ~ {terms}", data=frame)
    assert_allclose(model.coef, expected.coef, rtol=1e-6)
    model.save(tmp_path / "model.json")
    loaded = qls.load(tmp_path / "model.json")
    assert_allclose(loaded.predict(frame[:2]).loc, expected.predict(matrix[:2]).loc, rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "I([abs(PATH) for abs in [open]] and size)",
        "I((exp := open)(PATH, 'w') and size)",
        "I((lambda: open(PATH, 'w'))() and size)",
        "np.save(PATH, size)",
        "size.to_csv(PATH)",
        "C(grade, contr.treatment.__init__.__globals__)",
    ],
)
def test_a_loaded_formula_runs_no_code(term, frame, tmp_path):
    qls.regress("cost ~ size", data=frame).save(path := tmp_path / "model.json")
    content = json.loads(path.read_text())
    content["terms"][0]["text"] = term.replace("PATH", repr(str(tmp_path / "touched")))
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"formula|term"):
        qls.load(path).predict(frame)
    assert [file.name for file in tmp_path.iterdir()] == ["model.json"]


@pytest.mark.parametrize("name", ["grade", "log", "a.b"])
def test_missing_values_go_after_the_transforms(name, frame):
    frame.loc[[10, 20], "size"] = np.nan
    frame.loc[30, "grade"] = None
    data = frame.rename(columns={"grade": name})
    assert qls.regress(f"cost ~ lag(size) + `{name}`", data=data, nan_policy="omit").n == 596
    assert qls.regress(f"cost ~ center(size) + `{name}`", data=data, nan_policy="omit").n == 597


def test_a_column_keeps_its_kind(frame):
    model = qls.regress("cost ~ np.sqrt(size)", data=frame)
    expected = model.coef[0] + model.coef[1] * np.array([2, 3])
    for rows in (pd.DataFrame({"size": [4, 9]}, dtype=object), pd.Series([4, 9], name="size")):
        assert_allclose(model.predict(rows).loc, expected)


@pytest.mark.parametrize("kind", ["dask", "path", "lazy", "relation", "arrow types"])
def test_data_may_be_streamed(kind, frame, tmp_path):
    table = frame[["cost", "size"]].assign(grade=frame.grade.astype(str)).sort_values("grade")
    table.to_parquet(path := tmp_path / "costs.parquet", row_group_size=200, index=False)
    data = {
        "dask": lambda: dd.from_pandas(table, 3, sort=False),
        "path": lambda: path,
        "lazy": lambda: pl.scan_parquet(path),
        "relation": lambda: duckdb.connect().read_parquet(str(path)),
        "arrow types": lambda: pd.read_parquet(path, dtype_backend="pyarrow"),
    }[kind]()
    formula = "cost ~ size + grade"
    assert_allclose(
        qls.regress(formula, data=data).coef, qls.regress(formula, data=table).coef, 1e-4
    )


def test_errors_are_ours(frame):
    for formula in ("cost ~ size +* (", "cost ~ siez", "cost ~ np.log(grade)"):
        with pytest.raises(ValueError, match=r"^[^\x1b]*$") as caught:
            qls.regress(formula, data=frame)
        assert "formulaic" not in str(caught.value)


def test_the_command_takes_the_same_formulas(frame, tmp_path, capsys):
    frame[["cost", "size"]].to_csv(path := tmp_path / "costs.csv", index=False)
    assert main(["regress", str(path), "cost ~ poly(size, 2)"]) == 0
    assert "poly(size, 2)[2]" in capsys.readouterr().out


def test_omit_fits_a_small_level_that_lies_far_off(rng):
    is_special = np.arange(3000) % 60 == 0
    model = qls.regress(
        80 * is_special + rng.normal(size=3000), 1.0 * is_special, outlier_policy="omit"
    )
    assert model.coef[1] == pytest.approx(80, abs=0.6)


@pytest.mark.filterwarnings("ignore::qls_xp.warnings.LeverageWarning")
def test_a_skewed_covariate_converges(rng):
    for x in rng.pareto(0.9, (6, 1500)):
        model = qls.regress(40 * x + rng.normal(size=x.size), x)
        assert model.converged
        assert model.coef[1] == pytest.approx(40, abs=0.01)


def test_a_shape_has_its_error_and_takes_a_prior(rng):
    years = np.arange(80.0)
    peaks = years / 20 + rng.gumbel(size=80)
    free = qls.regress(peaks, years, "gev")
    held = qls.regress(peaks, years, "gev", prior={"xi": (0.2, 0.01)})
    assert held.shapes["xi"] == pytest.approx(0.2, abs=0.01)
    errors = [float(re.search(r"xi = .*error (.*)", str(model))[1]) for model in (held, free)]
    assert errors[0] < 0.011 < errors[1]
    assert len(qls.plot.diagnostics(free).axes) >= 4


@pytest.mark.parametrize("rows", ["", "1.5,\n" * 30])
def test_the_command_names_a_column_without_values(rows, tmp_path, capsys):
    (path := tmp_path / "costs.csv").write_text("cost,size\n" + rows)
    assert main(["regress", str(path), "cost ~ size"]) == 1
    assert "has no values" in capsys.readouterr().err
