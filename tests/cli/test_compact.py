"""What `compact` makes of a lake on disk."""

import json
import os
import pty
import re
import subprocess

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from lakes import (
    BINARY,
    by_path,
    compact,
    content,
    data_files,
    events,
    ids,
    lakepress,
    make_lake,
    read_in_name_order,
    skipped,
    snapshot,
    statuses,
    write,
)

KIB = 1024


def test_three_engines_read_the_same_rows_and_a_second_run_changes_nothing(lake):
    before, expected = content(lake), ids(lake)
    document = compact(lake, "--sort", "user,id")
    assert content(lake) == before
    assert len(snapshot(lake)) == 2 + 2
    for source in (f"{lake}/**/*.parquet", f"{lake}/"):
        assert (
            sorted(row[0] for row in duckdb.execute("SELECT id FROM read_parquet(?)", [source]).fetchall()) == expected
        )
        assert sorted(pl.read_parquet(source)["id"]) == expected
    assert sorted(ds.dataset(lake, partitioning="hive").to_table()["id"].to_pylist()) == expected

    size = sum(path.stat().st_size for path in data_files(lake))
    assert (document["format_version"], document["dry_run"], document["errors"]) == (1, False, [])
    assert re.fullmatch(r"\d{8}T\d{6}Z-[0-9a-f]{4}", document["run_id"])
    assert document["totals"] | {"bytes_in": 0} == dict(files_in=8, files_out=2, bytes_in=0, bytes_out=size, rows=1600)
    assert document["tables"][0]["url"] == str(lake)
    partition = by_path(document)["dt=2025-12-19"]
    assert [partition[key] for key in ("status", "code", "reason")] == [
        "compacted",
        "small_files",
        "4 files under 128 MiB",
    ]

    settled = snapshot(lake.parent)
    assert set(statuses(compact(lake, "--sort", "user,id")).values()) == {"unchanged"}
    assert snapshot(lake.parent) == settled


def test_outputs_carry_statistics_an_index_checksums_and_their_order(lake):
    schema = pq.read_metadata(data_files(lake)[0]).schema
    compact(lake, "--sort", "kind:desc:nulls-first,place.zone")
    file = pq.ParquetFile(data_files(lake)[0], page_checksum_verification=True)
    assert file.metadata.schema.equals(schema)
    assert file.metadata.created_by.startswith("lakepress version 0.")
    group = file.metadata.row_group(0)
    assert group.sorting_columns == (pq.SortingColumn(2, True, True), pq.SortingColumn(6))
    for chunk in map(group.column, range(group.num_columns)):
        assert chunk.statistics.has_min_max and chunk.has_offset_index and chunk.has_column_index
    rank = {None: 0, "view": 1, "click": 2, "buy": 3}
    keys = [(rank[row["kind"]], row["place"]["zone"]) for row in file.read().to_pylist()]
    assert keys == sorted(keys)


@pytest.mark.parametrize(
    ("codec", "written"),
    [
        ("zstd:7", "ZSTD"),
        ("snappy", "SNAPPY"),
        ("gzip", "GZIP"),
        ("lz4", "LZ4_RAW"),
        ("brotli:2", "BROTLI"),
        ("none", "UNCOMPRESSED"),
    ],
)
def test_every_codec(lake, codec, written):
    before, expected = content(lake), ids(lake)
    compact(lake, "--codec", codec)
    assert duckdb.sql(f"SELECT DISTINCT compression FROM parquet_metadata('{lake}/*/*')").fetchall() == [(written,)]
    assert content(lake) == before
    assert sorted(pl.read_parquet(lake)["id"]) == ids(lake) == expected


def test_without_a_sort_rows_keep_their_order_and_the_summary_says_what_one_would_add(tmp_path):
    lake = make_lake(tmp_path / "t", [""], files=12)
    assert "With --sort" in lakepress("compact", lake).stdout
    assert read_in_name_order(lake)["id"].to_pylist() == ids(lake)


@pytest.mark.parametrize("memory", ["2GiB", "16MiB"])
def test_files_are_near_the_target_sorted_across_and_as_predicted(tmp_path, memory):
    lake = make_lake(tmp_path / "t", [""], files=30, rows=10_000)
    before = content(lake)
    flags = ["--sort", "user,id", "--target-size", "512KiB", "--memory", memory, "--spill-dir", tmp_path / "spill"]
    predicted = compact(lake, *flags, "--dry-run")["totals"]
    assert not (tmp_path / "spill").exists()
    real = compact(lake, *flags)["totals"]
    assert abs(predicted["bytes_out"] / real["bytes_out"] - 1) < 0.1
    assert real["files_out"] > 5
    assert all(384 * KIB <= path.stat().st_size <= 640 * KIB for path in data_files(lake))
    rows = read_in_name_order(lake).select(["user", "id"])
    assert rows.equals(rows.sort_by([("user", "ascending"), ("id", "ascending")]))
    assert content(lake) == before
    assert list((tmp_path / "spill").iterdir()) == []


