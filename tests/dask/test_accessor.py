"""``ddf.comp`` gives what ``df.comp`` gives, warnings included, and does so lazily."""

import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pytest

dd = pytest.importorskip("dask.dataframe")

import dask  # noqa: E402
from dask.callbacks import Callback  # noqa: E402
from dask.dataframe.dispatch import make_meta  # noqa: E402

from pdcomp import CompositionError, ImputationWarning  # noqa: E402
from pdcomp.core.methods.jsd.method import JsdKnn  # noqa: E402
from pdcomp.core.stages import estimate  # noqa: E402
from pdcomp.dask import DaskComp, graph, sampling  # noqa: E402
from pdcomp.dask.answers import Answers  # noqa: E402
from pdcomp.dask.nearest import Search  # noqa: E402

PARTS = list("abcde")
FIXED = {"jsd": {"alpha": 0.5}, "local": {}}


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        yield


@pytest.fixture
def small_workers():
    """About 100 rows fit: small groups are shuffled, and other rows search all."""
    with dask.config.set({"pdcomp.memory": "9kB"}):
        yield


@pytest.fixture(params=["in one worker", "beyond it"])
def any_workers(request):
    if request.param == "beyond it":
        request.getfixturevalue("small_workers")


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(sampling, "LEAST_ROWS", 30)


beyond_a_worker = pytest.mark.usefixtures("small_workers", "small_sample")
on_every_route = pytest.mark.usefixtures("any_workers", "small_sample")


def closed(count=400, seed=0):
    values = np.random.default_rng(seed).dirichlet([4, 3, 2, 2, 1], count)
    return pd.DataFrame(100 * values, columns=PARTS)


def counted(count=400):
    """Small counts: many zeros, ties and copies."""
    values = np.random.default_rng(1).multinomial(6, [0.5, 0.3, 0.1, 0.06, 0.04], count)
    return pd.DataFrame(values, columns=PARTS, dtype=float)


def noisy(count=400):
    frame = closed(count).mul(np.random.default_rng(2).normal(1, 0.005, count), axis=0)
    frame.iloc[[3, 150, -1]] *= 1.5
    return frame


def unscaled(count=400):
    return closed(count).mul(np.random.default_rng(3).lognormal(size=count), axis=0)


def damaged(frame, rows=0.3):
    """Gaps of any number, from one part to all."""
    rng = np.random.default_rng(4)
    hit = rng.random((len(frame), 1)) < rows
    return frame.mask(hit & (rng.random(frame.shape) < 0.5))


def grouped(frame):
    """A large group, small ones, missing labels and a group without donors."""
    rng = np.random.default_rng(5)
    labels = pd.Series(rng.choice(list("LLLLLLLLpqrstuvw"), len(frame)), frame.index)
    labels.iloc[::41] = None
    labels.iloc[np.flatnonzero(frame.isna().any(axis=1))[::25]] = "lonely"
    return frame.assign(zone=labels)


def split(frame, cuts=3):
    """Even partitions, or ones that end at the given rows; they may be empty."""
    if isinstance(cuts, int):
        cuts = np.linspace(0, len(frame), cuts + 1).astype(int)[1:-1]
    bounds = zip([0, *cuts], [*cuts, len(frame)], strict=True)
    pieces = [dask.delayed(frame.iloc[start:stop]) for start, stop in bounds]
    return dd.from_delayed(pieces, meta=frame.iloc[:0])


