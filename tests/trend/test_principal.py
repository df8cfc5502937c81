import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pmst import DataError
from pmst.trend import PrincipalCoordinates


def mixed(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "b": rng.uniform(0, 900, n),
            "wet": rng.random(n) < 0.4,
            "soil": rng.choice(["clay", "peat", "sand"], n),
        }
    )


def squared_distances(rows, table):
    """Melo's eqs. 4 and 5, one pair at a time."""
    span = {name: np.ptp(table[name]) for name in "ab"}

    def similarity(r, s):
        near = 2 - abs(r.a - s.a) / span["a"] - abs(r.b - s.b) / span["b"]
        return (near + (r.wet and s.wet) + (r.soil == s.soil)) / (3 + (r.wet or s.wet))

    others = list(table.itertuples())
    return np.array([[1 - similarity(r, s) for s in others] for r in rows.itertuples()])


def classical(table):
    centre = np.eye(len(table)) - 1 / len(table)
    b = -centre @ squared_distances(table, table) @ centre / 2
    values, vectors = np.linalg.eigh(b)
    keep = np.flatnonzero(values > 1e-9)[::-1]
    return vectors[:, keep] * np.sqrt(values[keep]), values[keep], np.diag(b)


def test_old_and_new_rows_get_gowers_coordinates():
    table = mixed(30).iloc[[*range(30), 0, 0, 0, 5]]
    points, values, diagonal = classical(table)
    model = PrincipalCoordinates(k=6).fit(table)
    found = model.transform(table)
    sign = np.sign((found * points[:, :6]).sum(axis=0))
    assert_allclose(found * sign, points[:, :6], atol=1e-10)
    assert_allclose(model.eigenvalues_, values[:6])
    assert_allclose(model.transform(table[3:4]), found[3:4], atol=1e-12)
    new = mixed(5, seed=1)
    expected = (diagonal - squared_distances(new, table)) @ points / (2 * values)
    assert_allclose(model.transform(new) * sign, expected[:, :6], atol=1e-10)


def test_the_four_rules_choose_as_melo_describes():
    table = mixed(41)
    points, values, _ = classical(table)
    unit = points / np.sqrt(values)
    y = 5 + unit[:, [7, 2, 30]] @ [4, 3, 1] + np.random.default_rng(2).normal(0, 0.2, 41)

    def chosen(**options):
        return PrincipalCoordinates(**options).fit(table, y).selected_

    assert_array_equal(
        chosen(share=0.8), np.arange((values.cumsum() < 0.8 * values.sum()).sum() + 1)
    )
    r2 = np.array([stats.pearsonr(column, y)[0] ** 2 for column in points.T])
    order = np.argsort(-r2)
    assert_array_equal(chosen(k=3, select="correlation"), order[:3])
    c = np.cumsum((r2 * values)[order]) / (r2 @ values)
    assert_array_equal(chosen(select="predictability", share=0.95), order[: (c < 0.95).sum() + 1])
    design = np.c_[np.ones(41), points[:, :20]]
    beta, rss = np.linalg.lstsq(design, y)[:2]
    t = (beta / np.sqrt(rss / 20 * np.diag(np.linalg.inv(design.T @ design))))[1:]
    assert (
        set(chosen(select="t_test"))
        == set(np.flatnonzero(abs(t) > stats.t.ppf(0.975, 20)))
        >= {2, 7}
    )


@given(
    order=st.permutations(range(40)),
    landmarks=st.sampled_from([15, 500]),
    unit=st.floats(1e-9, 1e9),
)
def test_row_order_and_units_do_not_matter(order, landmarks, unit):
    table = mixed(40)
    expected = PrincipalCoordinates(4, landmarks=landmarks).fit_transform(table)
    moved = table.iloc[order].assign(b=lambda t: (t.b + 50) * unit)
    found = PrincipalCoordinates(4, landmarks=landmarks).fit_transform(moved)
    assert_allclose(found, expected[order], atol=1e-9)


def test_landmarks_come_close_to_the_exact_coordinates():
    table = mixed(300)
    found = PrincipalCoordinates(4, landmarks=100).fit_transform(table)
    exact = classical(table)[0]
    assert all(abs(stats.pearsonr(found[:, j], exact[:, j])[0]) > 0.99 for j in range(4))


def test_100_000_rows_give_centred_uncorrelated_coordinates():
    model = PrincipalCoordinates(3, landmarks=50)
    found = model.fit_transform(mixed(100_000))
    assert_allclose(found.mean(axis=0), 0, atol=1e-10)
    assert_allclose(found.T @ found, np.diag(model.eigenvalues_), atol=1e-6)


def test_an_array_works_like_a_table():
    table = mixed(20)[["a", "b"]]
    expected = PrincipalCoordinates(2).fit(table).transform(table[["b", "a"]])
    assert_array_equal(PrincipalCoordinates(2).fit_transform(table.to_numpy()), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: PrincipalCoordinates(2).fit(t).transform(t.assign(soil="ash")), "'ash'"),
        (lambda t: PrincipalCoordinates(2).fit(t).transform(t[["a"]]), "'b'"),
        (lambda t: PrincipalCoordinates(2).fit(t.assign(a=np.nan)), "missing"),
        (lambda t: PrincipalCoordinates(3).fit(t[["soil"]]), "only 2"),
        (lambda t: PrincipalCoordinates(1).fit(np.ones((5, 2))), "vary"),
        (lambda t: PrincipalCoordinates(2, "t_test").fit(t), "response"),
        (lambda t: PrincipalCoordinates(2, "best").fit(t), "one of"),
        (lambda t: PrincipalCoordinates(0).fit(t), "at least 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(DataError, match=message):
        call(mixed(20))
