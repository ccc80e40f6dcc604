import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import NA, correlated, table, warns
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from pdcomp import CompositionError

LOGS = table([0, 1, 5, 2])  # the centred ones are -2, -1, 3 and 0
ROW = np.exp(LOGS)
NAMES = list("abcd")
SIGNS = pd.DataFrame(
    [[1, 1, -1, -1], [1, -1, 0, 0], [0, 0, -1, 1]], ["halves", "ab", "dc"], NAMES
)
PAIRS = {
    "clr": (lambda c, **o: c.clr(**o), lambda c: c.clr_inv()),
    "power": (lambda c, **o: c.clr(alpha=0.4, **o), lambda c: c.clr_inv(alpha=0.4)),
    "root": (lambda c, **o: c.clr(alpha=-1, **o), lambda c: c.clr_inv(alpha=-1)),
    "alr": (lambda c, **o: c.alr(**o), lambda c: c.alr_inv("d")),
    "ilr": (lambda c, **o: c.ilr(**o), lambda c: c.ilr_inv(NAMES)),
    "pivot": (lambda c, **o: c.ilr("pivot", **o), lambda c: c.ilr_inv(NAMES, "pivot")),
    "signs": (lambda c, **o: c.ilr(SIGNS, **o), lambda c: c.ilr_inv(NAMES, SIGNS)),
}
each_pair = pytest.mark.parametrize(("there", "back"), PAIRS.values(), ids=PAIRS)


def test_on_paper():
    def holds(result, **columns):
        assert result.iloc[0].to_dict() == pytest.approx(columns)

    holds(ROW.comp.clr(), a=-2, b=-1, c=3, d=0)
    holds(ROW.comp.alr(), a=-2, b=-1, c=3)
    holds(ROW.comp.alr("b"), a=-1, c=4, d=1)
    holds(ROW.comp.ilr(), ilr1=-(0.5**0.5), ilr2=-4.5 * (2 / 3) ** 0.5, ilr3=0)
    first, second = -8 / 3 * 0.75**0.5, -2.5 * (2 / 3) ** 0.5
    holds(ROW.comp.ilr("pivot"), ilr1=first, ilr2=second, ilr3=3 * 0.5**0.5)
    holds(ROW.comp.ilr(SIGNS), halves=-3, ab=-(0.5**0.5), dc=-3 * 0.5**0.5)
    # The roots are 0, 1 and 3, of 4.
    holds(table([0, 1, 9]).comp.clr(alpha=0.5), a=-2, b=-0.5, c=2.5)


def test_against_scikit_bio():
    theirs = pytest.importorskip("skbio.stats.composition")
    df = correlated(20, 4)
    x, basis = df.to_numpy(), theirs.sbp_basis(SIGNS.to_numpy())
    assert_allclose(df.comp.clr(), theirs.clr(x))
    assert_allclose(df.comp.alr("b"), theirs.alr(x, 1))
    assert_allclose(df.comp.ilr(), theirs.ilr(x))
    assert_allclose(df.comp.ilr(SIGNS), theirs.ilr(x, basis))
    assert_allclose(df.comp.variation().loc["a", "c"], theirs.vlr(x[:, 0], x[:, 2]))


@each_pair
def test_there_and_back_keeps_labels_and_other_columns(there, back):
    df = (7 * correlated(5, 4)).set_axis(pd.Index(list("vvwxy"), name="sample"))
    df.insert(0, "site", pd.Categorical(list("ppqqr")))
    df = df.assign(note="n").rename_axis(columns="part")
    df.iloc[1, 2] = NA
    before, coordinates = df.copy(), there(df.comp)
    assert coordinates.iloc[1, 1:-1].isna().all()
    expected = df.comp.close()
    expected.iloc[1, 1:-1] = NA
    assert_frame_equal(back(coordinates.comp), expected)
    assert_frame_equal(df, before)


@each_pair
def test_scale_and_dtypes(there, back):
    df = table([1, 2, 3, 4], [5, 1, 2, 9])
    other = df.assign(b=1000 * df["b"]).astype({"a": "Int64", "b": int, "c": object})
    assert_frame_equal(there(other.comp, scale={"b": 1e-3}), there(df.comp))
    assert back(there(df.iloc[:0].comp).comp).shape == (0, 4)


def test_columns_in_two_levels():
    df = pd.concat({"x": correlated(3, 3)}, axis=1)
    df["site", ""] = "s"
    coordinates = df.comp.ilr()
    assert list(coordinates) == [("ilr1", ""), ("ilr2", ""), ("site", "")]
    assert_frame_equal(coordinates.comp.ilr_inv(df.columns[:3]), df)
    assert_frame_equal(df.comp.alr().comp.alr_inv(("x", "c")), df)


@pytest.mark.parametrize("basis", [None, "pivot", SIGNS])
def test_ilr_keeps_aitchison_distances(basis):
    df = correlated(9, 4)
    z = df.comp.ilr(basis)
    assert_allclose(
        np.linalg.norm(z - z.iloc[0], axis=1), df.comp.aitchison(df.iloc[0])
    )


