import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from numpy.testing import assert_allclose

from pdcomp.core.methods.censored.reach import Reach


def test_the_second_bound_is_worked_on_paper():
    detected = np.arange(8.0)[:, None] / 10
    logs = np.vstack([detected, [[np.nan]] * 2])
    low, high = np.vstack([detected, [[1], [-np.inf]]]), logs.copy()
    high[-2:] = [[np.inf], [-0.1]]
    reach = Reach.fit(logs, low, high)
    # Five values lie 0.1 to 0.5 beyond the sixth, the limits 0.8 and 0.6; add 0.5.
    up, down = 3 * (1.5 + 0.8 + 0.5) / 6, 6 * (1.5 + 0.6 + 0.5) / 6
    low = np.array([1, 0.3, -np.inf, 0.1, -np.inf])
    high = np.array([np.inf, np.inf, -0.1, 0.2, np.inf])
    low, high = reach.cut(low, high, np.zeros(5, dtype=int))
    assert_allclose(low, [1, 0.3, -0.1 - down, 0.1, -down])
    assert_allclose(high, [1 + up, 0.7 + up, -0.1, 0.2, 0.7 + up])


@pytest.mark.parametrize("both_sides", [False, True])
def test_a_long_lower_tail_does_not_carry_cells_far_above_a_limit(both_sides):
    truth = pd.DataFrame(np.random.default_rng(0).gamma(0.5, size=(400, 3)))
    least, most = truth[0].quantile([0.1 * both_sides, 0.85])
    above, below = truth[0] > most, truth[0] < least
    df, nothing = truth.copy(), truth * np.nan
    df.loc[above | below, 0] = np.nan
    options = {"k": 3, "alpha": 1, "total": None}
    options["lower"] = nothing.mask(df.isna() & (truth > most), most)
    if both_sides:
        options["limits"] = nothing.mask(df.isna() & (truth < least), least)
    with quiet():
        fills, draws = df.comp.impute(**options), df.comp.draw(50, **options)
    assert 0.7 < (fills[0] / truth[0])[above].median() < 1.5
    assert draws[0].max() < 30 * truth[0].max()


def test_outliers_do_not_carry_draws_far_below_a_limit():
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(400, 1)) + 0.1 * rng.standard_t(2, (400, 3))
    truth = pd.DataFrame(np.exp(logs), columns=list("abc"))
    limit = truth["a"].quantile(0.2)
    df = truth.assign(a=truth["a"].where(truth["a"] > limit))
    with quiet():
        draws = df.comp.draw(100, k=3, alpha=1, total=None, limits={"a": limit})
    assert draws["a"].min() > truth["a"].min() / 1000