def outcome(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [(note.category, str(note.message)) for note in caught]


def same(frame, method, /, *args, cuts=3, **options):
    """Hold Dask to pandas' result and warning, and return the warning."""
    expected, told = outcome(lambda: getattr(frame.comp, method)(*args, **options))
    lazy = getattr(split(frame, cuts).comp, method)(*args, **options)
    result, heard = outcome(lazy.compute)
    if expected.ndim == 1:
        pd.testing.assert_series_equal(result, expected, rtol=1e-9, atol=1e-12)
    else:
        pd.testing.assert_frame_equal(result, expected, rtol=1e-9, atol=1e-12)
        pd.testing.assert_series_equal(lazy.dtypes, result.dtypes)
    assert make_meta(lazy).index.names == result.index.names
    assert heard == told
    return told[0][1] if told else ""


@beyond_a_worker
@pytest.mark.parametrize(
    ("table", "total", "alpha", "by"),
    [
        (closed, 100, 0, None),
        (closed, 90, -1, "zone"),
        (closed, None, 1e-6, "zone"),
        (noisy, "auto", 0.5, "zone"),
        (unscaled, "auto", 1, None),
        (counted, "auto", 0.5, None),
        (counted, None, 1, "zone"),
    ],
)
def test_jsd_is_exact_beyond_a_worker(table, total, alpha, by):
    same(grouped(damaged(table())), "impute", 3, alpha, by=by, total=total)


@pytest.mark.parametrize(
    "options",
    [
        {"k": [2, 5], "alpha": [0.5, 1], "repeats": 2, "by": "zone"},
        {"method": "local", "donors": "all", "n_jobs": 2, "progress": True},
        {"method": "auto", "repeats": 1},
        {"method": "lts_noise"},
        {"k": 3, "alpha": 1, "donors": "all", "by": "zone"},
        {"k": 3, "alpha": 1, "limits": {"e": 5}, "by": "zone"},
        {"k": 3, "alpha": 1, "limits": 50},
    ],
    ids=str,
)
def test_methods_and_options_equal_pandas(options):
    frame = grouped(damaged(noisy(160)))
    frame = pd.concat([frame, frame[:20]])  # copies donate to each other
    same(frame, "impute", **options)


def series(count=120):
    """Two sites by the hour, in no order, with a run of six gaps and one of two."""
    frame = closed(count).assign(site=np.arange(count) % 2)
    frame["when"] = pd.Timestamp(2020, 1, 1) + pd.to_timedelta(frame.index // 2, "h")
    frame["a"] *= np.exp(np.sin(frame.index * np.pi / 24))
    frame.loc[[*range(30, 42, 2), 71, 73], "a"] = np.nan
    return frame.sample(frac=1, random_state=0)


PANEL = {"entity": "site", "time": "when", "total": None}
WHOLE = [
    (damaged(closed(120)), {"k": 3, "alpha": 1, "estimate": "mean"}),
    (damaged(counted(120)), {"k": 3, "alpha": 1, "zeros": "counts"}),
    (damaged(counted(120)), {"k": 3, "alpha": 1, "zeros": "below", "total": None}),
    (damaged(closed(120)), {"k": 3, "alpha": 1, "margins": closed(120).sum()}),
    (series(), {**PANEL, "max_gap": 3}),
]


@pytest.mark.parametrize(("frame", "options"), WHOLE)
def test_options_that_tie_rows_together(frame, options):
    same(frame, "impute", cuts=[0, 1, 50], **options)
    with (
        dask.config.set({"pdcomp.memory": "2kB"}),
        pytest.raises(CompositionError, match="one worker, and (est|zero|marg|max_)"),
    ):
        split(frame).comp.impute(**options).compute()


def test_a_long_run_across_partitions_stays_open_beside_cells_that_are_not_asked():
    frame = series()
    asked = frame.index.to_series() != 71
    result = split(frame).comp.impute(**PANEL, max_gap="3h", where=asked).compute()
    assert sorted(result.index[result["a"].isna()]) == [*range(30, 42, 2), 71]


@pytest.mark.parametrize("cycles", [None, "1D"])
def test_cycles(cycles):
    same(series(), "impute", **PANEL, cycles=cycles)


def test_margins_by_group_in_whole_numbers():
    truth = counted(90).assign(g=np.arange(90) % 4)
    frame = damaged(truth[PARTS]).dropna(how="all").astype("Int64").join(truth["g"])
    margins = truth.loc[frame.index].groupby("g").sum()
    options = {"parts": PARTS, "total": 6, "margins": margins, "integers": True}
    same(frame, "impute", 3, 1, **options)


def test_twins_that_a_margin_must_tell_apart():
    frame = pd.DataFrame([[2, 1, 1]] * 4 + [[1, None, None]] * 2, columns=list("abc"))
    options = {"total": 4, "margins": pd.Series({"b": 7}), "integers": True}
    same(frame, "impute", 1, 1, **options)
    with pytest.raises(CompositionError, match="index without repeats"):
        split(frame.set_axis([0] * 6)).comp.impute(1, 1, **options).compute()


def test_integers_whose_zeros_are_replaced_become_floats_in_every_partition():
    frame = counted(60).astype(int)
    frame.iloc[:20] += 1
    lazy = split(frame).comp.impute(zeros="counts")
    for partition in dask.compute(*lazy.to_delayed()):
        assert partition.dtypes.tolist() == lazy.dtypes.tolist() == ["float64"] * 5
    np.testing.assert_allclose(lazy.compute(), frame.comp.impute(zeros="counts"))


@on_every_route
def test_whole_numbers():
    frame = damaged(counted(300)).astype("Int64")
    same(grouped(frame), "impute", 3, 0.5, by="zone", integers=True)


@on_every_route
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "asked", [lambda t: t["zone"] != "L", lambda t: t[["a", "de"]].isna()]
)
def test_gaps_that_are_to_stay(asked, lazy):
    frame = closed(300)
    frame = grouped(damaged(frame.assign(de=frame["d"] + frame["e"])))
    ddf, options = split(frame), {"parts": PARTS, "aggregates": {"de": ["d", "e"]}}
    expected = outcome(lambda: frame.comp.impute(3, 1, where=asked(frame), **options))
    where = asked(ddf if lazy else frame)
    result = outcome(ddf.comp.impute(3, 1, where=where, **options).compute)
    pd.testing.assert_frame_equal(result[0], expected[0], rtol=1e-9)
    assert result[1] == expected[1]


@pytest.mark.parametrize(
    "options",
    [
        {"entity": "zone"},
        {"covariates": ["zone"]},
        {"by": "zone", "estimate": "mean"},
        {"by": "zone", "zeros": "counts"},
    ],
    ids=str,
)
def test_categories_that_are_not_yet_known(options):
    frame = grouped(damaged(counted(90))).sort_values("zone")
    lazy = split(frame).astype({"zone": "category"})
    expected, _ = outcome(lambda: lazy.compute().comp.impute(repeats=1, **options))
    result, _ = outcome(lazy.comp.impute(repeats=1, **options).compute)
    pd.testing.assert_frame_equal(result, expected, rtol=1e-9)


def test_a_long_table_is_fitted_whole():
    same(damaged(noisy(9000), rows=0.02), "impute", 3, 1, cuts=[11, 2500, 7001])


@on_every_route
def test_aggregates():
    frame = closed()
    frame = grouped(damaged(frame)).assign(de=frame["d"] + frame["e"])
    frame.iloc[-1, :5], frame.iloc[-1, -1] = 20, 3
    note = same(frame, "impute", 3, 1, by="zone", aggregates={"de": ["d", "e"]})
    assert "aggregates do not agree" in note


@on_every_route
def test_a_reference_gives_its_donors_to_any_method():
    frame, reference = grouped(damaged(closed(200))), closed(60, seed=1)
    options = {"k": 3, "method": "aitchison", "by": "zone"}
    reference["zone"] = list("Lpqrstuvwz") * 6
    expected = outcome(lambda: frame.comp.impute(reference=reference, **options))
    for other in (reference, split(reference)):
        result = outcome(split(frame).comp.impute(reference=other, **options).compute)
        pd.testing.assert_frame_equal(result[0], expected[0], rtol=1e-9)
        assert result[1] == expected[1]


@pytest.mark.parametrize("lazy", [False, True])
def test_options_by_row(lazy):
    whole = unscaled(150)
    frame = damaged(whole).assign(g=whole.index % 3)
    beside = whole[["e"]].assign(e=whole["e"] * 2, sum=whole.sum(axis=1), x=frame["g"])

    def call(table, other):
        options = {"total": other["sum"], "limits": other[["e"]]}
        return table.comp.impute(3, 1, by=[table["g"], other["x"] > 0], **options)

    expected = outcome(lambda: call(frame, beside))
    result = outcome(call(split(frame), split(beside) if lazy else beside).compute)
    pd.testing.assert_frame_equal(result[0], expected[0], rtol=1e-9)
    assert result[1] == expected[1]


@on_every_route
@pytest.mark.parametrize(
    "key",
    [
        lambda t: t["a"] // 20,
        lambda t: t.index % 2,
        lambda t: [t["a"] > 30, t.index // 150, "zone"],
        lambda t: t["zone"].fillna("none"),
    ],
)
def test_groups_by_an_expression(key):
    frame = grouped(damaged(closed(200)))
    ddf = split(frame)
    for method, args in [("impute", (3, 1)), ("frechet_mean", ())]:
        expected = outcome(lambda: getattr(frame.comp, method)(*args, by=key(frame)))  # noqa: B023
        result = outcome(getattr(ddf.comp, method)(*args, by=key(ddf)).compute)
        pd.testing.assert_frame_equal(result[0], expected[0], rtol=1e-9)
        assert result[1] == expected[1]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        lambda t: {"by": t["g"] * 1},  # the column itself, so no part
        lambda t: {"by": ["g", t["a"] // 30]},
        lambda t: {"by": t["g"], "total": t["a"] * 0 + 100},
        lambda t: {"by": "g", "limits": {"e": t["e"].fillna(30)}},
    ],
)
def test_the_rows_show_whether_a_series_is_the_column_of_its_name(options, lazy):
    frame = damaged(closed(90)).assign(g=np.arange(90) % 2)
    ddf = split(frame)
    expected = outcome(lambda: frame.comp.impute(3, 1, **options(frame)))
    result = outcome(ddf.comp.impute(3, 1, **options(ddf if lazy else frame)).compute)
    pd.testing.assert_frame_equal(result[0], expected[0], rtol=1e-9)
    assert result[1] == expected[1]


def test_a_summary_whose_columns_depend_on_the_rows_asks_for_its_parts():
    frame = closed(30)
    with pytest.raises(CompositionError, match=r"parts=\['a', 'b', 'c', 'd', 'e'\]"):
        split(frame).comp.frechet_mean(by=frame["a"] // 20).compute()


def test_other_lazy_values_are_refused_at_once():
    ddf = split(closed(30))
    for options in [{"total": ddf["a"].max()}, {"limits": {"a": ddf["a"].min()}}]:
        with pytest.raises(TypeError, match="Compute it first"):
            ddf.comp.impute(**options)


def test_a_dask_option_in_other_partitions_is_refused():
    frame = damaged(closed(30))
    totals = split(frame.assign(sum=100.0), [5, 20])["sum"]
    with pytest.raises(CompositionError, match="table's index and partitions"):
        split(frame).comp.impute(3, 1, total=totals).compute()


@beyond_a_worker
@pytest.mark.parametrize("method", ["local", "lm"])
def test_other_methods_are_shuffled_by_group(method):
    frame = closed()
    if method == "local":  # one zero, anywhere, turns all groups to square roots
        frame.iloc[398] = [40, 30, 20, 10, 0]
    frame = damaged(frame, 0.1).assign(g=frame.index % 9)
    frame.loc[frame.index % 31 == 0, "g"] = None
    same(frame, "impute", 5, by="g", method=method, fallback=False, donors="complete")


@pytest.mark.usefixtures("small_workers")
def test_incomplete_rows_donate_within_a_shard():
    frame = damaged(closed(), 0.6).dropna(how="all")
    frame["g"] = frame.index % 8
    options = {"k": 3, "alpha": 1, "by": "g", "donors": "all"}
    result = split(frame).comp.impute(**options).compute()
    expected = frame.comp.impute(**options)
    # Each shard places its incomplete rows by a model of its own.
    misses = [(f - closed()).abs().sum().sum() for f in (result, expected)]
    assert misses[0] == pytest.approx(misses[1], rel=0.05)
    assert not np.allclose(
        result, frame.comp.impute(**options | {"donors": "complete"})
    )


@beyond_a_worker
def test_few_donors_are_broadcast_to_many_rows():
    frame = closed()
    frame.loc[frame.index % 5 > 0, ["d", "e"]] = np.nan
    same(frame, "impute", 3, method="euclidean", donors="complete")


@beyond_a_worker
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "local"}, "only method='jsd'.*by=.*reference="),
        ({"method": "local", "by": "zone"}, "only method='jsd'"),
        ({"donors": "all"}, "donors='complete'"),
        ({"limits": {"e": 5}}, "censored cells.*in pieces"),
    ],
)
def test_what_needs_all_donors_in_one_worker_is_refused(options, message):
    with pytest.raises(CompositionError, match=f"exceeds one worker.*{message}"):
        split(grouped(damaged(closed()))).comp.impute(3, **options).compute()


