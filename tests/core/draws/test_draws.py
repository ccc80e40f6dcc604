import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, hide, quiet, table, warns
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

TRUTH = correlated(500)
FRAME = hide(TRUTH, 0.25)


def test_draws_are_stacked_and_keep_what_is_known():
    frame = FRAME.rename_axis("sample").assign(name="x").astype({"a": "Float64"})
    draws = frame.comp.draw(3, k=5, alpha=0)
    assert draws.index.names == ["draw", "sample"]
    assert draws.index.unique("draw").tolist() == [0, 1, 2]
    for _, draw in draws.groupby("draw"):
        assert_frame_equal(
            draw.droplevel(0).where(frame.notna()), frame, check_exact=True
        )
    assert_allclose(draws[TRUTH.columns].astype(float).sum(axis=1), 1)


def test_the_seed_decides_and_threads_do_not():
    first = FRAME.comp.draw(3, k=5, alpha=0, n_jobs=1)
    assert first.equals(FRAME.comp.draw(3, k=5, alpha=0, n_jobs=2))
    assert not first.equals(FRAME.comp.draw(3, k=5, alpha=0, random_state=1))


@pytest.mark.parametrize("method", ["jsd", "local"])
@pytest.mark.parametrize("scatter", [0, 0.01, 1])
def test_ranges_cover_and_are_no_wider_than_the_methods_errors(scatter, method):
    # "jsd" need not be wider than "local": the draws regress on the parts themselves.
    truth = TRUTH.mul(np.random.default_rng(0).lognormal(0, scatter, 500), axis=0)
    gaps = (frame := hide(truth, 0.25)).isna().to_numpy()
    draws = frame.comp.draw(100, method=method).to_numpy().reshape(100, *frame.shape)
    hidden, fills = truth.to_numpy()[gaps], frame.comp.impute(method=method).to_numpy()
    low, high = np.quantile(draws[:, gaps], [0.05, 0.95], axis=0)
    assert 0.84 < np.mean((low <= hidden) & (hidden <= high)) < 0.96
    misses = np.quantile(np.log(fills[gaps] / hidden), [0.05, 0.95])
    assert np.mean(np.log(high / low)) < 1.1 * np.ptp(misses)


def test_a_cell_takes_many_values():
    cell = FRAME.index[FRAME["a"].isna()][0]
    assert FRAME.comp.draw(200, k=5, alpha=0)["a"].xs(cell, level=1).nunique() == 200


def test_draws_stay_within_the_group():
    rows = np.random.default_rng(0).dirichlet(np.ones(4) * 50, 200)
    truth = table(*rows * np.tile([[1, 1, 1, 0], [1, 1, 0, 1]], (100, 1))).comp.close()
    frame = truth.assign(c=truth["c"][20:], d=truth["d"][20:], g=["x", "y"] * 100)
    draws = frame.comp.draw(20, by="g")
    assert ((draws["d"] == 0) == (draws["g"] == "x")).all()


def test_too_few_donors_to_show_the_spread():
    with warns("fewer donors"):
        table([1, 2, 3, 4], [4, 3, 2, 1], [1, 2, NA, NA]).comp.draw(k=1, alpha=1)


def test_pooled_intervals_cover_a_mean():
    population = correlated(20_000, 4)
    covered = []
    for seed in range(100):
        frame = hide(population.sample(120, random_state=seed), 0.4, 2, seed)
        draws = frame.comp.draw(10, k=6, alpha=0.5, random_state=seed).groupby("draw")
        between = 1.1 * draws.mean().var()
        variance = draws.var().mean() / 120 + between
        freedom = np.minimum(119, 9 * (variance / between) ** 2)
        reach = stats.t.ppf(0.975, freedom) * np.sqrt(variance)
        covered.append((draws.mean().mean() - population.mean()).abs() < reach)
    assert 0.91 <= pd.concat(covered).mean() <= 0.98


def test_m_is_a_count():
    with pytest.raises(ValueError, match="m must be a positive integer"):
        FRAME.comp.draw(0)


def test_draws_without_a_total_are_not_blown_up_by_donors_near_zero():
    rng = np.random.default_rng(0)
    values = rng.dirichlet(np.full(4, 0.4), 400) * rng.uniform(50, 150, (400, 1))
    truth = table(*np.where(values < 0.05, 0, values))
    frame = truth.assign(a=truth["a"][80:], b=truth["b"][80:])
    with quiet():
        drawn = frame.comp.draw(50)["a"].groupby(level=1).mean()[:80]
    assert drawn.mean() == pytest.approx(truth["a"][:80].mean(), rel=0.3)


@pytest.mark.parametrize("n", [100, 800], ids=["compared directly", "scanned"])
def test_an_empty_row_that_context_fills_is_drawn_with_its_entitys_scatter(n):
    rng = np.random.default_rng(0)
    site = np.arange(n) % (n // 20)
    truth = np.exp(rng.normal(size=(n // 20, 4))[site] + rng.normal(0, 0.3, (n, 4)))
    empty = rng.random(n) < 0.1
    df = pd.DataFrame(np.where(empty[:, None], NA, truth), columns=list("abcd"))
    draws = df.assign(site=site).comp.draw(100, method="local", entity="site")
    logs = np.log(draws[list("abcd")].to_numpy().reshape(100, n, 4)[:, empty])
    assert 0.25 < np.median(logs.std(axis=0)) < 0.45


def test_tiny_groups_borrow_their_scatter_from_the_table():
    rng = np.random.default_rng(0)
    group = np.arange(600) // 3
    truth = np.exp(rng.normal(size=(200, 4))[group] + rng.normal(0, 0.3, (600, 4)))
    hidden = (np.arange(600) % 6 == 0)[:, None] & [True, True, False, False]
    df = table(*np.where(hidden, NA, truth)).assign(g=group)
    draws = df.comp.draw(100, k=1, alpha=1, by="g", total=None)
    ratios = draws[list("abcd")].to_numpy().reshape(100, 600, 4) / truth
    low, high = np.quantile(ratios[:, hidden], [0.05, 0.95], axis=0)
    assert 0.85 < np.mean((low < 1) & (high > 1)) < 0.99
    assert np.median(high / low) < 10


def test_draws_of_parts_that_span_many_powers_of_ten_stay_near_the_table():
    truth = np.random.default_rng(0).gamma(0.1, size=(300, 4))
    df = table(*truth)
    df.iloc[::5, 0] = NA
    with quiet():
        draws = df.comp.draw(50, k=3, alpha=1, total=None)
        most = max(truth.max(), df.comp.impute(3, 1, total=None).max(axis=None))
    assert draws.max(axis=None) < 100 * most


def test_only_a_part_that_holds_zeros_is_drawn_as_zero():
    values = np.random.default_rng(0).lognormal(0, 1.5, (400, 4))
    values[::2, 3] = 0
    df = table(*values)
    df.loc[::5, "a"] = df.loc[1::5, "d"] = NA
    with quiet():
        draws = df.comp.draw(50, method="local", total=None)
    assert (draws["a"] > 0).all()
    drawn = draws["d"].unstack().loc[:, df["d"].isna()]
    assert 0.25 < (drawn == 0).mean(axis=None) < 0.65
