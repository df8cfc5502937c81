import dataclasses
import io
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pmst
from pmst import DataError, DataWarning
from pmst.data import Observations, read_targets

FORMULA = "v ~ height + soil"


def assert_same(a, b):
    for name in ("X", "y", "design", "station"):
        assert_array_equal(getattr(a, name), getattr(b, name))


def test_a_clean_table_becomes_arrays(table, read):
    obs = read(table, FORMULA, transform="log", noise="sd")
    assert_array_equal(obs.X, np.c_[table.x - 10.5, table.y - 5, np.repeat(np.arange(6), 5)])
    assert_array_equal(
        obs.design[:, 1:], np.c_[table.height, table.soil == "peat", table.soil == "sand"]
    )
    assert obs.design_names == ("Intercept", "height", "soil[T.peat]", "soil[T.sand]")
    assert_allclose(obs.y, np.log(table.v))
    assert_allclose(obs.log_jacobian, -np.log(table.v))
    assert_allclose(obs.noise, table.sd / table.v)
    assert_array_equal(obs.station, np.tile([0, 2, 1, 4, 3], 6))
    with pytest.raises(dataclasses.FrozenInstanceError):
        obs.dropped = 1


def test_the_users_table_is_neither_changed_nor_shared(table, read):
    table["x"] = table.x.astype(str)
    table.loc[3, "v"] = np.nan
    before = table.copy(deep=True)
    obs = read(table, FORMULA)
    read_targets(obs.schema, table)
    pd.testing.assert_frame_equal(table, before)
    table.loc[0, ["v", "height"]] = -1.0
    assert obs.values[0] == obs.table.v[0] == before.v[0]


MESSES = {
    "numbers as text": lambda t: t.astype(str),
    "decimal commas": lambda t: t.assign(
        **{c: t[c].astype(str).str.replace(".", ",") for c in "xyv"}
    ),
    "padding": lambda t: t.astype(str).map(lambda text: f" {text}\u00a0"),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda t: t.astype(object),
    "decimals": lambda t: t.assign(v=[Decimal(str(v)) for v in t.v]),
    "small types": lambda t: t.astype({"x": "float32", "y": "float16", "height": "uint16"}),
    "categoricals": lambda t: t.astype(dict.fromkeys(["x", "date", "soil", "v"], "category")),
    "unused category": lambda t: t.astype(
        {"soil": pd.CategoricalDtype(["ash", "clay", "peat", "sand"])}
    ),
    "columns in the index": lambda t: t.set_index(["date", "x"]),
    "repeated labels": lambda t: t.set_axis(["a"] * len(t)),
    "padded names": lambda t: t.rename(columns={"x": "\ufeffx", "v": " v "}),
    "dict": lambda t: t.to_dict("list"),
    "empty rows": lambda t: t.reindex(range(-2, 33)),
}


@pytest.mark.parametrize("mess", MESSES)
def test_an_ordinary_table_reads_like_a_clean_one(table, read, mess):
    if mess == "arrow":
        pytest.importorskip("pyarrow")
    assert_same(read(MESSES[mess](table), FORMULA), read(table, FORMULA))


@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        (["1.234,5", "2,25", "−3"], [1234.5, 2.25, -3]),
        (["1,234.5", "2", "1e-9"], [1234.5, 2, 1e-9]),
        (["1 234,5", "0,125", "1,500"], [1234.5, 0.125, 1.5]),
        (["1,234,567", "1,000", "5"], [1234567, 1000, 5]),
        (["1.234", "2.500", "3"], [1.234, 2.5, 3]),
    ],
)
def test_the_decimal_mark_is_read_from_the_whole_column(table, read, texts, numbers):
    assert_array_equal(read(table[:3].assign(v=texts)).values, numbers)


def test_missing_responses_are_dropped_and_counted(table, read):
    table = table.astype({"v": object}).set_axis([f"r{i}" for i in range(30)])
    table.loc[["r1", "r2", "r3", "r4"], "v"] = [None, "", "N/A", np.nan]
    table.loc["r1", "x"] = np.nan
    obs = read(table)
    assert obs.dropped == 4
    assert list(obs.frame().index[:2]) == ["r0", "r5"]
    assert list(obs.frame()) == ["x", "y", "date"]
    assert obs.describe(1) == "row r5 (x=10.5, y=5, date=2021-03-11)"


