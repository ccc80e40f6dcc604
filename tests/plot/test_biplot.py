import numpy as np
import pytest
from helpers import correlated, table
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from pdcomp import CompositionError

plt = pytest.importorskip("matplotlib.pyplot")
plt.switch_backend("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def places(ax):
    return np.vstack([points.get_offsets() for points in ax.collections])


def test_three_parts_lie_at_their_aitchison_distances():
    df = correlated(12, 3)
    between = df.comp.pairwise(metric="aitchison").to_numpy()[np.triu_indices(12, 1)]
    assert_allclose(pdist(places(df.comp.plot.biplot())), between)


@pytest.mark.parametrize("rows", [4, 30])
def test_axes_and_rays_are_those_of_the_singular_value_decomposition(rows):
    centred = correlated(rows, 5).comp.clr()
    u, s, v = np.linalg.svd(centred - centred.mean(), full_matrices=False)
    ax = centred.comp.plot.biplot()
    assert_allclose(np.abs(places(ax)), np.abs(u * s)[:, :2])
    assert f"{s[1] ** 2 / np.sum(s**2):.1%}" in ax.get_ylabel()
    tips = {text.get_text(): text.xy for text in ax.texts}
    rays = np.array([tips[name] for name in centred])
    assert_allclose(np.abs(rays / np.linalg.norm(rays, axis=0)), np.abs(v[:2].T))


def test_groups_imputed_rows_and_rows_with_a_gap():
    df = correlated(20, 4).assign(site=["x", "y"] * 10)
    df.loc[0, "a"] = np.nan
    ax = df.comp.plot.biplot(by="site", imputed=df.index.to_series() < 4)
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["x", "y", "imputed (3 rows)"]
    assert len(places(ax)) == 19


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, 2, 0], [2, 1, 1], [3, 1, 2]], "zeros="),
        ([[1, 2], [2, 1], [3, 1]], "needs 3 parts"),
        ([[1, 2, 4], [2, 4, 8], [3, 6, 12]], "same ratios"),
    ],
)
def test_what_has_no_biplot(rows, message):
    with pytest.raises(CompositionError, match=message):
        table(*rows).comp.plot.biplot()


def test_a_centred_triangle_has_the_geometric_mean_in_the_middle():
    pytest.importorskip("mpltern")
    ax = (correlated(30, 3) * [1, 0.001, 20]).comp.plot.ternary(center=True)
    shares = ax.transProjection.inverted().transform(places(ax))
    assert np.ptp(np.log(shares).mean(axis=0)) < 0.1  # the factors have two digits