@beyond_a_worker
@pytest.mark.parametrize("cuts", [3, [0, 0, 1, 200, 400]])
@pytest.mark.parametrize("by", [None, "zone"])
@pytest.mark.parametrize("table", [noisy, counted])
def test_more_gaps_than_a_worker_holds(monkeypatch, table, by, cuts):
    sizes, among = [], Search.among

    def counting(search, *args):
        sizes.append(len(search.queries))
        return among(search, *args)

    monkeypatch.setattr(Search, "among", counting)
    monkeypatch.setattr(graph, "worker_memory", lambda: 50_000)  # 2 rows to a batch
    same(grouped(damaged(table())), "impute", 3, 0.5, by=by, cuts=cuts)
    assert max(sizes) <= 2 < sum(sizes) / 5


@beyond_a_worker
@pytest.mark.parametrize("method", ["jsd", "local"])
def test_no_task_holds_the_answers_of_all_shards(monkeypatch, method):
    sizes, among = [], Answers.among
    monkeypatch.setattr(
        Answers,
        "among",
        lambda own, keys: sizes.append(len(own.keys)) or among(own, keys),
    )
    frame = damaged(closed()).assign(g=np.arange(400) % 9)
    same(frame, "impute", 5, by="g", method=method, donors="complete", **FIXED[method])
    assert 0 < max(sizes) < frame.isna().any(axis=1).sum()


