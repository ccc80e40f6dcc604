"""The manual's method without a parameter, through every door."""

import re

import pytest
from helpers import NA, ROOT, correlated, hide, table
from numpy.testing import assert_allclose

from pdcomp.core.methods import METHODS

FRAME = hide(correlated(80), 0.2)


@pytest.fixture(autouse=True)
def centre(monkeypatch):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    monkeypatch.setitem(METHODS, "centre", names["Centre"])


@pytest.mark.parametrize(("total", "fills"), [(10, [2, 6]), (None, [0.5, 1.5])])
def test_impute_and_explain(total, fills):
    frame = table([6, 1, 3, 0], [4, 1.5, 4.5, 0], [2, NA, NA, 0])
    assert_allclose(
        frame.comp.impute(method="centre", total=total).loc[2, "b":"c"], fills
    )
    result = frame.comp.explain(method="centre", total=total)
    assert result.rows.loc[2, "method"] == "centre" and result.rows["k"].isna().all()
    assert result.tuning is None and "centre" in result.report()


def test_it_takes_no_k():
    with pytest.raises(ValueError, match="has no k"):
        FRAME.comp.impute(3, method="centre")


def test_tune_and_evaluate():
    assert FRAME.comp.tune(method="centre").k is None
    errors = FRAME.comp.evaluate(["centre", "jsd"], repeats=2).summary["error"]
    assert errors["jsd"] < errors["centre"]


def test_draws_scatter_and_keep_the_total():
    draws = FRAME.comp.draw(5, method="centre")
    assert_allclose(draws.sum(axis=1), 1)
    assert (draws.groupby(level=1).std() > 1e-9).equals(FRAME.isna())


def test_the_transformer():
    pytest.importorskip("sklearn")
    from pdcomp.sklearn import CompositionalImputer

    filled = CompositionalImputer(method="centre").fit(FRAME).transform(FRAME)
    assert_allclose(filled, FRAME.comp.impute(method="centre"))


def test_dask():
    dd = pytest.importorskip("dask.dataframe")
    import pdcomp.dask  # noqa: F401

    filled = dd.from_pandas(FRAME, 3).comp.impute(method="centre").compute()
    assert_allclose(filled, FRAME.comp.impute(method="centre"))
