import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pdcomp
from pdcomp import CompositionError

plt = pytest.importorskip("matplotlib.pyplot")
pytest.importorskip("mpltern")
plt.switch_backend("Agg")

TRIANGLES = ["ternary", "contours", "frechet_path"]
KINDS = ["patterns", "series", *TRIANGLES, "tuning", "evaluation", "imputation"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def full():
    values = np.random.default_rng(0).dirichlet([6, 1.5, 5, 4], 40)
    return pd.DataFrame(values, columns=list("abcd"))


@pytest.fixture
def gappy(full):
    df = full.copy()
    df.loc[:2, ["a", "b"]] = np.nan
    df.loc[3, "b"] = np.nan
    return df


def draw(kind, df, **options):
    if kind == "tuning":
        return df.comp.tune(k=[2, 3], alpha=[0.5, 1], repeats=2).plot(**options)
    if kind == "evaluation":
        return df.comp.evaluate("jsd", k=[2, 3], alpha=1, repeats=3).plot(**options)
    if kind == "imputation":
        return df.comp.explain(k=2, alpha=1).plot(**options)
    return getattr(df.comp.plot, kind)(**options)


def words(texts):
    return [text.get_text() for text in texts]


def legend(ax):
    return words(ax.get_legend().get_texts())


def caption(ax):
    return "".join(t.get_text() for t in ax.texts if t.get_gid() == "pdcomp-caption")


def tagged(ax, gid):
    return [child for child in ax.get_children() if child.get_gid() == gid]


def shares(ax, points):
    return closed(ax.transProjection.inverted().transform(np.asarray(points)))


def closed(values):
    values = np.asarray(values, dtype=float)
    return values / values.sum(axis=1, keepdims=True)


def grid(ax):
    return np.asarray(ax.collections[0].get_array())


@pytest.mark.parametrize("kind", KINDS)
def test_a_plot_renders_and_changes_neither_style_nor_table(kind, gappy):
    style, table = dict(plt.rcParams), gappy.copy()
    draw(kind, gappy).figure.canvas.draw()
    assert dict(plt.rcParams) == style
    pd.testing.assert_frame_equal(gappy, table)


@pytest.mark.parametrize("kind", KINDS)
def test_a_plot_takes_the_place_of_the_given_axes(kind, gappy):
    figure, (left, right) = plt.subplots(1, 2)
    ax = draw(kind, gappy, ax=right)
    assert (ax is right) == (kind not in TRIANGLES)
    assert ax.figure is figure
    assert ax.get_position().x0 > left.get_position().x1
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize("kind", ["patterns", "series", *TRIANGLES, "imputation"])
@pytest.mark.parametrize(
    "labels",
    [
        [r"$\nope$", "_b", "$ & $", "d" * 200],
        [0, 1, 2.5, pd.Timestamp("2020")],
        pd.MultiIndex.from_product([["x", "y"], [1, 2]]),
    ],
)
def test_any_label_renders(kind, labels, gappy):
    df = gappy.set_axis(labels, axis=1).set_axis([7] * len(gappy))
    draw(kind, df).figure.canvas.draw()


def test_importing_pdcomp_imports_no_matplotlib():
    code = "import sys, pdcomp; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("module", ["matplotlib.pyplot", "mpltern"])
def test_a_missing_extra_gives_the_install_command(module, full, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        full.comp.plot.ternary()


def test_axes_of_the_wrong_kind_are_refused(full):
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        full.comp.plot.ternary(ax=plt.subplots(1, 2)[1])
    with pytest.raises(TypeError, match="ordinary Axes"):
        full.comp.plot.patterns(ax=full.comp.plot.ternary())


def test_a_triangle_replaces_only_an_empty_axes_and_only_once(full):
    _, (used, empty) = plt.subplots(1, 2)
    used.plot([1, 2])
    full.comp.plot.ternary(ax=empty)
    for ax in (used, empty):
        with pytest.raises(ValueError, match="pass the Axes that it returned"):
            full.comp.plot.ternary(ax=ax)


def test_patterns_are_drawn_commonest_first_with_their_counts(gappy):
    ax = gappy.comp.plot.patterns()
    assert_allclose(grid(ax), [[0, 0, 0, 0], [100, 100, 0, 0], [0, 100, 0, 0]])
    top, right = ax.child_axes
    assert words(top.get_xticklabels()) == ["3", "4", "0", "0"]
    assert words(right.get_yticklabels()) == ["36", "3", "1"]
    assert ax.get_title() == "Gaps in 4 of 40 rows"


def test_rare_patterns_share_a_line():
    missing = (np.arange(30)[:, None] >> np.arange(5)) % 2 == 1
    ax = pd.DataFrame(np.where(missing, np.nan, 0.2)).comp.plot.patterns()
    assert words(ax.get_yticklabels())[-1] == "11 other patterns"
    assert_allclose(np.array([1] * 19 + [11]) @ grid(ax) / 100, missing.sum(axis=0))


def test_patterns_by_group_are_shares_and_keep_unlabelled_rows(gappy):
    ax = gappy.assign(g=["x"] * 10 + [None] * 30).comp.plot.patterns(by="g")
    assert words(ax.get_yticklabels()) == ["x", "(no label)"]
    assert_allclose(grid(ax), [[30, 40, 0, 0], [0, 0, 0, 0]])


def test_a_very_wide_table_shows_the_parts_with_gaps():
    df = pd.DataFrame(np.ones((3, 70)))
    df.loc[0, 69] = np.nan
    ax = df.comp.plot.patterns()
    assert words(ax.get_xticklabels())[-1] == "69"
    assert caption(ax) == "The 60 most often missing of 70 parts."


def test_an_empty_table_has_no_patterns(full):
    with pytest.raises(CompositionError, match="no rows"):
        full.iloc[:0].comp.plot.patterns()


def test_ternary_draws_the_three_largest_parts_and_says_so(full):
    ax = full.comp.plot.ternary()
    assert [ax.get_tlabel(), ax.get_llabel(), ax.get_rlabel()] == [
        f"{part} (%)" for part in "acd"
    ]
    assert_allclose(shares(ax, ax.collections[0].get_offsets()), closed(full[[*"acd"]]))
    assert "3 largest of 4" in caption(ax)


def test_named_parts_take_the_corners_in_order(full):
    ax = full.comp.plot.ternary(parts=["d", "b", "a"])
    assert_allclose(shares(ax, ax.collections[0].get_offsets()), closed(full[[*"dba"]]))
    assert not caption(ax)


@pytest.mark.parametrize("kind", TRIANGLES)
def test_rows_without_a_place_are_counted(kind, gappy):
    gappy.loc[9] = [0, 1, 0, 0]
    notes = caption(draw(kind, gappy))
    assert "3 of 40 rows not drawn: one of these parts is missing" in notes
    assert "1 of 40 rows not drawn: all three parts are zero" in notes


def test_a_triangle_needs_three_parts(full):
    with pytest.raises(CompositionError, match="needs 3 parts"):
        full.comp.plot.ternary(parts=["a", "b"])


def test_only_rows_imputed_in_a_drawn_part_are_marked(gappy):
    result = gappy.comp.explain(k=2, alpha=1)
    for mask in (result.mask, gappy.isna()[::-1], gappy["a"].isna()):
        ax = result.data.comp.plot.ternary(imputed=mask)
        (marked,) = tagged(ax, "imputed")
        expected = closed(result.data.loc[:2, [*"acd"]])
        assert_allclose(shares(ax, marked.get_offsets()), expected)
        assert legend(ax) == ["observed", "imputed (3 rows)"]


def test_a_bad_mask_is_refused(full):
    for mask, error, message in [
        (True, TypeError, "boolean DataFrame"),
        (full, TypeError, "True and False"),
        (full[["a"]].isna(), CompositionError, "lacks the parts 'c', 'd'"),
        (full.isna()[1:], CompositionError, "lacks the rows 0"),
    ]:
        with pytest.raises(error, match=message):
            full.comp.plot.ternary(imputed=mask)
    assert not plt.get_fignums()


def test_every_group_is_in_the_legend(full):
    ax = full.assign(g=["_x", "$^$", None, "y"] * 10).comp.plot.ternary(by="g")
    ax.figure.canvas.draw()
    assert legend(ax) == [r"\$^\$", "_x", "y", "(no label)"]


@pytest.mark.parametrize("kind", ["ternary", "frechet_path"])
def test_many_groups_share_a_colour_and_lose_no_row(kind, full):
    ax = draw(kind, full, by=np.arange(40) % 20)
    assert "14 other groups" in legend(ax)
    assert sum(len(points.get_offsets()) for points in ax.collections) == 40


def test_the_view_zooms_in_and_widens_for_a_second_plot(full):
    ax = (full + 5).comp.plot.ternary()
    assert 25 < ax.get_tlim()[0] < 100 * closed((full + 5)[[*"acd"]])[:, 0].min()
    assert full.comp.plot.ternary(ax=ax) is ax
    assert ax.get_tlim()[0] < 100 * closed(full[[*"acd"]])[:, 0].min()
    assert caption(ax).count("largest") == 1


@pytest.mark.parametrize("metric", ["jsd", "aitchison"])
@pytest.mark.parametrize("other", [None, [2, 3, 5], {"d": 5, "c": 3, "b": 9, "a": 2}])
def test_contours_lie_at_their_distance(metric, other, full):
    ax = full.comp.plot.contours(other, metric=metric)
    lines = ax.collections[0]
    origin = [1, 1, 1] if other is None else [2, 3, 5]
    for level, path in zip(lines.levels[:4], lines.get_paths(), strict=False):
        points = pd.DataFrame(shares(ax, path.vertices[path.codes == path.LINETO]))
        distances = getattr(points.comp, metric)(origin, parts=[0, 1, 2])
        assert_allclose(distances, level, rtol=0.03)


def test_contours_refuse_an_origin_without_a_distance(full):
    full.comp.plot.contours([0, 0, 1]).figure.canvas.draw()
    with pytest.raises(CompositionError, match="other is zero in 'a'"):
        full.comp.plot.contours([0, 1, 1], metric="aitchison")
    with pytest.raises(CompositionError, match="no place"):
        full.comp.plot.contours([np.nan, 1, 1])
    with pytest.raises(TypeError, match="one composition"):
        full.comp.plot.contours(full)
    with pytest.raises(ValueError, match="metric must be"):
        full.comp.plot.contours(metric="euclidean")


def test_the_path_runs_through_the_frechet_means(full):
    ax = full.comp.plot.frechet_path()
    path = shares(ax, tagged(ax, "path")[0].get_xydata())
    assert_allclose(path[::20], full.comp.frechet_mean([-1, 0, 1], parts=[*"acd"]))
    assert legend(ax)[-3:] == ["alpha = -1", "alpha = 0", "alpha = 1"]
    assert "out of view" in caption(ax)


def test_with_zeros_the_path_keeps_to_positive_alphas(full):
    full.loc[0, "a"] = 0
    ax = full.comp.plot.frechet_path()
    assert legend(ax)[-2:] == ["alpha = 0.1", "alpha = 1"]
    assert "zeros" in caption(ax)
    with pytest.raises(CompositionError, match="needs positive parts"):
        full.comp.plot.frechet_path([-1, 1])


def test_the_path_needs_a_complete_row(gappy):
    with pytest.raises(CompositionError, match="there is none"):
        gappy[:3].comp.plot.frechet_path(parts=["a", "b", "c"])


def test_tuning_marks_the_lowest_score(gappy):
    tuning = gappy.comp.tune(k=[5, 2, 3], alpha=[1, 0], repeats=3)
    ax = tuning.plot()
    scores = ax.images[0].get_array()
    assert_allclose(scores, tuning.scores.loc[[0, 1], [2, 3, 5]])
    column, row = tagged(ax, "best")[0].get_xydata()[0].astype(int)
    assert scores[row, column] == scores.min()
    assert words(ax.get_xticklabels()) == ["2", "3", "5"]


@pytest.mark.parametrize(
    ("options", "along"),
    [
        ({"alpha": 1}, "k"),
        ({"k": 3}, "alpha"),
        ({"method": "aitchison"}, "k"),
        ({"k": 3, "alpha": 1}, "k"),
    ],
)
def test_tuning_of_one_parameter_is_a_curve(options, along, gappy):
    tuning = gappy.comp.tune(repeats=2, **options)
    ax = tuning.plot()
    assert ax.get_xlabel() == along
    assert_allclose(ax.lines[0].get_ydata(), tuning.scores.to_numpy().ravel())
    best = [getattr(tuning, along), tuning.scores.to_numpy().min()]
    assert_allclose(tagged(ax, "best")[0].get_xydata(), [best])
    assert "nan" not in ax.get_title()


def test_evaluation_draws_curves_and_levels(full):
    result = full.comp.evaluate(["jsd", "lm"], k=[2, 4], alpha=1, repeats=3)
    lines = {line.get_label(): line for line in result.plot().lines}
    assert_allclose(lines["jsd"].get_xdata(), [2, 4])
    assert_allclose(lines["jsd"].get_ydata(), result.by_k.loc["jsd", "error"])
    assert_allclose(lines["lm"].get_ydata(), result.summary.loc["lm", "error"])


def test_evaluation_keeps_the_curves_readable_and_names_what_it_omits(full):
    result = full.comp.evaluate(["jsd", "lm"], k=[2, 4], alpha=1, repeats=3)
    summary = result.summary.copy()
    summary.loc["mean", "error"] = 900
    summary.loc["lm", ["error", "unfilled"]] = [20, 2]
    ax = replace(result, summary=summary).plot()
    ax.figure.canvas.draw()
    assert "column means:\n900, off the scale" in legend(ax)
    assert ax.get_yscale() == "log"
    assert 20 < ax.get_ylim()[1] < 900
    assert "lm: 2 rows left unfilled" in caption(ax)


def test_evaluation_without_curves_draws_bars(full):
    result = full.comp.evaluate("jsd", k=3, alpha=1, repeats=3)
    ax = result.plot()
    assert_allclose([bar.get_width() for bar in ax.patches], result.summary["error"])
    assert set(words(ax.get_yticklabels())) == {"jsd", "column means"}


def test_imputation_draws_each_filled_part_on_its_own_scale(gappy):
    gappy.loc[10] = np.nan
    with pytest.warns(pdcomp.ImputationWarning):
        result = gappy.comp.explain(k=2, alpha=1)
    ax, a = result.plot(), result.data["a"]
    places = ((a - a.min()) / (a.max() - a.min()))[:3].sort_values()
    assert_allclose(tagged(ax, "imputed")[0].get_offsets()[:, 0], places)
    assert [len(strip.get_offsets()) for strip in tagged(ax, "observed")] == [36, 35]
    assert "2 parts with no fills" in caption(ax)
    assert "4 cells left unfilled" in caption(ax)


def test_imputation_with_nothing_filled_shows_the_observed_values():
    df = pd.DataFrame({"trace": [1e-6, 1e-2], "zero": [0, 0.5], "flat": [0.4, 0.4]})
    ax = df.comp.explain(k=1, alpha=1).plot()
    assert ax.get_title() == "0 cells imputed"
    assert words(ax.get_yticklabels()) == ["trace (log)", "zero", "flat"]


def test_imputation_gives_each_strip_ticks_at_its_values():
    df = pd.DataFrame({"major": [58.0, 82.0], "trace": [1e-6, 1e-1]})
    ax = df.comp.explain(k=1, alpha=1).plot()
    ticks = {t.get_text(): t.get_position()[0] for t in tagged(ax, "tick")}
    assert_allclose([ticks["70"], ticks["80"], ticks["0.001"]], [0.5, 22 / 24, 0.6])