@beyond_a_worker
def test_only_jsd_searches_in_batches(monkeypatch):
    monkeypatch.setattr(graph, "worker_memory", lambda: 5_000)
    with pytest.raises(CompositionError, match="only method='jsd'"):
        split(damaged(closed())).comp.impute(3, method="local").compute()


@on_every_route
@pytest.mark.parametrize("cuts", [1, [0, 0, 1, 200, 200, 400]])
def test_partitions_do_not_matter(cuts):
    same(grouped(damaged(counted())), "impute", 4, 0.5, by="zone", cuts=cuts)


@beyond_a_worker
def test_partitions_without_donors():
    frame = grouped(damaged(closed()))
    frame = frame.iloc[np.argsort(frame[PARTS].notna().all(axis=1), kind="stable")]
    same(frame, "impute", 3, 1, by="zone", cuts=[30, 60, 250])


@beyond_a_worker
def test_totals_from_a_column():
    frame = unscaled()
    totals = frame.sum(axis=1).mask(frame.index % 17 == 0)
    assert "without a total" in same(
        damaged(frame).assign(whole=totals), "impute", 3, 1, total="whole"
    )


@beyond_a_worker
@pytest.mark.parametrize("scatter", [0, 0.002])
def test_further_donors_lie_in_another_partition(scatter):
    frame = closed(300)
    frame.loc[:289, ["d", "e"]] = 0
    sums = np.random.default_rng(0).normal(100, 100 * scatter, 300)
    frame = frame.comp.close().mul(sums, axis=0)
    frame.loc[:20, ["d", "e"]] = np.nan
    frame.loc[:20, ["a", "b", "c"]] *= 0.9
    assert "further" in frame.comp.explain(2, 1).rows["status"].str.cat()
    same(frame, "impute", 2, 1)


