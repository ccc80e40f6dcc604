"""The local regression, on arrays."""

from dataclasses import replace

import numpy as np
import pytest

from pdcomp.core.constraints.meeting import place
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.table import WHOLE_TABLE, Table
from pdcomp.core.methods.base import Grid
from pdcomp.core.methods.local import job, search
from pdcomp.core.methods.local.candidates import Probed
from pdcomp.core.methods.local.method import Local
from pdcomp.core.workers import Workers

NAN = np.nan
KINDS = ["exact", "unknown", "noisy"]


def close(x):
    return x / x.sum(axis=-1, keepdims=True)


def table(rows=200, parts=6, *, zeros=False, seed=0):
    """Logistic-normal rows with two factors."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, parts)) / 2
    values = close(np.exp(logs + rng.normal(0, 0.1, (rows, parts))))
    return close(np.where(values < 0.06, 0, values)) if zeros else values


def hide(values, count=2):
    ranks = np.random.default_rng(1).random(values.shape).argsort(axis=1)
    return np.where(ranks < count, NAN, values)


def ask(rows, kind="exact", total=1.0, noise=0.01):
    rows = np.array(rows, dtype=float, ndmin=2)
    queries = Queries.plain(Table.of(rows), NAN if kind == "unknown" else total)
    if kind == "noisy":
        return replace(queries, noise=np.full(len(rows), noise * total))
    return queries


def estimate(donors, queries, k=120, *, group=None, n_jobs=None, measured=None):
    donors = np.array(donors, dtype=float)
    group = np.full(len(donors), WHOLE_TABLE) if group is None else group
    local = Local(Table(donors, group, np.arange(len(donors)), measured=measured))
    return local.estimate(
        queries, Grid({"k": (k,)}), Workers(n_jobs), record=True
    ).first


def fill(donors, queries, k=120, **options):
    return place(queries, estimate(donors, queries, k, **options))


def coordinates(known, sized):
    """Of the donors around the query, which is the last row; and the axes' units."""
    size = np.log(known.sum(axis=1)) * sized
    size -= size[:-1].mean()
    z = (close(known) * np.exp(0.7 * size)[:, None]) ** (1 / 4)
    z = np.column_stack([z, size / 4]) if sized else z
    spread = z[:-1].std(axis=0)
    z = 2 * np.arcsinh((z - z[:-1].mean(axis=0)) / spread / 2)
    return z[:-1] - z[-1], spread**0.4 / np.sqrt(np.mean(spread**0.8))


def ridge(z, y, weights, variance):
    """The donors' weights at the query, their misses when left out, and the slopes."""
    count, width = z.shape
    penalty = np.diag([0] + [0.3 * max(variance.sum(), 1) / count] * width)
    x = np.column_stack([np.ones(count), z])

    def solve(w):
        return np.linalg.solve(x.T @ (x * w[:, None]) + penalty, x.T * w)

    others = [weights * (np.arange(count) != i) for i in range(count)]
    misses = [y[i] - x[i] @ solve(w) @ y for i, w in enumerate(others)]
    return solve(weights)[0], np.array(misses), solve(weights)[1:] @ y


def kriging(covariance, noise, y):
    def weights(at):
        used = [i for i in range(len(y)) if i != at]
        system = np.ones((len(used) + 1,) * 2)
        system[:-1, :-1] = covariance[np.ix_(used, used)] + np.diag(noise[used])
        system[-1, -1] = 0
        result = np.zeros(len(y))
        result[used] = np.linalg.solve(system, [*covariance[used, at], 1])[:-1]
        return result

    return weights(len(y)), np.array([y[i] - weights(i) @ y for i in range(len(y))])