def test_an_oversized_file_is_split_and_a_good_one_is_left(tmp_path):
    lake = tmp_path / "t"
    write(lake / "huge.parquet", events(1, 200_000), row_group_size=200_000)
    good = write(lake / "good.parquet", events(2, 15_000))
    before, untouched = content(lake), snapshot(lake)[good]
    assert by_path(compact(lake, "--target-size", "512KiB"))[""]["code"] == "oversized_files"
    assert all(384 * KIB <= path.stat().st_size <= 640 * KIB for path in data_files(lake) if path != good)
    assert (content(lake), snapshot(lake)[good]) == (before, untouched)


def test_row_group_flags(tmp_path):
    def groups(name, *flags):
        lake = make_lake(tmp_path / name, [""], files=2, rows=20_000)
        compact(lake, *flags)
        return duckdb.sql(
            f"SELECT any_value(row_group_num_rows), sum(total_compressed_size) FROM parquet_metadata('{lake}/*')"
            " GROUP BY row_group_id ORDER BY row_group_id"
        ).fetchall()

    assert [rows for rows, _ in groups("rows", "--row-group-rows", 15_000)] == [15_000, 15_000, 10_000]
    sizes = [size for _, size in groups("size", "--row-group-rows", 15_000, "--row-group-size", "100KiB")]
    assert all(70 * KIB < size < 110 * KIB for size in sizes)


def test_max_group_size_bounds_each_swap_and_still_converges(tmp_path):
    lake = make_lake(tmp_path / "t", [""], files=9)
    before, limit = content(lake), 3 * max(path.stat().st_size for path in data_files(lake))
    assert compact(lake, "--max-group-size", limit)["totals"]["files_out"] == 3
    assert statuses(compact(lake, "--max-group-size", limit)) == {"": "unchanged"}
    assert compact(lake)["totals"]["files_out"] == 1
    assert content(lake) == before


def test_rewrite_all_changes_the_codec_once(lake):
    compact(lake, "--sort", "user")
    assert compact(lake, "--codec", "snappy")["totals"]["files_in"] == 0
    document = compact(lake, "--codec", "snappy", "--rewrite-all")
    assert {(each["code"], each["sort"]) for each in by_path(document).values()} == {("rewrite_all", "user")}
    assert compact(lake, "--codec", "snappy", "--rewrite-all")["totals"]["files_in"] == 0


def test_a_dry_run_changes_nothing_anywhere(lake, tmp_path):
    before = snapshot(tmp_path)
    document = compact(lake, "--dry-run", "--sort", "user", env={"XDG_CACHE_HOME": str(tmp_path / "cache")})
    assert (document["dry_run"], set(statuses(document).values())) == (True, {"planned"})
    assert snapshot(tmp_path) == before


def test_partitions_at_any_depth_and_with_odd_names(tmp_path):
    names = [
        "a=1/b=x y/c=01",
        "a=1/b=%2F%25+#/c=é",
        "a=__HIVE_DEFAULT_PARTITION__",
        "_u=1",
        "2025/12/19/14",
        "a=\x1b[31m",
    ]
    lake = make_lake(tmp_path / "t", names, files=2)
    before = content(lake)
    assert "\x1b" not in lakepress("compact", lake, "--dry-run").stdout
    assert statuses(compact(f"file://{lake}/")) == dict.fromkeys(names, "compacted")
    assert content(lake) == before
    assert not any(path.name.endswith(".parquet") for path in (tmp_path / "_lakepress").rglob("*"))


@pytest.mark.parametrize(
    ("flags", "days"),
    [
        (["--partitions", "dt>=2025-12-19,region=eu|us", "--partitions", "dt!=2025-12-20"], [19, 21]),
        (["--since", "2025-12-20"], [20, 21]),
        (["--until", "2025-12-19"], [18, 19]),
        (["--exclude", "dt=2025-12-1*"], [20, 21]),
    ],
)
def test_filters(tmp_path, flags, days):
    lake = make_lake(tmp_path / "t", [f"dt=2025-12-{day}/region=eu" for day in range(18, 22)], files=2)
    assert statuses(compact(lake, *flags)) == {f"dt=2025-12-{day}/region=eu": "compacted" for day in days}
    assert len(data_files(lake)) == 8 - len(days)