@beyond_a_worker
def test_no_donor_has_the_missing_parts():
    frame = closed().assign(d=0.0, e=0.0).comp.close()
    frame.iloc[7] = [0.2, 0.2, 0.2, np.nan, np.nan]
    assert "split evenly" in same(frame, "impute", 2, 1)


@beyond_a_worker
def test_groups_without_fallback():
    frame = grouped(damaged(closed()))
    assert "want of donors" in same(frame, "impute", 3, 1, by="zone", fallback=False)


@beyond_a_worker
@pytest.mark.parametrize(
    "by", [["kind", "half"], "row", pd.Grouper(key="day", freq="MS"), abs], ids=str
)
def test_kinds_of_group_labels(by):
    frame = grouped(damaged(closed(200)))
    frame = frame.assign(half=frame.index // 100, kind=frame["zone"].astype("category"))
    frame["day"] = pd.date_range("2020-01-01", periods=200)
    frame.index = pd.Index(frame.index % 7, name="row")
    options = {"by": by, "parts": PARTS, "cuts": [0, 1, 90]}
    same(frame, "impute", 30, 1, **options)
    same(frame, "frechet_mean", [0, 1], **options)
    same(frame, "missing_patterns", **options)


@beyond_a_worker
def test_partitions_with_their_own_categories():
    frame = grouped(damaged(closed())).sort_values("zone")
    lazy = split(frame).astype({"zone": "category"})
    expected, _ = outcome(lambda: frame.comp.impute(3, 1, by="zone"))
    result, _ = outcome(lazy.comp.impute(3, 1, by="zone").compute)
    pd.testing.assert_frame_equal(result[PARTS], expected[PARTS], rtol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "Float64", "double[pyarrow]"])
def test_float_dtypes_stay(dtype):
    frame = damaged(counted()).astype(dtype)
    same(frame, "impute", 3, 1)
    same(frame, "close")


@pytest.mark.parametrize(
    ("dtype", "widened"), [("Int64", "Float64"), ("int32[pyarrow]", "double[pyarrow]")]
)
def test_integers_that_can_have_gaps_become_floats_in_every_partition(dtype, widened):
    frame = counted(90).astype(dtype).astype({"a": "int64"})
    frame.loc[:5, ["b", "c"]] = None
    lazy = split(frame).comp.impute(3, 1)
    assert lazy.dtypes.tolist() == ["int64", *[widened] * 4]
    for partition in dask.compute(*lazy.to_delayed()):
        pd.testing.assert_series_equal(partition.dtypes, lazy.dtypes)
    expected = frame.comp.impute(3, 1).astype(lazy.dtypes.to_dict())
    pd.testing.assert_frame_equal(lazy.compute(), expected)