def plain_loop(donors, row, total, k):
    """The docstrings' formulas, with each held-out donor refitted. No ties, no noise,
    and so few donors that all are in the wide neighbourhood.
    """
    hidden = np.isnan(row)
    roots = ~donors.all(axis=0)[hidden]
    if total is not None:
        donors = donors[donors[:, hidden].any(axis=1)]
    known, parts = np.vstack([donors, row])[:, ~hidden], donors[:, hidden]
    if total is None:
        base = known[:-1].sum(axis=1, keepdims=True)
        whole = base + parts[:, roots].sum(axis=1, keepdims=True)
        y = np.hstack([parts / np.where(roots, whole, base), base / whole])
        roots = np.append(roots, True)
    else:
        known = np.column_stack([known, [*parts.sum(axis=1), total - np.nansum(row)]])
        y = parts / np.sqrt(parts.sum(axis=1) * donors.sum(axis=1))[:, None]
    y = np.column_stack(
        [np.sqrt(c) if root else np.log(c) for c, root in zip(y.T, roots, strict=True)]
    )
    mixed = roots[: hidden.sum()].any()
    importance = np.where(mixed & ~roots, np.exp(y.mean(axis=0) / 2) / 2, 1)

    z, unit = coordinates(known, total is None)
    distance = np.linalg.norm(z * unit, axis=1)
    weights = close(1 / ((distance / distance.mean()) ** 2 + 0.5))
    variance = weights @ (z - weights @ z) ** 2
    trend, misses, slopes = ridge(z, y, weights, variance)
    effect = ((slopes * importance) ** 2).sum(axis=1)
    z = z * np.sqrt((unit**2 + effect * (variance @ unit**2) / (variance @ effect)) / 2)
    near = np.argsort(np.linalg.norm(z, axis=1))[:k]
    distance = np.linalg.norm(z[near], axis=1)
    x = np.vstack([z[near], 0 * z[0]])
    h2, h1 = (
        np.array([[np.linalg.norm(a - b, p) for a in x] for b in x]) for p in (2, 1)
    )
    h2, h1 = 0.75 * h2 / np.sqrt(np.mean(h2**2)), 2.5 * h1 / h1.mean()
    far = (distance / distance.mean()) ** 2 + 0.01
    models = [(trend, misses[near])]
    for kernel, noise in [
        (2 * (1 + h2) * np.exp(-h2), 0.03 * far),
        (1.5 / (1 + h1), 0.05 + 0.1 * far),
    ]:
        weights = np.zeros(len(y))
        weights[near], misses = kriging(kernel, noise, y[near])
        models.append((weights, misses))
    kernel, weights = close(((1 + h1) ** -8 - np.eye(k + 1))[:, :k]), np.zeros(len(y))
    weights[near] = kernel[-1]
    models.append((weights, y[near] - kernel[:-1] @ y[near]))

    nearness = close(1 / (far + 0.5))
    errors = [nearness @ ((e * importance) ** 2).sum(axis=1) for _, e in models]
    trust = close((np.array(errors) * [0.95, 1, 1, 1]) ** -12)
    weights, misses = (
        sum(t * model[i] for t, model in zip(trust, models, strict=True))
        for i in (0, 1)
    )
    most = np.where(roots, 6, 3) * (nearness @ np.abs(misses))
    fit = weights @ y - weights[near] @ (misses - np.clip(misses, -most, most))
    fit = np.clip(fit, y.min(axis=0), y.max(axis=0))
    fit = np.where(roots, np.maximum(fit, y.mean(axis=0) / 1000) ** 2, np.exp(fit))
    if total is None:
        return np.nansum(row) * fit[:-1] / np.where(roots[:-1], fit[-1], 1)
    return (total - np.nansum(row)) * close(fit)