def test_ages_exclusions_and_min_files(tmp_path):
    lake = make_lake(tmp_path / "t", [""], files=5)
    assert statuses(compact(lake, "--min-age", "1h")) == {"": "deferred"}
    for path in data_files(lake)[:4]:
        os.utime(path, (0, 0))
    assert by_path(compact(lake, "--idle-for", "1h"))[""]["code"] == "not_idle"
    assert by_path(compact(lake, "--min-files", 6))[""]["code"] == "too_few_files"
    document = compact(lake, "--min-age", "1h", "--exclude", "part-0.*", "--verify", "counts", "--jobs", 1)
    assert skipped(document) == {"part-0.parquet": "excluded", "part-4.parquet": "too_young"}
    assert (document["totals"]["files_in"], len(data_files(lake))) == (3, 3)


def test_several_tables_need_asking_for(tmp_path):
    for name in ("events", "events_old"):
        make_lake(tmp_path / name, ["dt=1"])
    (tmp_path / "LICENSE").write_text("no table")
    before = snapshot(tmp_path)
    message = lakepress("compact", tmp_path, code=2).stderr
    assert "events, " in message and "events_old" in message and "--all-tables" in message
    assert compact(tmp_path, "--dry-run")["totals"]["files_in"] == 8
    assert snapshot(tmp_path) == before
    assert compact(tmp_path / "events")["totals"]["files_in"] == 4
    assert compact(tmp_path, "--all-tables")["totals"]["files_in"] == 4


def test_files_of_other_schemas_stay_apart(tmp_path):
    lake = make_lake(tmp_path / "t", [""], files=2)
    for number in (8, 9):
        write(lake / f"part-{number}.parquet", events(number).drop_columns("user"))
    expected = ids(lake)
    document = compact(lake, "--sort", "user,token")
    assert "differ in schema" in by_path(document)[""]["reason"]
    assert '"user"' in document["notices"][0]
    assert (ids(lake), len(data_files(lake))) == (expected, 2)


def test_a_partition_of_empty_files_keeps_one(tmp_path):
    for number in range(3):
        write(tmp_path / "t" / f"{number}.parquet", events(1).slice(0, 0))
    compact(tmp_path / "t", "--sort", "user")
    (only,) = data_files(tmp_path / "t")
    assert pq.read_table(only).shape == (0, 7)


def test_pandas_files_of_different_lengths_merge_and_read_back(tmp_path):
    (tmp_path / "t").mkdir()
    frames = [pd.DataFrame({"n": range(rows), "s": "x"}) for rows in (3, 5)]
    for number, frame in enumerate(frames):
        frame.to_parquet(tmp_path / "t" / f"{number}.parquet")
    compact(tmp_path / "t")
    (only,) = data_files(tmp_path / "t")
    pd.testing.assert_frame_equal(pd.read_parquet(only), pd.concat(frames, ignore_index=True))
    assert json.loads(pq.read_schema(only).metadata[b"pandas"])["index_columns"][0]["stop"] == 8


def test_files_whose_dates_spark_reads_differently_stay_apart(tmp_path):
    for number, version in enumerate(["2.4.8", "3.5.0", "4.0.1"]):
        table = pa.table({"id": [number]}, metadata={"org.apache.spark.version": version})
        write(tmp_path / "t" / f"{number}.parquet", table, store_schema=True)
    compact(tmp_path / "t")
    assert [pq.read_table(path)["id"].to_pylist() for path in data_files(tmp_path / "t")] == [[0], [1, 2]]


@pytest.mark.parametrize(("answer", "files"), [("n", 8), ("y", 2)])
def test_on_a_terminal_it_asks_first_and_draws_a_bar(lake, answer, files):
    ours, theirs = pty.openpty()
    run = subprocess.Popen(
        [BINARY, "compact", lake], stdin=theirs, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    )
    os.close(theirs)
    screen = b""
    while b"[y/N]" not in screen:
        screen += os.read(ours, 4096)
    assert b"after (predicted)" in screen and len(data_files(lake)) == 8
    os.write(ours, f"{answer}\n".encode())
    with pytest.raises(OSError):
        while True:
            screen += os.read(ours, 4096)
    assert (run.wait(), len(data_files(lake))) == (0, files)
    assert (b" left" in screen) == (answer == "y")