@beyond_a_worker
def test_the_total_is_the_whole_tables():
    frame = damaged(closed())
    frame.iloc[200:] *= 3  # each partition alone has an exact total
    same(frame, "impute", 3, 1)
    same(frame, "close")


@beyond_a_worker
@pytest.mark.parametrize(("total", "note"), [("auto", "close the"), (1, "became 0")])
def test_rows_that_were_closed_without_their_gaps(total, note):
    frame = damaged(unscaled()).comp.close()
    assert note in same(frame, "impute", 3, 1, total=total)


def test_columns_that_are_not_parts_are_judged_on_the_whole_table():
    frame = damaged(closed())
    frame["x"] = np.repeat([1.0, 30, 70, 20], 100)  # constant within each partition
    with pytest.raises(CompositionError, match="'x', without which"):
        split(frame).comp.impute(3, 1).compute()
    frame = damaged(unscaled()).assign(site=np.arange(400) % 7 + 1)
    for method in ["impute", "close", "frechet_mean", "missing_patterns"]:
        assert "look like identifiers" in same(frame, method)


@pytest.mark.parametrize(
    ("column", "message"),
    [("<0.5", "mostly numbers"), (-1.0, "negative.*parts="), (None, "dtype object")],
)
def test_bad_columns_raise_at_compute_time(column, message):
    frame = closed(40)
    frame = frame.astype({"e": object}) if column is None else frame.assign(f=column)
    lazy = split(frame).comp.impute(3, 1)
    with pytest.raises(CompositionError, match=message):
        lazy.compute()


def test_zeros_refuse_logarithms():
    with pytest.raises(CompositionError, match="needs positive parts"):
        split(damaged(counted())).comp.impute(3, 0).compute()


def test_errors_raise_before_any_partition_comes_out():
    frame = closed(40)
    frame.iloc[-1] = np.nan
    with pytest.raises(CompositionError, match=r"1 row \(39\).*every part"):
        split(frame).comp.impute(3, 1, errors="raise").head()


def test_too_few_complete_rows():
    frame = closed(60)
    frame.iloc[4:, 3:] = np.nan
    assert "Few rows are complete (4)" in same(frame, "impute", 3, 1)
    assert "too few donors (1)" in same(frame[3:], "impute", donors="complete")
    assert "No donor has 'd', 'e'" in same(frame[4:], "impute", 3, 1)


@pytest.mark.parametrize("rows", [0, 30])
def test_tables_without_gaps(rows):
    frame = closed(rows).assign(zone="x")
    same(frame, "impute", by="zone")
    same(frame, "close")
    same(frame, "missing_patterns")


@beyond_a_worker
def test_tuning_takes_a_seeded_sample_and_no_search_holds_all_donors(monkeypatch):
    sizes, search, tuned, tune = [], JsdKnn.search, [], estimate.tune

    def searching(self, *args, **options):
        sizes.append(len(self.donors))
        search(self, *args, **options)

    def tuning(method, donors, templates, *args, **options):
        tuned.append([len(donors), len(templates)])
        return tune(method, donors, templates, *args, **options)

    monkeypatch.setattr(JsdKnn, "search", searching)
    monkeypatch.setattr(estimate, "tune", tuning)
    frame = split(grouped(damaged(closed(1000))), 8)
    lazy = frame.comp.impute(alpha=1, by="zone", repeats=2)
    pd.testing.assert_frame_equal(outcome(lazy.compute)[0], outcome(lazy.compute)[0])
    assert len(tuned) == 2
    # The sample is sized by memory, not set to 100 rows: 9 kB hold 180 of these.
    assert 40 < np.min(tuned) <= np.max(tuned) < 200
    assert max(sizes) < 200


@beyond_a_worker
def test_one_zero_outside_the_sample_rules_out_logarithms():
    frame = damaged(closed(1000)).dropna(how="all")
    frame.iloc[777] = [40, 30, 20, 10, 0]
    assert split(frame).comp.impute(3, repeats=1).compute().notna().all(axis=None)


@beyond_a_worker
@pytest.mark.parametrize("table", [noisy, unscaled, counted])
def test_close_equals_pandas(table):
    frame = grouped(damaged(table()))
    frame.loc[[5, 300], PARTS] = 0
    assert "2 rows (5, 300): all zero" in same(frame, "close", 24)


@pytest.mark.parametrize("by", [None, "zone"])
def test_summaries_equal_pandas(by):
    frame = grouped(damaged(unscaled()))
    for alpha in (0, [-1, 1e-12, 1]):
        same(frame, "frechet_mean", alpha, by=by, cuts=5)
    same(frame, "missing_patterns", by=by, cuts=5)