def test_any_sampling_design_is_taken(table, read):
    assert read(pd.concat([table, table.assign(v=table.v + table.sd)])).station.max() == 4
    assert read(table.assign(x=np.arange(30.0))).station.max() == 29
    assert_array_equal(read(table[table.x == 25]).X, np.c_[np.zeros((6, 2)), np.arange(6)])
    assert_array_equal(read(table[:5]).X[:, 2], 0)
    assert read(table, space="x").X.shape == (30, 2)
    assert read(table, space=["x", "y", "height"]).schema.n_space == 3


def test_an_xarray_object_reads_like_its_table(table, read):
    cube = table.set_index(["date", "soil", "x"]).v.droplevel("soil").to_xarray()
    cube = cube.assign_coords(y=("x", table[:5].sort_values("x").y.to_numpy()))
    cube.attrs["units"] = "ppm"
    obs = read(cube.rename(None))
    assert_same(obs, read(table.sort_values(["date", "x"])))
    assert obs.schema.units == "ppm"
    assert read(table.set_index(["date", "x", "y"]).to_xarray(), FORMULA).dropped == 120


@given(
    order=st.permutations(range(30)),
    unit=st.sampled_from([1e-9, 1e-3, 1, 1e3, 1e9]),
    offset=st.sampled_from([0, -300, 5.4e6]),
    shift=st.integers(-50_000, 50_000),
)
def test_order_units_and_origins_do_not_matter(make_table, read, order, unit, offset, shift):
    table = make_table()
    clean = read(table, FORMULA + " + date").take(order)
    moved = table.iloc[order].assign(
        x=lambda t: (t.x + offset) * unit,
        y=lambda t: (t.y - offset) * unit,
        height=lambda t: t.height * unit,
        v=lambda t: t.v * unit,
        date=lambda t: t.date + pd.Timedelta(days=shift),
    )
    obs = read(moved, FORMULA + " + date")
    assert_allclose(obs.X / [unit, unit, 1], clean.X, atol=1e-8)
    assert_allclose(obs.design / [1, unit, 1, 1, 1], clean.design)
    assert_allclose(obs.y / unit, clean.y)
    assert_array_equal(obs.station, clean.station)


def test_folds_and_further_tables_share_the_schema(table, read):
    obs = read(table, FORMULA + " + scale(x)", noise="sd")
    late = (table.date > "2021-03-13").to_numpy()
    fold, again = obs.take(late), Observations.read(obs.schema, table[late])
    assert_same(fold, again)
    assert_array_equal(fold.noise, table.sd[late])
    assert fold.schema is obs.schema


def spoil(column, value):
    return lambda t: t.assign(**{column: t[column].astype(object).mask(t.index == 7, value)})


