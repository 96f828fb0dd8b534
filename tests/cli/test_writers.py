"""Tables read the same in their own writer, before and after."""

import json

import duckdb
import fastparquet
import footers
import geopandas
import numpy as np
import pandas as pd
import polars as pl
import polars.testing
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from lakes import by_path, compact, data_files, skipped, write


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "t").mkdir()
    return tmp_path / "t"


def save(folder, frames, **options):
    for number, frame in enumerate(frames):
        frame.to_parquet(folder / f"part-{number}.parquet", **options)


def frame(number):
    rows = 50 + number
    values = np.random.default_rng(number).permutation(rows) * 10 + number
    return pd.DataFrame(
        {
            "v": values,
            "text": [f"t{value}" for value in values],
            "maybe": pd.array([None if value % 3 else value for value in values], dtype="Int64"),
            "at": pd.to_datetime(values, unit="h", utc=True).tz_convert("Europe/Oslo"),
            "took": pd.to_timedelta(values, unit="s"),
        }
    )


INDEXES = {
    "range": lambda frame: frame,
    "offset range": lambda frame: frame.iloc[7::2],
    "unnamed": lambda frame: frame.set_axis(frame["v"].to_numpy()),
    "named": lambda frame: frame.set_index("text"),
    "datetime": lambda frame: frame.set_index("at"),
    "multi": lambda frame: frame.set_index(["text", "at"]),
    "categorical": lambda frame: frame.set_axis(
        pd.CategoricalIndex(frame["v"].astype(str).str[0], list("9876543210"), name="digit")
    ),
    "period": lambda frame: frame.set_axis(pd.period_range("2020-01", periods=len(frame), freq="M")),
    "interval": lambda frame: frame.set_axis(pd.interval_range(0, len(frame))),
    "column levels": lambda frame: frame.set_axis(pd.MultiIndex.from_product([["x"], frame.columns]), axis=1),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_pandas_indexes(folder, kind):
    save(folder, [INDEXES[kind](frame(number)) for number in range(3)])
    before = pd.read_parquet(folder)
    compact(folder)
    assert len(data_files(folder)) == 1
    pd.testing.assert_frame_equal(pd.read_parquet(folder), before)
    if kind != "column levels":
        compact(folder, "--sort", "v")
        pd.testing.assert_frame_equal(pd.read_parquet(folder), before.sort_values("v", ignore_index="range" in kind))


def test_a_named_range_index_is_data_and_is_never_lost(folder):
    def labelled(start):
        noise = np.random.default_rng(abs(start)).random(3000)
        return pd.DataFrame({"v": noise}, index=pd.RangeIndex(start, start - 6000, -2, name="id"))

    def each_file():
        return pd.concat(map(pd.read_parquet, data_files(folder))).sort_values("v")

    save(folder, map(labelled, [-6000, 0, -12_000, 77]))
    before = each_file()
    (partition,) = by_path(compact(folder, "--sort", "v", "--target-size", "64KiB")).values()
    assert partition["files_in"] == 3 and "keep their order" in partition["reason"]
    pd.testing.assert_frame_equal(each_file(), before)
    assert compact(folder, "--sort", "v", "--target-size", "16KiB")["totals"]["files_out"] > 2
    pd.testing.assert_frame_equal(each_file(), before)


@pytest.mark.parametrize("engine", ["pyarrow", "fastparquet"])
@pytest.mark.parametrize("flags", [[], ["--sort", "size", "--row-group-rows", "40"]], ids=["unsorted", "sorted"])
def test_categories_keep_their_order_used_or_not(folder, engine, flags):
    def sizes(number):
        values = np.random.default_rng(number).choice(["large", "small", None], 50)
        return pd.DataFrame(
            {
                "row": np.arange(50) + 50 * number,
                "size": pd.Categorical(values, ["small", "unused", "large"], ordered=True),
                "colour": pd.Categorical(["red"] * 50, ["yellow", "red", "blue"]),
                "never": pd.Categorical([None] * 50, ["z", "a"], ordered=True),
            }
        )

    save(folder, map(sizes, range(3)), engine=engine)
    before = pd.read_parquet(folder, engine=engine)
    compact(folder, *flags)
    assert len(data_files(folder)) == 1
    pd.testing.assert_frame_equal(pd.read_parquet(folder, engine=engine).sort_values("row", ignore_index=True), before)


def test_ordered_categories_that_grow_merge_and_those_that_conflict_do_not(folder):
    orders = [["low", "high"], ["low", "mid", "high"], ["low", "high"], ["high", "low"]]
    save(folder, [pd.DataFrame({"c": pd.Categorical(order, order, ordered=True)}) for order in orders])
    assert skipped(compact(folder, code=1)) == {"part-3.parquet": "unsupported"}
    (folder / "part-3.parquet").unlink()
    merged = pd.read_parquet(folder)["c"]
    assert (list(merged), list(merged.cat.categories)) == (sum(orders[:3], []), orders[1])


@pytest.mark.parametrize(("each", "index"), [(10, pa.int8()), (100, pa.int16())])
def test_dictionary_indices_are_widened_only_if_they_must_be(folder, each, index):
    names = [[f"name-{number}-{row}" for row in range(each + number)] for number in range(3)]
    save(folder, [pd.DataFrame({"c": pd.Categorical(some)}) for some in names])
    compact(folder)
    assert pq.read_schema(*data_files(folder)).field("c").type.index_type == index
    assert list(pd.read_parquet(folder)["c"]) == sum(names, [])


def test_frame_attributes_never_block_a_merge(folder):
    frames = [frame(number) for number in range(2)]
    frames[0].attrs, frames[1].attrs = {"source": "a.csv"}, {"source": "b.csv"}
    save(folder, frames)
    assert "PANDAS_ATTRS" in compact(folder)["notices"][0]
    assert (len(data_files(folder)), pd.read_parquet(folder).attrs) == (1, {})


@pytest.mark.parametrize("options", [{}, {"write_covering_bbox": True}], ids=["plain", "covering"])
def test_geopandas(folder, options):
    shapes = [[shapely.Point(1, 2)], [shapely.box(-20, 5, -10, 40), None], [shapely.Point(60, -7)], []]
    frames = [geopandas.GeoDataFrame({"n": np.arange(len(some))}, geometry=some, crs="EPSG:4326") for some in shapes]
    save(folder, frames, **options)
    before = geopandas.read_parquet(folder)
    compact(folder)
    (output,) = data_files(folder)
    after = geopandas.read_parquet(output)
    assert after.equals(before) and after.crs == before.crs
    for key in (footers.keys(output)["geo"], pq.read_schema(output).metadata[b"geo"]):
        column = json.loads(key)["columns"]["geometry"]
        assert (column["bbox"], column["geometry_types"]) == ([-20, -7, 60, 40], ["Point", "Polygon"])
    frames[0].to_crs("EPSG:3857").to_parquet(folder / "part-9.parquet", **options)
    assert '"geo")' in by_path(compact(folder))[""]["reason"]


@pytest.mark.parametrize("version", ["V1", "V2"])
def test_duckdb(folder, version):
    query = """
        SELECT i, (i % 200)::UTINYINT AS small, (18446744073709551615 - i)::UBIGINT AS huge, uuid() AS id,
          (i / 7)::DECIMAL(4, 1) AS d4, (-i / 7)::DECIMAL(30, 9) AS d30, INTERVAL (i) DAY AS span,
          json_object('a', i) AS doc, (['x', 'y'][1 + i % 2])::ENUM('y', 'x') AS choice, i::VARCHAR::BLOB AS blob,
          TIME '01:02:03' AS time, TIMETZ '01:02:03+00' AS zoned, DATE '0001-01-01' + i::INT AS day,
          make_timestamp(i)::TIMESTAMP_NS AS nanos, [i, NULL]::INT[2] AS pair, MAP {i: [{'a': i}]} AS deep,
          {'v': i, 'w': 'x'}::VARIANT AS anything, CASE WHEN i % 5 > 0 THEN i / 3 END AS ratio
        FROM range(?, ?) AS numbers(i)
    """
    for number in range(3):
        options = f"PARQUET_VERSION {version}, FIELD_IDS 'auto'"
        duckdb.execute(
            f"COPY ({query}) TO '{folder}/part-{number}.parquet' ({options})", [300 * number, 300 * number + 300]
        )

    def read():
        rows = f"FROM '{folder}/*.parquet' ORDER BY i"
        schema = duckdb.execute(
            "SELECT * EXCLUDE file_name FROM parquet_schema(?)", [str(data_files(folder)[0])]
        ).fetchall()
        return schema, duckdb.sql(rows).types, duckdb.sql(f"SELECT COLUMNS(*)::VARCHAR FROM ({rows})").fetchall()

    before = read()
    compact(folder, "--sort", "huge,id", "--not-in-a-table")
    assert (len(data_files(folder)), read()) == (1, before)


def test_polars(folder):
    for number in range(3):
        rows = pl.DataFrame({"i": range(100 * number, 100 * number + 100)})
        i = pl.col("i")
        rows.with_columns(
            category=(i // (number + 2)).cast(pl.String).cast(pl.Categorical),
            level=pl.Series(
                ["low", "high"] * 50 if number else ["high", "low"] * 50, dtype=pl.Enum(["low", "mid", "high"])
            ),
            wide=i.cast(pl.Int128),
            price=i.cast(pl.Decimal(20, 2)),
            at=i.cast(pl.Datetime("ns", "Asia/Tokyo")),
            took=i.cast(pl.Duration("ms")),
            pair=pl.concat_list(i, i).list.to_array(2),
            nested=pl.struct(i, nothing=pl.lit(None), texts=pl.concat_list(i.cast(pl.String))),
        ).write_parquet(folder / f"part-{number}.parquet")
    before = pl.read_parquet(folder)
    compact(folder, "--sort", "category:desc")
    assert len(data_files(folder)) == 1
    polars.testing.assert_frame_equal(pl.read_parquet(folder).sort("i"), before, categorical_as_str=True)


def test_other_keys_are_kept_where_they_agree(folder):
    for number in range(2):
        write(folder / f"{number}.parquet", pa.table({"a": [1]}, metadata={"owner": "ads", "batch": str(number)}))
    (notice,) = compact(folder)["notices"]
    (output,) = data_files(folder)
    assert '"batch"' in notice and pq.read_schema(output).metadata == {b"owner": b"ads"}
    assert set(footers.keys(output)) == {"owner", "ARROW:schema", "lakepress"}


def test_fastparquet(folder):
    for number in range(3):
        fastparquet.write(str(folder / f"part-{number}.parquet"), frame(number), times="int96", compression="LZ4")
    before = pd.read_parquet(folder, engine="fastparquet")
    compact(folder)
    pd.testing.assert_frame_equal(pd.read_parquet(*data_files(folder), engine="fastparquet"), before)


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"c": pl.Series(["b", "a"], dtype=pl.Enum(["z", "b", "a"]))}),
        pa.table({"c": pa.DictionaryArray.from_arrays(pa.array([2, 0], pa.int32()), ["x", "unused", "a"])}),
    ],
    ids=["a Polars enum", "an Arrow dictionary"],
)
def test_other_writers_categories_read_the_same_in_pandas(folder, table):
    for path in (folder / "0.parquet", folder / "1.parquet"):
        table.write_parquet(path) if isinstance(table, pl.DataFrame) else write(path, table)
    before = pd.read_parquet(folder)
    assert compact(folder)["totals"]["files_in"] == 2
    pd.testing.assert_frame_equal(pd.read_parquet(folder), before)


def test_inferred_categories_stay_sorted_and_numbers_have_no_order_to_conflict(folder):
    def inferred(names, numbers):
        return pd.DataFrame({"c": pd.Categorical(names, ordered=True), "n": pd.Categorical(numbers, [1, 2], True)})

    save(folder, [inferred(["b", "c"], [1, 2]), inferred(["a", "c"], [2, 1])])
    compact(folder)
    assert list(pd.read_parquet(*data_files(folder))["c"].cat.categories) == ["a", "b", "c"]


def test_a_key_that_is_not_utf8(folder):
    for number in range(2):
        write(folder / f"{number}.parquet", pa.table({"a": [1]}, metadata={"k": b"\xff\xfe"}))
    compact(folder)
    assert footers.keys(*data_files(folder))["k"] == b"\xff\xfe"
