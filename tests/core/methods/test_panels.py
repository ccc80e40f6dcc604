"""Very wide tables, here with panels of a few parts."""

import numpy as np
import pandas as pd
import pytest
from helpers import NA, quiet
from numpy.testing import assert_allclose

from pdcomp.core.methods import panels
from pdcomp.core.methods.base import NearestDonors

RNG = np.random.default_rng(0)
# Two kinds of row in many sizes, so the nearest donor gives any gap exactly.
KINDS = RNG.lognormal(size=(2, 30)) * np.arange(30, 0, -1) ** 2
TRUTH = pd.DataFrame(KINDS[np.arange(20) % 2] * RNG.lognormal(size=(20, 1)))
FRAME = TRUTH.mask(RNG.random(TRUTH.shape) < 0.15)


@pytest.fixture(autouse=True)
def _small_panels(monkeypatch):
    for name, value in {"SHARED": 8, "OWN": 5, "LEAST_PARTS": 20}.items():
        monkeypatch.setattr(panels, name, value)


@pytest.mark.parametrize("method", ["jsd", "aitchison", "euclidean"])
@pytest.mark.parametrize("total", [None, TRUTH.sum(axis=1)], ids=["unknown", "known"])
def test_each_gap_is_filled_once_from_a_narrow_search(monkeypatch, method, total):
    widths, reaching = [], NearestDonors._reaching

    def watched(self, *args):
        widths.append(self.donors.values.shape[1])
        return reaching(self, *args)

    monkeypatch.setattr(NearestDonors, "_reaching", watched)
    with quiet():
        result = FRAME.comp.explain([1, 2], method=method, total=total)
    assert max(widths) <= 8 + 5
    # The donors' own gaps were completed by a model, and have a small say in the size.
    assert_allclose(result.data, TRUTH, rtol=0.1)
    links = result.neighbors
    assert_allclose(links.groupby("row")["weight"].sum(), 1)
    assert (links["row"] % 2 == links["donor"] % 2).all()
    assert (links["row"] != links["donor"]).all()


def test_a_row_without_the_shared_parts_is_compared_on_all():
    frame = FRAME.copy()
    frame.loc[0, TRUTH.comp.close().mean().nlargest(10).index] = NA
    with quiet():
        filled = frame.comp.impute(1, 1, total=None)
    assert_allclose(filled.loc[0], TRUTH.loc[0], rtol=0.1)


def test_the_order_of_the_parts_has_no_say():
    noisy = FRAME * np.random.default_rng(1).lognormal(0, 0.3, FRAME.shape)
    with quiet():
        one, other = (t.comp.impute(3, 0.5) for t in (noisy, noisy.iloc[:, ::-1]))
    assert_allclose(one, other[one.columns], rtol=1e-9)
