import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qls_xp as qls


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def test(rng):
    return qls.goodness_of_fit(rng.gumbel(5, 2, 5000), "gumbel", n_resamples=199, rng=0)


@pytest.mark.parametrize(
    "name", ["qq", "pp", "density", "residuals", "influence", "null_distribution"]
)
@pytest.mark.parametrize(
    "family", ["pareto", "halfnormal", "gev", qls.families.custom("$\\oops{$", lambda u: u)]
)
@pytest.mark.filterwarnings("ignore:.*allows nothing")
def test_each_plot_draws_on_the_axes_given(ax, name, family, rng):
    test = qls.goodness_of_fit(rng.lognormal(size=300), family, n_resamples=99, rng=0)
    assert getattr(qls.plot, name)(test, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data()


def test_qq_shows_the_quantiles_in_a_band(ax, test):
    qls.plot.qq(test, ax=ax)
    assert_allclose(ax.lines[-1].get_xydata().T, [test.fit.ppf(test.levels), test.quantiles])
    assert (
        ax.collections[0].get_paths()[0].contains_points(ax.lines[-1].get_xydata()[1:-1]).mean()
        > 0.9
    )


def test_the_histogram_has_the_area_between_the_levels(ax, test):
    heights, edges, _ = qls.plot.density(test.fit, ax=ax).patches[0].get_data()
    assert_allclose(heights @ np.diff(edges), 0.9)


def test_efficiency_against_k(ax):
    curve = qls.plot.efficiency("cauchy", k=[5, 25], ax=ax).lines[0]
    assert curve.get_ydata()[1] == qls.efficiency("cauchy")


def test_a_fit_of_a_billion_needs_no_data(ax):
    fit = qls.fit_quantiles([1, 2, 3.0001], levels=[0.2, 0.5, 0.8], n=10**9)
    assert_allclose(
        qls.plot.residuals(fit, ax=ax).lines[-1].get_ydata(), fit.standardized_residuals
    )


def test_a_batch_is_refused(ax, rng):
    with pytest.raises(ValueError, match="batch"):
        qls.plot.qq(qls.fit(rng.random((99, 2))), ax=ax)


@pytest.mark.parametrize("family", ["normal", "cauchy", "lognormal"])
def test_outliers_do_not_set_the_axes(family, rng):
    from matplotlib.figure import Figure

    x = rng.lognormal(size=3000) if family == "lognormal" else rng.standard_normal(3000)
    x[:90] = 1e9
    for result in (
        qls.goodness_of_fit(rng.permutation(x), family, rng=0),
        qls.compare(rng.permutation(x), [family, "logistic"], rng=0),
    ):
        density, qq, *_ = qls.plot.diagnostics(result, title="$\\bad{", figure=Figure()).axes
        assert max(density.get_xlim()[1], qq.get_ylim()[1]) < 1000
        assert (qq.get_xscale() == "log") == (family == "lognormal")
        assert "off the page" in qq.texts[0].get_text()


@pytest.mark.parametrize("kind", ["report", "comparison", "splice"])
def test_the_tail_plots_reach_the_maximum_and_no_labels_overlap(kind, rng):
    from matplotlib.figure import Figure

    x = rng.lognormal(12, 1.5, 5000)
    result = {
        "report": lambda: qls.report(x, ["lognormal"]),
        "comparison": lambda: qls.compare(x, ["lognormal"], n_resamples=9),
        "splice": lambda: qls.splice(x),
    }[kind]()
    figure = Figure((8, 3), layout="constrained")
    panels = figure.subplots(1, 3)
    for draw, ax in zip(
        (qls.plot.tail, qls.plot.return_levels, qls.plot.tail_shape), panels, strict=True
    ):
        draw(result, ax=ax)
    assert panels[0].lines[-1].get_xdata().max() == panels[1].lines[-1].get_ydata().max() == x.max()
    figure.draw_without_rendering()
    for ax in panels:
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert len(boxes) > 1
        assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_the_diagram_of_shapes_and_a_notebooks_table(rng):
    x = rng.gamma(4, size=20_000)
    ax = qls.plot.shapes(x)
    assert (
        ax.patches[0]
        .get_path()
        .contains_point((1.01, float(qls.describe(qls.fit(x, "gamma")).kurtosis)))
    )
    frame = {"y": x, "g": np.where(x > 3, "<b>", "a")}
    for result in (
        qls.fit(x, by=frame["g"]),
        qls.regress("y ~ C(g, contr.treatment('a'))", data=frame),
    ):
        assert "&lt;b&gt;" in result._repr_html_()
        assert "<b>" not in result._repr_html_()
    assert [
        own._repr_html_().count("<table>") for own in (qls.fit(x), qls.report(x, ["gamma"]))
    ] == [1, 2]
