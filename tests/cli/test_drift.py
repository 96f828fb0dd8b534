"""Partitions whose files have different schemas."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lakes import by_path, compact, data_files, statuses, write


def lake_of(tmp_path, *tables, **options):
    for number, table in enumerate(tables):
        write(tmp_path / "t" / f"part-{number}.parquet", pa.table(table), **options)
    return tmp_path / "t"


def reason(*arguments):
    return by_path(compact(*arguments))[""]["reason"]


def test_the_plan_says_how_schemas_differ_and_merge_schema_unites_them(tmp_path):
    old, new, other = {"id": [3, 1]}, {"note": ["x"], "id": [2]}, {"id": ["4"]}
    lake = lake_of(tmp_path, old, old, new, other)
    plan = reason(lake, "--dry-run")
    assert 'part-2.parquet adds "note", which --merge-schema unites' in plan
    assert 'part-3.parquet has "id" as BYTE_ARRAY STRING, not INT64' in plan
    assert 'cannot be united: "id" is INT64 in some files' in reason(lake, "--merge-schema", "--sort", "note,id")
    left, merged = (pq.ParquetFile(path).read() for path in data_files(lake))
    assert merged.equals(pa.table({"note": ["x", None, None, None, None], "id": [2, 1, 1, 3, 3]}))
    assert left.equals(pa.table(other))
    assert statuses(compact(lake, "--merge-schema", "--sort", "note,id")) == {"": "unchanged"}


@pytest.mark.parametrize("store_schema", [True, False])
def test_required_structs_and_lists_gain_fields(tmp_path, store_schema):
    def table(rows, *inner):
        item = pa.field("element", pa.struct([pa.field(name, pa.int8(), nullable=False) for name in inner]), False)
        outer = pa.struct([pa.field("items", pa.list_(item), False), pa.field(inner[0], item.type, False)])
        return pa.table({"s": rows}, pa.schema([pa.field("s", outer, nullable=len(inner) > 1)]))

    first = table([{"items": [{"a": 1}, {"a": 2}], "a": {"a": 3}}, {"items": [], "a": {"a": 4}}], "a")
    second = table([None, {"items": [{"b": 5, "c": 6}], "b": {"b": 7, "c": 8}}], "b", "c")
    lake = lake_of(tmp_path, first, second, store_schema=store_schema)
    compact(lake, "--merge-schema")
    assert pq.read_table(*data_files(lake))["s"].to_pylist() == [
        {"items": [{"a": 1, "b": None, "c": None}, {"a": 2, "b": None, "c": None}], "a": {"a": 3}, "b": None},
        {"items": [], "a": {"a": 4}, "b": None},
        None,
        {"items": [{"a": None, "b": 5, "c": 6}], "a": None, "b": {"b": 7, "c": 8}},
    ]


def test_pandas_types_and_indexes_survive_a_union(tmp_path):
    index = pd.Index(["k"], name="key")
    level = pd.Categorical(["low"], ["low", "high"], ordered=True)
    frames = [
        pd.DataFrame(
            {"at": pd.to_datetime([0], utc=True).tz_convert("Asia/Tokyo"), "n": pd.array([1], "Int64")}, index
        ),
        pd.DataFrame({"level": level, "n": pd.array([None], "Int64")}, index),
    ]
    lake = lake_of(tmp_path, *frames)
    compact(lake, "--merge-schema")
    merged = pd.read_parquet(*data_files(lake))
    assert list(merged.index) == ["k", "k"] and merged.index.name == "key"
    assert merged.dtypes.to_dict() == frames[0].dtypes.to_dict() | frames[1].dtypes.to_dict()
    assert merged.isna().to_numpy().tolist() == [[False, False, True], [True, True, False]]


def test_types_that_only_a_footer_key_tells_apart_are_never_united(tmp_path):
    lake = lake_of(tmp_path, {"a": pa.array([1], pa.duration("s"))}, {"a": pa.array([1], pa.duration("ms")), "b": [1]})
    assert 'their "ARROW:schema" differs' in reason(lake, "--merge-schema")
    assert len(data_files(lake)) == 2


@pytest.mark.parametrize(("columns", "kept"), [("ab", b"ab"), ("bc", None)])
def test_an_avro_schema_is_kept_only_if_it_has_every_column(tmp_path, columns, kept):
    tables = [
        pa.table({name: [1] for name in names}, metadata={"parquet.avro.schema": names}) for names in ("a", columns)
    ]
    lake = lake_of(tmp_path, *tables)
    notices = compact(lake, "--merge-schema")["notices"]
    assert (pq.read_metadata(*data_files(lake)).metadata.get(b"parquet.avro.schema"), len(notices)) == (kept, not kept)


def test_to_copies_a_good_file_as_it_is(tmp_path):
    lake = lake_of(tmp_path, {"a": range(30_000)}, {"a": [1]}, {"b": [2]})
    compact(lake, "--merge-schema", "--target-size", "128KiB", "--to", tmp_path / "out")
    copied, merged = data_files(tmp_path / "out")
    assert copied.read_bytes() == (lake / "part-0.parquet").read_bytes()
    assert pq.read_table(merged).to_pydict() == {"a": [1, None], "b": [None, 2]}


def test_pandas_integers_that_gain_nulls_are_not_rounded(tmp_path):
    lake = lake_of(tmp_path, pd.DataFrame({"a": [1]}), *[pd.DataFrame({"a": [2], "n": [2**60 + 1], "b": [True]})] * 2)
    compact(lake, "--merge-schema")
    merged = pd.read_parquet(*data_files(lake))
    assert (list(map(str, merged.dtypes)), merged["n"][2]) == (["int64", "Int64", "boolean"], 2**60 + 1)


def test_a_list_of_fixed_size_is_never_made_null(tmp_path):
    lake = lake_of(tmp_path, {"a": [1]}, {"a": [2], "e": pa.array([[1, 2]], pa.list_(pa.float32(), 2))})
    assert "a null list of fixed size" in reason(lake, "--merge-schema")
