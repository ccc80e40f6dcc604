"""The fast search gives what a plain loop gives, by whichever route."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import plain_loop
import pytest
from helpers import hide, quiet
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pdcomp.core.arrays import equal_rows
from pdcomp.core.distances import closed_jsd
from pdcomp.core.methods.jsd import bound, index, refine, scan, search, tree
from pdcomp.datasets import simulate

NEVER_A_TREE = {(tree, "pays"): lambda queries, donors, _: queries * donors < 0}
AS_IF_LARGE = {(index, "FEW"): 0, (search, "FEW_PAIRS"): 0, (refine, "FEW_PAIRS"): 0}
ROUTES = {
    "direct": {(search, "DIRECT_CELLS"): 10**12, **NEVER_A_TREE},
    "direct, small tasks": {
        (search, "DIRECT_CELLS"): 10**12,
        (search, "TASK_CELLS"): 50,
    },
    "scan": {(search, "DIRECT_CELLS"): 0, **NEVER_A_TREE},
    "scan, small blocks": {
        (search, "DIRECT_CELLS"): 0,
        (scan, "MOST_QUERIES"): 3,
        (scan, "LANES"): 4,
        (scan, "DEPTH"): 2,
        (scan, "CACHE_CELLS"): 30,
        (scan, "SHEET_CELLS"): 60,
        (scan, "MOST_CANDIDATES"): 20,
        (refine, "CACHE_BYTES"): 200,
        **AS_IF_LARGE,
    },
    "scan, many sheets": {(scan, "SHEET_CELLS"): 2**16, **NEVER_A_TREE},
    "tree": {
        (tree, "pays"): lambda queries, donors, _: queries * donors > 0,
        (search, "TASK_NEIGHBOURS"): 20,
        **AS_IF_LARGE,
    },
}


@contextmanager
def route(name):
    with ExitStack() as stack:
        for (module, constant), value in ROUTES[name].items():
            stack.enter_context(patch.object(module, constant, value))
        yield


def awkward(kind, count, width, rng):
    values = rng.dirichlet(np.ones(width), count)
    if kind == "zeros":
        values[rng.random(values.shape) < 0.6] = 0
    elif kind == "grid":
        values = rng.multinomial(6, np.ones(width) / width, count) * 1.0
    elif kind == "copies":
        values = values[rng.integers(4, size=count)]
    elif kind == "dominant":
        values *= 1e-4
        values[:, 0] = 0.9999
    elif kind == "traces":
        values = 10 ** rng.uniform(-9, 0, values.shape)
    elif kind == "below float32":
        values = 10 ** rng.uniform(-60, 0, values.shape)
        values[:, :2] += 1
    values[values.sum(axis=1) == 0, 0] = 1
    return values / values.sum(axis=1, keepdims=True)


KINDS = ["plain", "zeros", "grid", "copies", "dominant", "traces"]


@pytest.mark.parametrize("kind", KINDS)
@given(
    count=st.integers(8, 45),
    width=st.integers(3, 6),
    k=st.integers(1, 7),
    alpha=st.sampled_from([-1, -0.3, 0, 0.1, 0.5, 1]),
    total=st.sampled_from([1, None]),
    seed=st.integers(0, 10**6),
)
def test_every_route_equals_a_plain_loop(kind, count, width, k, alpha, total, seed):
    rng = np.random.default_rng(seed)
    values = awkward(kind, count, width, rng)
    alpha = alpha if values.all() else abs(alpha) or 1
    values[:3][rng.random((3, width)) < 0.4] = np.nan
    expected = plain_loop.impute(values, k, alpha, total)
    for name in ROUTES:
        with route(name), quiet():
            filled = pd.DataFrame(values).comp.impute(k, alpha, total=total, n_jobs=1)
        assert_allclose(filled, expected, rtol=1e-9, atol=2e-15, err_msg=name)


@pytest.mark.parametrize("kind", [*KINDS, "below float32"])
@pytest.mark.parametrize("total", [1, None])
def test_routes_agree_on_a_table_with_many_blocks(kind, total):
    frame = hide(pd.DataFrame(awkward(kind, 3000, 6, np.random.default_rng(0))), 0.1, 2)
    results = []
    for name in ["direct", "scan", "scan, many sheets", "tree"]:
        with route(name), quiet():
            results.append(frame.comp.impute(6, 0.5, total=total).to_numpy())
    for result in results[1:]:
        assert_allclose(result, results[0], rtol=1e-12)
    assert_array_equal(results[1], results[2])


@pytest.mark.parametrize(("width", "k"), [(20, 10), (150, 3), (8, 100)])
def test_the_default_route_equals_a_plain_loop(width, k):
    frame = simulate(900, width, missing_rows=0.015)
    expected = plain_loop.impute(frame.to_numpy(), k, 0.5, 1, plain_loop.quick_jsd)
    assert_allclose(frame.comp.impute(k, 0.5), expected, rtol=1e-9)


@pytest.mark.parametrize("name", list(ROUTES))
def test_groups_equal_separate_calls(name):
    frame = simulate(600, 5, n_groups=4, missing_parts=0.4)
    apart = pd.concat(g.comp.impute(4, 0.5) for _, g in frame.groupby("group"))
    with route(name):
        together = frame.comp.impute(4, 0.5, by="group")
    pd.testing.assert_frame_equal(together, apart.sort_index(), rtol=1e-12)


@pytest.mark.parametrize("name", ["scan", "tree"])
def test_a_row_never_donates_to_itself(name):
    frame = hide(simulate(300, 5, missing_rows=0), rows=1, parts=2)
    with route("direct"):
        expected = frame.comp.impute(3, 1, total=1, donors="all")
    with route(name):
        result = frame.comp.explain(3, 1, total=1, donors="all")
    assert (result.neighbors["row"] != result.neighbors["donor"]).all()
    assert_allclose(result.data, expected, rtol=1e-10)


def test_threads_do_not_change_a_tuned_result():
    frame = simulate(3000, 8)
    assert_array_equal(frame.comp.impute(n_jobs=1), frame.comp.impute(n_jobs=3))


def test_the_bound_holds_for_each_term():
    ratio = np.concatenate([[0], np.logspace(-8, -1, 200), np.linspace(0.1, 0.99, 500)])
    x, y = np.full((len(ratio), 1), 0.5), 0.5 * ratio[:, None] ** 2
    hellinger = 0.5 * (1 - ratio) ** 2
    factor = np.maximum(np.log(2), 1 - ((1 - ratio) / (1 + ratio)) ** 2 / 3)
    assert (closed_jsd(x, y) <= hellinger).all()
    assert (closed_jsd(x, y) >= factor * hellinger * (1 - 1e-12)).all()


@pytest.mark.parametrize("shape", [0.2, 1, 5, 50])
@pytest.mark.parametrize("width", [2, 3, 10])
def test_no_donor_lies_beyond_the_reach_of_its_own_divergence(shape, width):
    x, y = np.random.default_rng(0).dirichlet([shape] * width, (2, 20_000))
    hellinger = np.square(np.sqrt(x) - np.sqrt(y)).sum(axis=1)
    least = np.sqrt([x.min(axis=1), y.min(axis=1)])
    share = hellinger / bound.reach(closed_jsd(x, y), *least)
    assert 0.9 < share.max() <= 1 + 1e-9


def test_the_reach_is_the_plain_bound_for_a_query_with_a_zero():
    assert bound.reach(np.array([0.01]), np.zeros(1)) == pytest.approx(0.01 / np.log(2))


def test_a_tree_pays_only_for_many_rows_of_few_parts():
    queries, donors, parts = np.array(
        [[10**5, 10**6, 7], [50, 10**6, 7], [10**4, 10**5, 20]]
    ).T
    assert tree.pays(queries, donors, parts).tolist() == [True, False, False]


def test_rows_with_one_hash_are_not_merged():
    values = np.array([[1.0, 2], [3, 4], [3, 4]])
    with patch("pdcomp.core.arrays.row_hashes", lambda v: np.zeros(len(v), np.uint64)):
        assert len(equal_rows(values, np.zeros(3, int))[1]) == 2