@pytest.mark.parametrize("zeros", [0, 3, 6])
@pytest.mark.parametrize("total", [1.0, None])
def test_matches_a_plain_loop(total, zeros):
    values = table(103)
    values[:, :zeros] *= np.arange(103)[:, None] % 12 != np.arange(zeros)
    values = close(values)
    if total is None:
        values *= np.random.default_rng(2).lognormal(0, 0.5, (len(values), 1))
    rows = hide(values[:3], 3)
    filled = fill(values[3:], ask(rows, "exact" if total else "unknown"), k=41)
    for row, ours in zip(rows, filled, strict=True):
        expected = plain_loop(values[3:], row, total, 41)
        np.testing.assert_allclose(ours[np.isnan(row)], expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_follows_a_trend_better_than_the_nearest_donor(kind):
    values = table(240)
    queries = ask(hide(values[:40]), kind)

    def error(k):
        filled = fill(values[40:], queries, k)[queries.target]
        return np.abs(np.log(filled / values[:40][queries.target])).mean()

    assert error(120) < 0.85 * error(1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [1, 7, 120])
@pytest.mark.parametrize("least", [0, 1])
def test_order_and_units_do_not_matter_even_with_ties(kind, k, least):
    rng = np.random.default_rng(3)
    values = rng.multinomial(8, [0.4, 0.3, 0.1, 0.1, 0.1], 310) + float(least)
    total, donors, rows = values[0].sum(), values[10:], hide(values[:10])
    expected = fill(donors, ask(rows, kind, total), k)
    order = rng.permutation(5)
    queries = ask(0.37 * rows[::-1, order], kind, 0.37 * total)
    moved = fill(0.37 * rng.permutation(donors)[:, order], queries, k)
    np.testing.assert_allclose(moved / 0.37, expected[::-1, order], atol=1e-9)


def test_blocks_threads_and_other_queries_do_not_matter(monkeypatch):
    values = table(80)
    queries = ask(hide(values[:20]))
    expected = fill(values[20:], queries)
    monkeypatch.setattr(job, "TASK_QUERIES", 3)
    np.testing.assert_array_equal(fill(values[20:], queries, n_jobs=2), expected)
    np.testing.assert_array_equal(fill(values[20:], queries.take([7])), expected[[7]])


AWKWARD_DONORS = {
    "one": table(1, 4),
    "two": table(2, 4),
    "duplicates": np.repeat(table(2, 4), 150, axis=0),
    "constant column": np.column_stack([0.8 * table(30, 3), np.full(30, 0.2)]),
    "extreme parts": close(table(30, 4) * [1, 1e-4, 1e-12, 1e-8]),
    "zeros": table(30, 4, zeros=True),
    "corners": np.eye(4),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [1, 2, 120])
@pytest.mark.parametrize("name", AWKWARD_DONORS)
def test_awkward_input_gives_proper_shares(name, k, kind):
    donors = AWKWARD_DONORS[name]
    rows = [
        [0.2, 0.3, NAN, NAN],
        [0.0, 0.3, NAN, NAN],
        [0.0, 0.0, NAN, NAN],
        [NAN, NAN, NAN, 0.4],
        [0.1, NAN, 0.2, 0.3],
        [0.9999, NAN, 1e-12, NAN],
        [0.6, 0.41, NAN, NAN],
    ]
    queries = ask(rows, kind)
    found = estimate(donors, queries, k)
    np.testing.assert_allclose(found.shares.sum(axis=1), 1)
    assert (found.shares[~queries.target] == 0).all()
    assert (found.shares >= 0).all()
    assert not donors.all() or (found.shares[queries.target] > 0).all()
    np.testing.assert_allclose(np.bincount(found.links.query, found.links.weight), 1)
    assert np.isfinite(found.variance).all()
    if kind != "exact":
        assert np.isnan(found.amount[2])
        assert (np.delete(found.amount, 2) >= 0).all()


def test_tied_donors_share_equally():
    donors = [[0.5, 0.1, 0.4], [0.5, 0.4, 0.1], [0.9, 0.09, 0.01]]
    found = estimate(donors, ask([0.5, NAN, NAN]), k=1)
    np.testing.assert_allclose(found.shares, [[0, 0.5, 0.5]])
    np.testing.assert_allclose(found.links.weight, [0.5, 0.5])


def test_reaches_past_donors_that_are_zero_in_the_target():
    donors = [[0.5, 0.5, 0, 0], [0.45, 0.55, 0, 0], [0.01, 0.19, 0.2, 0.6]]
    row = [0.49, 0.49, NAN, NAN]
    for kind, noise in [("exact", 0), ("noisy", 1e-4)]:
        queries = ask(row, kind, noise=noise)
        found = estimate(donors, queries, k=2)
        assert found.reached.all()
        filled = place(queries, found)
        np.testing.assert_allclose(filled, [[0, 0, 0.005, 0.015]], rtol=1e-3)
    free = estimate(donors, ask(row, "unknown"), k=2)
    assert free.amount < 1e-6
    assert not free.reached.any()


@pytest.mark.parametrize("kind", KINDS)
def test_no_shares_where_every_donor_is_zero(kind):
    found = estimate(
        [[0.5, 0.5, 0, 0], [0.4, 0.6, 0, 0]], ask([0.4, 0.4, NAN, NAN], kind)
    )
    assert not found.shares.any()
    assert not found.reached.any()


@pytest.mark.parametrize("kind", ["exact", "unknown"])
def test_uses_only_its_group_and_never_itself(kind):
    values, group = table(60), np.arange(60) % 3
    queries = ask(hide(values[4:5]), kind)
    barred = replace(queries, group=np.array([1]), position=np.array([4]))
    allowed = np.setdiff1d(np.flatnonzero(group == 1), [4])
    found = estimate(values, barred, group=group)
    assert sorted(found.links.donor) == list(allowed)
    np.testing.assert_allclose(place(barred, found), fill(values[allowed], queries))


def test_links_give_the_estimate_but_for_the_trimming_of_outliers():
    values = table(100)
    queries = ask(hide(values[:1], 3))
    found, target = estimate(values[1:], queries, k=30), queries.target[0]
    logs = np.log(close(values[1:][found.links.donor][:, target]))
    expected = close(np.exp(found.links.weight @ logs))
    np.testing.assert_allclose(found.shares[0, target], expected, rtol=0.02)


@pytest.mark.parametrize("kind", ["exact", "unknown"])
def test_a_subtotal_acts_like_an_observed_part(kind):
    values = table(60)
    merged = np.column_stack([values[:, :2].sum(axis=1), values[:, 2:]])
    plain = ask([*merged[0, :3], NAN, NAN], kind)
    summed = replace(
        plain,
        values=np.array([[NAN, NAN, *values[0, 2:4], NAN, NAN]]),
        target=np.arange(6)[None] >= 4,
        wanted=np.arange(6)[None] >= 4,
        aggregate_parts=np.array([[np.arange(6) < 2, np.zeros(6, dtype=bool)]]),
        aggregate_sums=np.array([[merged[0, 0], 0]]),
    )
    expected = fill(merged[1:], plain)[:, 3:]
    np.testing.assert_allclose(fill(values[1:], summed)[:, 4:], expected)


def test_an_aggregate_divides_like_a_remainder():
    values = table(60)
    plain = ask(hide(values[:1]))
    aggregate = replace(
        plain,
        aggregate_parts=plain.target[:, None],
        aggregate_sums=plain.remainder[:, None],
    )
    np.testing.assert_allclose(fill(values[1:], aggregate), fill(values[1:], plain))


def test_an_exact_total_ignores_the_units_of_each_row():
    values = table(60)
    rows, sizes = hide(values[:5]), np.arange(1.0, 61)[:, None]
    expected = estimate(values[5:], ask(rows)).shares
    queries = Queries.plain(Table.of(rows * sizes[:5]), sizes[:5, 0])
    np.testing.assert_allclose(estimate((values * sizes)[5:], queries).shares, expected)


def test_size_is_used_only_where_it_can_be_trusted():
    size = np.linspace(1, 10, 50)
    donors = np.column_stack([size, size, size**2])

    def ratios(donors, *sizes):
        rows = [[size, size, NAN] for size in sizes]
        return estimate(donors, ask(rows, "unknown")).amount / sizes

    np.testing.assert_allclose(ratios(donors, 3, 8), [3, 8], rtol=0.05)
    np.testing.assert_allclose(*ratios(donors, 1e-3, 1e3))
    np.testing.assert_allclose(*ratios(close(donors), 0.1, 0.3))


@pytest.mark.parametrize("hidden", [[0, 1], [4, 5]], ids=["major", "trace"])
@pytest.mark.parametrize("donor_units", [1, 100])
def test_a_noisy_total_is_as_good_as_exact_or_unknown(hidden, donor_units):
    rng = np.random.default_rng(4)
    values = close(rng.lognormal(0, 0.4, (140, 6)) * [1, 1, 1, 1, 0.005, 0.005])
    values *= rng.normal(1, 0.01, (140, 1))
    rows = values[:40].copy()
    rows[:, hidden] = NAN

    def error(kind):
        filled = fill(values[40:] * donor_units, ask(rows, kind))
        return np.abs(filled - values[:40])[:, hidden].mean()

    assert error("noisy") < 1.1 * min(error("exact"), error("unknown"))


def test_no_queries():
    found = estimate(table(5), Queries.plain(Table.of(np.empty((0, 6))), 1))
    assert found.shares.shape == (0, 6)


@pytest.mark.parametrize("kind", ["exact", "unknown"])
def test_a_zero_in_a_known_part_hardly_moves_the_gaps(kind):
    values = table(120)
    rows = values[:20].copy()
    rows[:, :2] = NAN
    donors = values[20:].copy()
    donors[donors[:, 5].argmin(), 5] = 1e-20
    expected = fill(donors, ask(rows, kind))
    donors[donors[:, 5].argmin(), 5] = 0
    np.testing.assert_allclose(fill(donors, ask(rows, kind)), expected, rtol=1e-4)


def test_each_gap_takes_only_donors_that_measured_it():
    values = table(90) * np.linspace(1, 2, 90)[:, None]
    measured = np.random.default_rng(0).random(values.shape) > 0.3
    row = np.where(np.arange(6) < 2, NAN, values[0])
    found = fill(values[1:], ask(row, "unknown"), measured=measured[1:])
    spoilt = values.copy()
    spoilt[:, :2] = np.where(measured[:, :2], values[:, :2], values[::-1, :2])
    again = fill(spoilt[1:], ask(row, "unknown"), measured=measured[1:])
    np.testing.assert_allclose(again, found)
    from_all = fill(values[1:], ask(row, "unknown"))
    np.testing.assert_allclose(found, from_all, rtol=0.2)


def test_a_gap_that_no_neighbour_measured_finds_lenders_further_off():
    values = table(400)
    values = values[np.argsort(values[:, 2])]
    measured = np.ones(values.shape, dtype=bool)
    measured[:360, 0] = False
    row = np.where(np.arange(6) < 2, NAN, values[0])
    found = estimate(values[1:], ask(row, "unknown"), k=5, measured=measured[1:])
    assert np.count_nonzero(found.links.donor >= 359) == job.WIDER * 5
    assert (found.shares[0, :2] > 0).all()


@pytest.mark.parametrize("rows", [40, 150], ids=["dual", "primal"])
def test_principal_axes_serve_the_gaps_of_a_wide_row(rows):
    values = table(rows, 100)
    queries = ask(hide(values[:3], 10), "unknown")
    measured = np.random.default_rng(0).random((rows - 3, 100)) > 0.02

    def error(**lent):
        filled = fill(values[3:], queries, **lent)[queries.target]
        return np.abs(np.log(filled / values[:3][queries.target])).mean()

    assert error(measured=measured) < 1.15 * error() < 0.13


@pytest.mark.parametrize("kind", ["exact", "unknown"])
def test_cells_find_about_the_same_donors_as_a_full_scan(kind, monkeypatch):
    values = table(4000)
    queries = replace(ask(hide(values[:20]), kind), position=np.arange(20))

    def pairs(donors=values):
        links = estimate(donors, queries, k=10).links
        return set(zip(links.query.tolist(), links.donor.tolist(), strict=True))

    scanned = pairs()
    monkeypatch.setattr(search, "MOST_SCANNED", 1000)
    monkeypatch.setattr(search, "CELL", 32)
    probed = pairs()
    assert len(probed & scanned) > 0.9 * len(scanned)
    assert all(query != donor for query, donor in probed)
    shuffled = np.vstack([values[:20], values[:19:-1]])
    np.testing.assert_allclose(fill(shuffled, queries, 10), fill(values, queries, 10))


@pytest.mark.parametrize("count", [1, 7, 400, 6000])
def test_the_shortlist_is_the_nearest_and_their_ties(count):
    squares = np.random.default_rng(0).integers(900, size=5000).astype(np.float32)
    rows = np.array([squares, np.where(np.arange(5000) % 3, squares + 500, squares)])
    found = search._nearest(rows, np.arange(5000), count)
    for values, own in zip(rows, found, strict=True):
        edge = np.sort(values)[min(count, 5000) - 1]
        np.testing.assert_array_equal(own, np.flatnonzero(values <= edge))


def test_probed_cells_give_the_products_of_their_donors():
    rng = np.random.default_rng(0)
    left, features = rng.normal(size=(3, 4)), rng.normal(size=(8, 4))
    among = Probed(np.array([0, 3, 6, 8]), np.array([[2, 0], [0, 1], [1, 2]]))
    assert among.donors[0].tolist() == [6, 7, -1, 0, 1, 2]
    expected = np.take_along_axis(left @ features.T, among.donors, axis=1)
    found = among.products(left, features)
    np.testing.assert_allclose(found, expected * (among.donors >= 0))
    barred = np.argwhere(among.barred(np.array([1, -1, 0])))
    assert barred.tolist() == [[0, 2], [0, 4], [2, 5]]


def test_donors_that_measured_none_of_the_gaps_take_no_place():
    values = table(400)
    measured = np.ones(values.shape, dtype=bool)
    measured[::2, :2] = measured[1::8, 0] = measured[3::8, 1] = False
    row = np.where(np.arange(6) < 2, NAN, values[0])
    found = estimate(values, ask(row, "unknown"), k=10, measured=measured)
    assert len(found.links.donor) == job.WIDER * 10
    assert (found.links.donor % 2 == 1).all()


def test_a_total_with_negligible_noise_costs_one_fit(monkeypatch):
    values, runs, run = table(), [], job.Job.run
    rows = hide(values[:20])
    exact = fill(values[20:], ask(rows))
    monkeypatch.setattr(job.Job, "run", lambda *a, **k: runs.append(1) or run(*a, **k))
    found = fill(values[20:], ask(rows, "noisy", noise=1e-7))
    np.testing.assert_allclose(found, exact, rtol=1e-9)
    assert len(runs) == 1
    fill(values[20:], ask(rows, "noisy", noise=1e-3))
    assert len(runs) == 3