def test_a_basis_is_matched_by_label_and_may_leave_parts_out():
    assert_frame_equal(ROW.comp.ilr(SIGNS[list("dbac")]), ROW.comp.ilr(SIGNS))
    result = ROW.comp.ilr(SIGNS.loc[["ab"], ["a", "b"]])
    assert list(result) == ["ab", "c", "d"]


def test_ilr_inv_finds_its_columns_among_other_numbers():
    z = ROW.comp.ilr().assign(year=2020).iloc[:, ::-1]
    assert_allclose(z.comp.ilr_inv(NAMES)[NAMES], ROW.comp.close())
    renamed = z.rename(columns=str.upper)
    named = renamed.comp.ilr_inv(NAMES, parts=["ILR1", "ILR2", "ILR3"])
    assert_allclose(named[NAMES], ROW.comp.close())


@pytest.mark.parametrize("alpha", [1e-12, -1e-12, 1e-200])
def test_alpha_is_continuous_through_0(alpha):
    assert_allclose(ROW.comp.clr(alpha=alpha), ROW.comp.clr(), atol=1e-10)
    assert_allclose(ROW.comp.clr().comp.clr_inv(alpha=alpha), ROW.comp.close())


def test_a_zero_comes_back_from_a_positive_alpha():
    df = table([0, 1, 9], [0, 0, 0])
    back = df.comp.clr(alpha=0.3).comp.clr_inv(alpha=0.3)
    assert_allclose(back, [[0, 0.1, 0.9], [NA] * 3])


def test_huge_coordinates_do_not_overflow():
    assert_allclose(table([900, -900]).comp.clr_inv(), [[1, 0]])


def test_variation_uses_the_rows_that_have_both():
    df = correlated(30, 5) * [1, 1e9, 1, 1e-9, 1]
    df = df.mask(np.random.default_rng(0).random(df.shape) < 0.3)
    df.loc[1:, "e"] = NA
    result = df.comp.variation()
    for one, other in itertools.product(df, repeat=2):
        expected = np.log(df[one] / df[other]).var()
        assert_allclose(result.loc[one, other], expected, atol=1e-12)


@pytest.mark.parametrize("name", ["clr", "alr", "ilr", "variation"])
def test_zeros_are_refused_with_the_way_out(name):
    df = table([1, 0, 2, 0], [0, 0, 0, 0], [1, 2, 3, 0])
    with pytest.raises(CompositionError, match=r"zeros='counts'.*0: 'd'.*all 0: 1"):
        getattr(df.comp, name)()


def test_an_inverse_doubts_a_column_that_is_no_coordinate():
    df = correlated(9, 4)
    with warns("do not sum to 0.*parts="):
        df.comp.clr().assign(weight=3.5).comp.clr_inv()
    with warns("'visits'.*parts="):
        df.comp.alr().assign(visits=range(9)).comp.alr_inv("d")
    df.comp.clr().round(2).comp.clr_inv()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ROW.comp.alr("z"), "one of the parts"),
        (lambda: ROW.comp.alr().comp.alr_inv("a"), "already has.*'a'"),
        (lambda: ROW.comp.alr_inv(None), "label of the part"),
        (lambda: ROW.assign(ilr2="x").comp.ilr(), "already has.*'ilr2'"),
        (lambda: ROW.comp.clr(alpha=2), "from -1 to 1"),
        (lambda: ROW.comp.clr(alpha=[0, 1]), "one number"),
        (lambda: ROW.comp.clr().comp.clr_inv(alpha=1), "below -1.*column 'a'"),
        (lambda: table([np.inf, 1]).comp.clr_inv(), "infinite"),
        (lambda: table([1]).comp.clr_inv(), "at least 2"),
        (lambda: ROW.comp.ilr("helmert"), "'pivot'"),
        (lambda: ROW.comp.ilr(SIGNS.to_numpy()), "DataFrame of signs"),
        (lambda: ROW.comp.ilr(SIGNS.T), "basis= names columns"),
        (lambda: ROW.comp.ilr(SIGNS, parts=NAMES[:3]), "differ in 'd'"),
        (lambda: ROW.comp.ilr(2 * SIGNS), "0 only"),
        (lambda: ROW.comp.ilr(SIGNS.clip(lower=0)), "a part with -1"),
        (lambda: ROW.comp.ilr(SIGNS.assign(c=[-1, 1, -1])), "not orthogonal"),
        (lambda: ROW.comp.ilr(SIGNS.set_axis(list("xxy"))), "name of its own"),
        (lambda: ROW.comp.ilr().comp.ilr_inv(NAMES[:3]), "the table has 3"),
        (lambda: ROW.comp.ilr().comp.ilr_inv("abcd"), "list of"),
        (lambda: ROW.comp.ilr().comp.ilr_inv(list("aabc")), "each once"),
        (lambda: ROW.comp.ilr(SIGNS).comp.ilr_inv(NAMES, SIGNS[:2]), "has 2"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
