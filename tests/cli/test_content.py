"""Odd values, and footers that are wrong."""

from datetime import datetime

import duckdb
import fastparquet
import footers
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fastparquet.cencoding import from_buffer
from lakes import by_path, compact, data_files, events, ids, read_in_name_order, statuses, write


def test_invalid_utf8_stays_as_it_is_and_out_of_the_statistics(tmp_path):
    values = [b"ok", b"\xff\xfe", b"caf\xe9", None]
    for number in range(2):
        write(tmp_path / "t" / f"{number}.parquet", pa.table({"s": pa.array(values).view(pa.string())}))
    compact(tmp_path / "t", "--sort", "s")
    (output,) = data_files(tmp_path / "t")
    found = pq.read_table(output)["s"].combine_chunks().view(pa.binary()).to_pylist()
    assert found == sorted(values[:3] * 2) + [None, None]
    assert not pq.read_metadata(output).row_group(0).column(0).statistics.has_min_max


def test_row_groups_are_the_truth_and_statistics_are_made_anew(tmp_path):
    def lie(footer):
        footer.num_rows = 0
        footer.row_groups[0].columns[1].meta_data.statistics.max_value = bytes(8)

    for number in range(2):
        path = write(tmp_path / "t" / f"{number}.parquet", events(number))
        with pq.ParquetWriter(path, events(0).schema) as writer:
            writer.write_table(events(number))
            writer.write_table(events(number).slice(0, 0))
    expected = read_in_name_order(tmp_path / "t")
    for path in data_files(tmp_path / "t"):
        footers.forge(path, lie)
    compact(tmp_path / "t")
    (output,) = data_files(tmp_path / "t")
    footer = pq.read_metadata(output)
    assert pq.read_table(output).equals(expected) and (footer.num_rows, footer.num_row_groups) == (400, 1)
    assert footer.row_group(0).column(1).statistics.max == max(expected["user"].to_pylist())


def test_a_column_that_had_a_bloom_filter_gets_one_again(tmp_path):
    for number in range(3):
        options = {"user": {"ndv": 200}, "token": {"ndv": 200}} if number else None
        write(tmp_path / "t" / f"{number}.parquet", events(number), bloom_filter_options=options)
    compact(tmp_path / "t", "--sort", "id")
    (output,) = map(str, data_files(tmp_path / "t"))
    query = "SELECT path_in_schema FROM parquet_metadata(?) WHERE bloom_filter_length > 0"
    assert duckdb.execute(query, [output]).fetchall() == [("user",), ("token",)]

    def is_excluded(column, value):
        query = "SELECT bloom_filter_excludes FROM parquet_bloom_probe(?, ?, ?)"
        return duckdb.execute(query, [output, column, value]).fetchall()[0][0]

    assert not any(
        is_excluded(name, value) for name in ("user", "token") for value in events(0, 200)[name][:40].to_pylist()
    )
    assert sum(is_excluded("user", value) for value in range(6000, 6100)) > 90


@pytest.mark.parametrize("is_true", [True, False])
def test_a_claimed_order_is_kept_only_if_it_is_true(tmp_path, is_true):
    lake = tmp_path / "t"
    for number in range(6):
        rows = events(number).sort_by("user" if is_true else "id")
        write(lake / f"part-{number}.parquet", rows, sorting_columns=[pq.SortingColumn(1)])
    document = compact(lake)
    column = read_in_name_order(lake)["user" if is_true else "id"].to_pylist()
    assert column == sorted(column) and len(document["notices"]) == (not is_true)
    assert len(pq.read_metadata(*data_files(lake)).row_group(0).sorting_columns) == is_true


