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

from pdcomp import CompositionError, ImputationWarning  # noqa: E402
from pdcomp.dask import DaskComp, nearest, routes, tuning  # noqa: E402

PARTS = list("abcde")


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        yield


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


def split(frame, cuts=4):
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


def same(frame, method, *args, cuts=4, **options):
    """Hold Dask to pandas' result and warning, and return the warning."""
    expected, told = outcome(lambda: getattr(frame.comp, method)(*args, **options))
    lazy = getattr(split(frame, cuts).comp, method)(*args, **options)
    result, heard = outcome(lazy.compute)
    if expected.ndim == 1:
        pd.testing.assert_series_equal(result, expected, rtol=1e-9, atol=1e-12)
    else:
        pd.testing.assert_frame_equal(result, expected, rtol=1e-9, atol=1e-12)
        pd.testing.assert_series_equal(lazy.dtypes, result.dtypes)
    assert lazy._meta.index.names == result.index.names
    assert heard == told
    return told[0][1] if told else ""


@pytest.mark.parametrize("by", [None, "zone"])
@pytest.mark.parametrize(
    ("table", "total", "alpha"),
    [
        (closed, "auto", 0.5),
        (closed, 100, 0),
        (closed, 90, -1),
        (closed, None, 1e-6),
        (noisy, "auto", 0.5),
        (unscaled, "auto", 1),
        (counted, "auto", 0.5),
        (counted, None, 1),
    ],
)
def test_impute_equals_pandas(table, total, alpha, by):
    same(grouped(damaged(table())), "impute", 3, alpha, by=by, total=total)


@pytest.mark.parametrize("by", [None, "zone"])
@pytest.mark.parametrize("table", [noisy, counted])
def test_one_batch_equals_pandas(table, by, monkeypatch):
    monkeypatch.setattr(routes, "BATCH_SHARE", np.inf)
    same(grouped(damaged(table())), "impute", 3, 0.5, by=by)


@pytest.mark.parametrize("cuts", [1, 2, 19, [0, 0, 1, 200, 200, 400]])
def test_partitions_do_not_matter(cuts):
    same(grouped(damaged(counted())), "impute", 4, 0.5, by="zone", cuts=cuts)


def test_partitions_without_donors():
    frame = grouped(damaged(closed()))
    frame = frame.iloc[np.argsort(frame[PARTS].notna().all(axis=1), kind="stable")]
    same(frame, "impute", 3, 1, by="zone", cuts=[30, 60, 250])


def test_totals_from_a_column():
    frame = unscaled()
    totals = frame.sum(axis=1).mask(frame.index % 17 == 0)
    assert "without a total" in same(
        damaged(frame).assign(whole=totals), "impute", 3, 1, total="whole"
    )


@pytest.mark.parametrize("scatter", [0, 0.002])
def test_further_donors_lie_in_another_partition(scatter):
    frame = closed(200)
    frame.loc[:189, ["d", "e"]] = 0
    sums = np.random.default_rng(0).normal(100, 100 * scatter, 200)
    frame = frame.comp.close().mul(sums, axis=0)
    frame.loc[:20, ["d", "e"]] = np.nan
    frame.loc[:20, ["a", "b", "c"]] *= 0.9
    assert "further" in frame.comp.explain(2, 1).rows["status"].str.cat()
    same(frame, "impute", 2, 1)


def test_no_donor_has_the_missing_parts():
    frame = closed(60).assign(d=0.0, e=0.0).comp.close()
    frame.iloc[7] = [0.2, 0.2, 0.2, np.nan, np.nan]
    assert "split evenly" in same(frame, "impute", 2, 1)


def test_groups_without_fallback():
    frame = grouped(damaged(closed()))
    assert "want of donors" in same(frame, "impute", 3, 1, by="zone", fallback=False)