REFUSED = [
    (lambda t: t.rename(columns={"height": "Heigth"}), {}, "Did you mean 'Heigth'"),
    (lambda t: pd.DataFrame({"date;x;y;v": ["a"]}), {}, "sep=';'"),
    (lambda t: pd.DataFrame([list(t)], columns=list("ABCDEFG")).add_prefix("__"), {}, "skiprows"),
    (lambda t: pd.read_csv(io.StringIO("Report\n" + t.to_csv(index=False))), {}, "skiprows"),
    (lambda t: pd.concat([t, t.x], axis=1), {}, "2 columns called 'x'"),
    (lambda t: "data.csv", {}, "read_csv"),
    (spoil("v", np.inf), {}, "'v' has 1 value at infinity.*row 7"),
    (spoil("height", "-inf"), {}, "'height' has 1 value at infinity"),
    (spoil("v", "<0.5"), {}, "'<0.5', row 7"),
    (spoil("v", "1,5"), {}, "another decimal mark"),
    (lambda t: t.assign(v=["1,234", "2,345"] * 15), {}, "decimals or thousands"),
    (spoil("height", "high"), {}, r"C\(height\)"),
    (spoil("x", None), {}, "'x' is missing in 1 of 30 rows.*row 7"),
    (spoil("date", None), {}, "'date' is missing.*row 7"),
    (lambda t: t.assign(date=pd.NaT), {}, "'date' is missing"),
    (spoil("height", np.nan), {}, "'height' is missing"),
    (spoil("soil", None), {}, "'soil' is missing"),
    (spoil("sd", -1), {"noise": "sd"}, "standard deviations"),
    (spoil("v", 0), {"transform": "log"}, "row 7.*'sqrt' or 'log1p'"),
    (spoil("v", -1), {"transform": "log1p"}, "above -1"),
    (spoil("v", -0.1), {"transform": "sqrt"}, "at least 0"),
    (lambda t: t, {"transform": "cube"}, "Unknown transform"),
    (lambda t: t.assign(v=3.0), {}, "constant"),
    (lambda t: t.assign(v=np.nan), {}, "no values"),
    (lambda t: t[:2], {}, "Too few rows"),
    (lambda t: t[:5], {}, "at least 6"),
    (lambda t: t, {"space": None}, "Say where"),
    (lambda t: t, {"space": ["x", "y"], "lonlat": ["x", "y"]}, "not both"),
    (lambda t: t, {"space": ["x", "x"]}, "two roles"),
    (lambda t: t, {"lonlat": ["x"]}, "two columns"),
    (lambda t: t, {"noise": 0.3}, "name of a column"),
]


@pytest.mark.parametrize(("change", "options", "message"), REFUSED)
def test_bad_tables_are_refused_with_a_cure(table, read, change, options, message):
    with pytest.raises(DataError, match=message):
        read(change(table), FORMULA, **options)


@pytest.mark.parametrize("code", [-9999, -999.9, -99, 99999, 9.96921e36])
@pytest.mark.parametrize("column", ["v", "height"])
def test_codes_for_missing_data_are_warned_of(table, read, column, code):
    table.loc[4, column] = code
    with pytest.warns(DataWarning, match=f"{column}.*code for missing data.*row 4") as caught:
        read(table, FORMULA)
    assert [warning.filename.endswith("conftest.py") for warning in caught] == [True]


def test_nines_among_their_like_are_no_code(table, read):
    assert read(table.assign(v=np.arange(970, 1000))).values[-1] == 999


@pytest.mark.parametrize("spelling", ["Clay", "clay.", "ｃｌａｙ", "**clay**"])
def test_nearly_equal_categories_are_warned_of(table, read, spelling):
    with pytest.warns(DataWarning, match="both 'clay' and"):
        read(spoil("soil", spelling)(table), FORMULA)


def test_composed_and_decomposed_accents_are_one_category(table, read):
    obs = read(table.assign(soil=["\u00e9", "e\u0301", "a"] * 10), "v ~ soil")
    assert_array_equal(obs.design[:, 1:].T, [[1, 1, 0] * 10])


def test_these_layers_import_neither_pymc_nor_the_layers_above():
    root = Path(pmst.__file__).parent
    text = "".join(
        path.read_text("utf-8")
        for layer in ("data", "trend", "datasets")
        for path in (root / layer).glob("*.py")
    )
    imported = set(re.findall(r"(?m)^ *(?:from|import) ((?:pmst|pymc|pytensor)(?:\.\w+)?)", text))
    assert imported == {"pmst._codes", "pmst._errors", "pmst.data", "pmst.trend", "pmst.datasets"}


@pytest.mark.parametrize("name", ["v", "x", "date", "height", "soil"])
@pytest.mark.parametrize("cell", [[1, 2], {"value": 1}, np.ones(2)])
def test_a_cell_with_several_parts_is_refused(table, read, name, cell):
    table[name] = pd.Series([*table[name][:-1], cell], dtype=object)
    with pytest.raises(DataError, match=rf"(?s){name!r} has 1 value with several parts.*row 29"):
        read(table, FORMULA)