@pytest.mark.parametrize(("sorted_rows", "status"), [(4000, "unchanged"), (2000, "compacted"), (1, "compacted")])
def test_a_good_file_stays_only_if_it_is_sorted_as_it_claims(tmp_path, sorted_rows, status):
    keys = np.sort(np.random.default_rng(1).random((4000 // sorted_rows, sorted_rows))).ravel()
    claim = {"sorting_columns": [pq.SortingColumn(0)], "row_group_size": 2000}
    lake = write(tmp_path / "t" / "a.parquet", pa.table({"k": keys}), **claim).parent
    assert statuses(compact(lake, "--sort", "k", "--target-size", "32KiB")) == {"": status}
    assert read_in_name_order(lake)["k"].to_pylist() == sorted(keys)


def test_a_claim_past_the_last_column_is_dropped(tmp_path):
    def point_away(footer):
        footer.row_groups[0].sorting_columns[0].column_idx = 99

    for number in range(2):
        path = write(tmp_path / "t" / f"{number}.parquet", events(number), sorting_columns=[pq.SortingColumn(0)])
        footers.forge(path, point_away)
    compact(tmp_path / "t")
    assert pq.read_metadata(*data_files(tmp_path / "t")).row_group(0).sorting_columns == ()


def test_a_good_file_of_tiny_row_groups_is_rewritten(tmp_path):
    path = write(tmp_path / "t" / "a.parquet", events(1, 5000), row_group_size=5)
    expected = ids(path.parent)
    assert by_path(compact(path.parent, "--target-size", path.stat().st_size))[""]["code"] == "tiny_row_groups"
    assert (pq.read_metadata(*data_files(path.parent)).num_row_groups, ids(path.parent)) == (1, expected)


def test_partition_columns_are_neither_added_nor_dropped(tmp_path):
    for number in range(4):
        columns = {"a": [number]} | ({"p": [1]} if number % 2 else {})
        write(tmp_path / "t" / f"p={number % 2}" / f"{number}.parquet", pa.table(columns))
    compact(tmp_path / "t", "--merge-schema")
    assert [pq.read_schema(path).names for path in data_files(tmp_path / "t")] == [["a"], ["a", "p"]]


def test_annotations_that_do_not_fit_their_types_come_through(tmp_path):
    def annotate(footer):
        footer.schema[1].converted_type = fastparquet.parquet_thrift.ConvertedType.INT_16

    for number in range(2):
        path = write(tmp_path / "t" / f"{number}.parquet", pa.table({"a": [number, 7]}), store_schema=False)
        footers.forge(path, annotate)
    compact(tmp_path / "t", "--sort", "a")
    (output,) = data_files(tmp_path / "t")
    assert footers.read(output).schema[1].converted_type == fastparquet.parquet_thrift.ConvertedType.INT_16
    assert list(fastparquet.ParquetFile(str(output)).to_pandas()["a"]) == [0, 1, 7, 7]


def test_int96_keeps_its_twelve_bytes(tmp_path):
    times = pa.array([datetime.max, None, datetime.min, datetime(1970, 1, 1)], pa.timestamp("us"))
    for number in range(2):
        write(tmp_path / "t" / f"{number}.parquet", pa.table({"at": times}), use_deprecated_int96_timestamps=True)
    assert "will not prune" in compact(tmp_path / "t", "--sort", "at")["notices"][0]
    file = pq.ParquetFile(*data_files(tmp_path / "t"), coerce_int96_timestamp_unit="us")
    chunk = file.metadata.row_group(0).column(0)
    assert (chunk.physical_type, chunk.has_column_index) == ("INT96", False)
    assert file.metadata.created_by.startswith("lakepress version ")
    assert file.read()["at"].to_pylist() == times.take([2, 2, 3, 3, 0, 0, 1, 1]).to_pylist()


def test_levels_in_the_obsolete_encoding(tmp_path):
    values = [1, None, None, 4, 5, 6, None, 8, None, 10]
    options = {"use_dictionary": False, "compression": "none", "data_page_version": "1.0", "write_statistics": False}
    path = write(tmp_path / "t" / "a.parquet", pa.table({"a": pa.array(values, pa.int32())}), **options)
    body, footer = footers.split(path)
    header = from_buffer(body[4:], "PageHeader")
    page = bytes([0b10011101, 0b01000000]) + body[-24:]
    header.data_page_header.definition_level_encoding = fastparquet.parquet_thrift.Encoding.BIT_PACKED
    header.compressed_page_size = header.uncompressed_page_size = len(page)
    header.crc = None
    footers.join(path, (b"PAR1" + bytes(header.to_bytes()) + page).ljust(len(body), b"\0"), footer)
    compact(path.parent, "--rewrite-all")
    assert read_in_name_order(path.parent)["a"].to_pylist() == values