@pytest.mark.parametrize("by", [["zone", "half"], "kind", "half", "row"])
def test_kinds_of_group_labels(by):
    frame = grouped(damaged(closed(200)))
    frame = frame.assign(half=frame.index // 100, kind=frame["zone"].astype("category"))
    frame.index = pd.Index(frame.index % 7, name="row")
    options = {"by": by, "parts": PARTS, "cuts": [0, 1, 90]}
    same(frame, "impute", 30, 1, **options)
    same(frame, "frechet_mean", [0, 1], **options)
    same(frame, "missing_patterns", **options)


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


def test_the_total_is_the_whole_tables():
    frame = damaged(closed())
    frame.iloc[200:] *= 3  # each partition alone has an exact total
    same(frame, "impute", 3, 1)
    same(frame, "close")


def test_long_tables_are_sampled_as_in_pandas():
    frame = damaged(noisy(9000), rows=0.02)
    assert "far from the total" in same(frame, "impute", 3, 1, cuts=[11, 2500, 7001])


@pytest.mark.parametrize(("total", "note"), [("auto", "close the"), (1, "became 0")])
def test_rows_that_were_closed_without_their_gaps(total, note):
    frame = damaged(unscaled()).comp.close()
    assert note in same(frame, "impute", 3, 1, total=total)


def test_stray_columns_are_judged_on_the_whole_table():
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
    frame["f"] = frame["a"].astype(object) if column is None else column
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
    with pytest.raises(CompositionError, match=r"Few rows are complete \(4\)"):
        split(frame).comp.impute(3, 1).compute()
    same(frame, "impute", 3, 1, donors="complete")
    assert "too few donors (1)" in same(frame[3:], "impute", donors="complete")
    with pytest.raises(CompositionError, match="No row is complete"):
        split(frame[4:]).comp.impute(3, 1, donors="complete").compute()
    same(closed(60).assign(e=np.nan), "impute", 3, 1, total=100)


@pytest.mark.parametrize("rows", [0, 30])
def test_tables_without_gaps(rows):
    frame = closed(rows).assign(zone="x")
    same(frame, "impute", by="zone")
    same(frame, "close")
    same(frame, "missing_patterns")


@pytest.mark.parametrize(("table", "by"), [(noisy, None), (counted, "zone")])
def test_tuning_equals_pandas_while_the_sample_is_the_table(table, by):
    same(grouped(damaged(table())), "impute", [2, 5], [0.5, 1], by=by, repeats=2)


@pytest.mark.parametrize("by", [None, "zone"])
def test_tuning_takes_a_seeded_sample_of_bounded_size(by, monkeypatch):
    sizes, tune = [], tuning.tune

    def spy(method, pool, templates, *rest):
        sizes.extend([len(pool.donors), len(templates)])
        return tune(method, pool, templates, *rest)

    monkeypatch.setattr(tuning, "tune", spy)
    monkeypatch.setattr(tuning, "SAMPLE_CELLS", 0)
    monkeypatch.setattr(tuning, "LEAST_ROWS", 100)
    frame = split(grouped(damaged(closed(1000))))
    lazy = frame.comp.impute(alpha=1, by=by, repeats=2)
    pd.testing.assert_frame_equal(outcome(lazy.compute)[0], outcome(lazy.compute)[0])
    assert min(sizes) > 40
    assert max(sizes) < 140


@pytest.mark.parametrize("by", [None, "zone"])
def test_no_search_holds_more_than_a_few_partitions(by, monkeypatch):
    sizes = []

    class Spy(nearest.JsdKnn):
        def search(self, queries, *args, **options):
            sizes.append(len(self.donors) + len(queries))
            super().search(queries, *args, **options)

    monkeypatch.setattr(nearest, "JsdKnn", Spy)
    monkeypatch.setattr(routes, "JsdKnn", Spy)
    same(grouped(damaged(closed(1000))), "impute", 3, 1, by=by, cuts=10)
    assert 0 < max(sizes) <= 200


@pytest.mark.parametrize("table", [closed, noisy, unscaled, counted])
def test_close_equals_pandas(table):
    frame = grouped(damaged(table()))
    frame.loc[[5, 300], PARTS] = 0
    assert "2 rows (5, 300): all zero" in same(frame, "close", 24)


@pytest.mark.parametrize("by", [None, "zone"])
def test_summaries_equal_pandas(by):
    frame = grouped(damaged(unscaled()))
    for alpha in (0, 0.5, [-1, 1e-12, 1]):
        same(frame, "frechet_mean", alpha, by=by, cuts=11)
    same(frame, "missing_patterns", by=by, cuts=11)


def test_nothing_is_computed_until_asked():
    def refuse(graph):
        raise AssertionError(f"computed {len(graph)} tasks")

    frame = split(damaged(closed()).assign(zone=np.arange(400) % 9))
    with Callback(start=refuse):
        for lazy in (frame, frame.set_index("zone")):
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


@pytest.mark.parametrize(
    "options",
    [
        {"method": "local"},
        {"donors": "all"},
        {"limits": {"a": 1}},
        {"reference": closed(5)},
        {"n_jobs": 2},
        {"progress": True},
        {"by": np.arange(20)},
        {"by": len},
        {"total": pd.Series(np.ones(20))},
    ],
)
def test_unsupported_options_raise_at_once(options):
    with pytest.raises(NotImplementedError, match=f"{next(iter(options))}="):
        split(closed(20)).comp.impute(**options)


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


def test_parquet_to_parquet_on_a_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    frame = grouped(damaged(counted(3000)))
    expected, told = outcome(lambda: frame.comp.impute(5, 0.5, by="zone"))
    dd.from_pandas(frame, npartitions=5).to_parquet(tmp_path / "in")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", ImputationWarning)
        lazy = dd.read_parquet(tmp_path / "in").comp.impute(5, 0.5, by="zone")
        lazy.to_parquet(tmp_path / "out")
        deadline = time.monotonic() + 5  # the worker's warning travels by itself
        while not caught and time.monotonic() < deadline:
            time.sleep(0.05)
    result = pd.read_parquet(tmp_path / "out").sort_index().rename_axis(None)
    pd.testing.assert_frame_equal(result, expected, rtol=1e-9, atol=1e-12)
    assert [(note.category, str(note.message)) for note in caught] == told