def test_nothing_is_computed_until_asked():
    def refuse(graph):
        raise AssertionError(f"computed {len(graph)} tasks")

    frame = split(damaged(closed()).assign(zone=np.arange(400) % 9))
    with Callback(start=refuse):
        for lazy in (frame, frame.set_index("zone"), frame.set_index("zone").abs()):
            lazy.comp.impute(by="zone")
            lazy.comp.close()
            lazy.comp.frechet_mean(by="zone")
            lazy.comp.missing_patterns(by="zone")


def test_the_result_is_an_ordinary_dask_frame():
    frame = damaged(closed()).dropna(how="all")
    source = dd.from_pandas(frame, npartitions=4)
    lazy, expected = DaskComp(source).impute(3, 1), frame.comp.impute(3, 1)
    assert lazy.divisions == source.divisions
    with dask.config.set(scheduler="threads"):
        pd.testing.assert_frame_equal(lazy.head(), expected.head())
        pd.testing.assert_frame_equal(
            lazy.loc[250:260].compute(), expected.loc[250:260]
        )
        high = lazy[lazy["a"] > 40]["b"].compute()
        pd.testing.assert_series_equal(high, expected.loc[expected["a"] > 40, "b"])
        mean = lazy.comp.close().comp.frechet_mean().compute()
        pd.testing.assert_series_equal(mean, expected.comp.frechet_mean())
        one, other = dask.compute(lazy, source.comp.impute(4, 1))
    assert not one.equals(other)
    pd.testing.assert_frame_equal(source.compute(), frame)


def written(folder, kind):
    """Files whose row labels all repeat, and the table with its rows numbered."""
    frame = grouped(damaged(closed(300))).dropna(how="all", subset=PARTS)
    frame = frame.assign(id=[f"r{row}" for row in frame.index])
    unread = dict.fromkeys("stuvwxyz", 0.5) if kind == "parquet" else {}
    for number in range(6):
        rows = frame[50 * number : 50 * (number + 1)].assign(**unread)
        getattr(rows, f"to_{kind}")(folder / f"{number}.{kind}", index=False)
    return frame.set_index("id", drop=False)


@pytest.mark.filterwarnings("ignore::pdcomp.ImputationWarning")
@on_every_route
@pytest.mark.parametrize(
    ("kind", "reading", "scheduler"),
    [
        ("csv", {}, "threads"),
        ("parquet", {}, "sync"),
        ("parquet", {"filesystem": "arrow"}, "threads"),
    ],
)
def test_a_result_lines_up_with_its_input(tmp_path, kind, reading, scheduler):
    frame = written(tmp_path, kind)
    path = tmp_path / "*.csv" if kind == "csv" else tmp_path
    # With so few of their columns read, Dask joins Parquet files.
    ddf = getattr(dd, f"read_{kind}")(str(path), **reading)[list(frame)]
    assert ddf.map_partitions(len).optimize().npartitions < 6 or kind == "csv"
    frame = frame.loc[ddf["id"].compute()]  # Arrow lists the files in any order
    expected = frame.comp.impute(3, 1, by="zone").assign(s=frame.comp.close()["a"])
    filled = ddf.comp.impute(3, 1, by="zone")
    last_rows = ddf.partitions[-1]["id"].compute()
    gaps, last = filled[ddf.c.isna()], filled.partitions[-1]
    ddf["s"] = ddf.comp.close()["a"]
    ddf["c"] = filled["c"]
    for lazy, rows, columns in [
        (ddf, frame.index, ["c", "s"]),
        (gaps, frame.index[frame["c"].isna()], PARTS),
        (last, last_rows, PARTS),
    ]:
        result = lazy[[*columns, "id"]].compute(scheduler=scheduler)
        assert result["id"].tolist() == rows.tolist()
        np.testing.assert_allclose(result[columns], expected.loc[rows, columns])


@beyond_a_worker
def test_other_processes_line_up_too(tmp_path):
    frame = written(tmp_path, "csv")
    ddf = dd.read_csv(tmp_path / "*.csv")
    ddf["c"] = ddf.comp.impute(3, 1, by="zone")["c"]
    expected, _ = outcome(lambda: frame.comp.impute(3, 1, by="zone"))
    result = ddf.compute(scheduler="processes", num_workers=1)
    np.testing.assert_allclose(result["c"], expected["c"])