def test_demo(tmp_path):
    text = lakepress("demo", tmp_path / "demo").stdout
    found = duckdb.sql(f"SELECT count(*) FROM '{tmp_path}/demo/clicks/*/*.parquet' WHERE user_id = 42424").fetchall()[
        0
    ][0]
    assert found > 0 and re.search(rf"rows found +{found} +{found}\n", text)
    assert int(re.search(r"reads (\d+) times less", text)[1]) > 10
    lakepress("demo", tmp_path / "demo", code=2)


def test_a_few_very_large_rows_still_give_even_files_and_a_fair_prediction(tmp_path):
    random, rows = np.random.default_rng(1), 60_000
    blobs = [None] * (rows - 3000) + [random.bytes(2000) for _ in range(3000)]
    write(tmp_path / "t" / "one.parquet", pa.table({"id": range(rows), "blob": blobs}))
    assert compact(tmp_path / "t", "--target-size", "1MiB", "--dry-run")["totals"]["bytes_out"] > 60_000
    compact(tmp_path / "t", "--target-size", "1MiB")
    assert all(768 * KIB <= path.stat().st_size <= 1280 * KIB for path in data_files(tmp_path / "t"))
    assert ids(tmp_path / "t") == list(range(rows))


def test_uncompressed_partitions_of_one_size_are_predicted_apart(tmp_path):
    for name, values in [("zeros", np.zeros(50_000)), ("noise", np.random.default_rng(1).random(50_000))]:
        for number in range(2):
            path = tmp_path / "t" / f"p={name}" / f"{number}.parquet"
            write(path, pa.table({"v": values + number}), compression="none", use_dictionary=False)
    predicted = by_path(compact(tmp_path / "t", "--dry-run"))
    assert predicted["p=noise"]["bytes_out"] > 100 * predicted["p=zeros"]["bytes_out"]


def test_the_splits_of_a_data_set_stay_apart(tmp_path):
    for number, name in enumerate(["train-0", "train-1", "test-0", "test-1"]):
        write(tmp_path / "t" / f"{name}-of-2.parquet", events(number))
    for _ in range(2):
        compact(tmp_path / "t")
        assert [path.name.split("-")[0] for path in data_files(tmp_path / "t")] == ["test", "train"]


def test_state_inside_the_table_is_never_taken_for_data(lake):
    expected = ids(lake)
    assert "must skip _lakepress" in compact(lake, "--state", lake)["notices"][0]
    assert compact(lake, "--state", lake)["totals"]["files_in"] == 0
    assert compact(lake, "--all-tables")["totals"]["files_in"] == 0
    assert ids(lake) == expected


def test_large_row_groups_are_taken_over_unless_an_encoding_is_asked_for(tmp_path):
    options = {"compression": "zstd", "data_page_version": "1.0"}
    for folder in ("t", "u"):
        for number in range(3):
            write(tmp_path / folder / f"part-{number}.parquet", events(number, 80_000), **options)
    expected, predicted = content(tmp_path / "t"), compact(tmp_path / "t", "--dry-run")["totals"]["bytes_out"]
    done = by_path(compact(tmp_path / "t"))[""]
    assert done["bytes_reused"] > 0.99 * done["bytes_out"] and predicted == pytest.approx(done["bytes_out"], 0.02)
    assert content(tmp_path / "t") == expected
    assert by_path(compact(tmp_path / "u", "--rewrite-all"))[""]["bytes_reused"] == 0
    assert [compact(tmp_path / "t", "--rewrite-all")["totals"]["files_in"] for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("is_odd", [False, True])
def test_a_page_that_the_proofs_reader_turns_down_is_encoded_and_not_copied(tmp_path, is_odd):
    schema = pa.schema([pa.field("id", pa.int64(), nullable=False)])
    options = {"compression": "zstd", "data_page_version": "1.0", "use_dictionary": False, "write_statistics": False}
    for number in range(2):
        rows = pa.table([range(number * 100_000, (number + 1) * 100_000)], schema=schema)
        path = write(tmp_path / f"t/part-{number}.parquet", rows, write_page_checksum=True, **options)
        # A header gets an unknown encoding for levels that the column lacks, and loses its empty statistics.
        path.write_bytes(path.read_bytes().replace(b"\x15\x06\x1c\x00", b"\x15\x7e\x2c\x00", is_odd))
    assert (by_path(compact(tmp_path / "t"))[""]["bytes_reused"] == 0) == is_odd
    assert len(list(tmp_path.glob("_lakepress/t/journal/*/*.0.json"))) == 1 + is_odd
    assert read_in_name_order(tmp_path / "t")["id"].to_pylist() == list(range(200_000))
