"""Odd values, and footers that are wrong."""

import duckdb
import footers
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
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

    assert not any(is_excluded(name, value) for name in ("user", "token") for value in events(0, 200)[name][:40].to_pylist())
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