@beyond_a_worker
def test_a_table_after_set_index():
    frame = damaged(closed()).dropna(how="all")
    frame = frame.assign(g=frame.index % 9, key=frame.index[::-1])
    result = split(frame).set_index("key").comp.impute(3, 1, by="g").compute()
    expected = frame.set_index("key").sort_index().comp.impute(3, 1, by="g")
    pd.testing.assert_frame_equal(result, expected, rtol=1e-9)


def test_tasks_grow_with_the_partitions_and_not_with_their_pairs():
    frame = grouped(damaged(closed()))
    few, many = (
        len(dd.from_pandas(frame, n).comp.impute(by="zone").optimize().dask)
        for n in (10, 40)
    )
    assert many < 4.2 * few


@pytest.mark.parametrize(
    "by", [np.arange(20), list("xy") * 10, pd.Grouper(level=0, freq="7D")]
)
def test_groups_that_depend_on_the_partitions_are_refused_at_once(by):
    with pytest.raises((NotImplementedError, CompositionError), match="by="):
        split(closed(20)).comp.impute(by=by)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 0}, ValueError, "positive integer"),
        ({"totl": 1}, TypeError, "Did you mean 'total'"),
        ({"by": "nope"}, CompositionError, "neither a column"),
        ({"total": "nope"}, CompositionError, "lacks: 'nope'"),
        ({"parts": ["a", "zone"]}, CompositionError, "not numeric: 'zone'\\."),
    ],
)
def test_bad_options_raise_at_once(options, error, message):
    with pytest.raises(error, match=message):
        split(closed(20).assign(zone="x").convert_dtypes()).comp.impute(**options)


def test_a_missing_extra_names_the_install_command():
    code = "import sys; sys.modules['dask'] = None; import pdcomp.dask"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[dask]"' in run.stderr


@pytest.fixture
def client(tmp_path):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


def shrinking():
    def shrink():  # a local function, so that workers need not import this file
        from pdcomp.dask import graph

        graph.worker_memory = lambda: 20_000

    return shrink


def soon(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@beyond_a_worker
@pytest.mark.parametrize("crowded", [False, True])
def test_parquet_to_parquet_on_a_cluster(tmp_path, client, crowded):
    if crowded:
        client.run(shrinking())
    frame = grouped(damaged(counted()))
    expected, told = outcome(lambda: frame.comp.impute(5, 0.5, by="zone"))
    dd.from_pandas(frame, npartitions=5).to_parquet(tmp_path / "in")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ImputationWarning)
        ddf = dd.read_parquet(tmp_path / "in")
        lazy = ddf.comp.impute(5, 0.5, by="zone")
        ddf.assign(**{part: lazy[part] for part in PARTS}).to_parquet(tmp_path / "out")
        assert soon(lambda: caught)  # the worker's warning travels by itself
        assert [(note.category, str(note.message)) for note in caught] == told
        last = lazy.partitions[-1].persist()
        pd.testing.assert_frame_equal(last.compute(), expected[320:], check_names=False)
        assert soon(lambda: len(caught) == 2)
    result = pd.read_parquet(tmp_path / "out").sort_index().rename_axis(None)
    pd.testing.assert_frame_equal(result, expected, rtol=1e-9, atol=1e-12)
    del last
    assert soon(lambda: not client.who_has())


@beyond_a_worker
@pytest.mark.filterwarnings("ignore::pdcomp.ImputationWarning")
@pytest.mark.parametrize("step", ["_fill_shards", "_visit"])
def test_a_worker_may_die_in_the_middle_of_a_run(tmp_path, client, step):
    mark, shrink = tmp_path / "died", shrinking()

    def prepare():
        """The first worker to get well into the step ends itself, with all it holds."""
        import os

        from pdcomp.core.engine import Fitted
        from pdcomp.dask.nearest import Search

        shrink()
        owner, name = (Search, "among") if step == "_visit" else (Fitted, "with_donors")
        own, calls = getattr(owner, name), []

        def fatal(*args, **options):
            calls.append(1)
            if len(calls) == (8 if step == "_visit" else 2) and not mark.exists():
                mark.touch()
                os._exit(1)
            return own(*args, **options)

        setattr(owner, name, fatal)

    client.register_worker_callbacks(prepare)  # also for the worker that replaces it
    frame = grouped(damaged(counted()))
    lazy = split(frame, 5).comp.impute(5, 0.5, by="zone")
    result = client.compute(lazy).result(timeout=240)
    assert mark.exists()
    expected = frame.comp.impute(5, 0.5, by="zone")
    pd.testing.assert_frame_equal(result, expected, rtol=1e-9, atol=1e-12)
