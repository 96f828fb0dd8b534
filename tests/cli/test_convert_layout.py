"""The folders, buckets and files that `convert` makes."""

import os
import shlex
from datetime import date
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from heaps import BY_DAY, convert, orders, put, query, read
from lakes import as_json, by_path, compact, data_files, events, lakepress, snapshot, write


def folders(table):
    return sorted({str(path.parent.relative_to(table)) for path in data_files(table)})


def test_no_value_escapes_its_folder(tmp_path):
    values = ["../../out", "..", "/etc", "a/b=c", "50%", "%2F", "a b+c", "é", "x\ny", "a\0b", "*?[]", "_lakepress"]
    write(tmp_path / "in/a.parquet", pa.table({"k/ey": [*values, None], "id": range(len(values) + 1)}))
    table = tmp_path / "lake/t"
    convert(tmp_path / "in", table, "--partition-by", "k/ey")
    assert sorted(os.listdir(tmp_path)) == ["in", "lake"] and sorted(os.listdir(table.parent)) == ["_lakepress", "t"]
    assert {"k%2Fey=..%2F..%2Fout", "k%2Fey=a b+c", "k%2Fey=__HIVE_DEFAULT_PARTITION__"} < set(folders(table))
    assert sorted(unquote(folder) for folder in folders(table) if "HIVE" not in folder) == sorted(
        f"k/ey={v}" for v in values
    )
    found = ds.dataset(table, partitioning="hive").to_table().sort_by("id")
    assert found["k/ey"].to_pylist() == [*values, None]
    convert(table, tmp_path / "back", "--sort", "id")
    assert read(tmp_path / "back")["k/ey"].to_pylist() == [*values, None]


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        ("hour", ["1969-12-31-23", "2025-12-31-23"]),
        ("day", ["1969-12-31", "2025-12-31"]),
        ("month", ["1969-12", "2025-12"]),
        ("year", ["1969", "2025"]),
    ],
)
def test_folders_of_time_are_in_utc(tmp_path, unit, expected):
    source = put(tmp_path / "a.csv", "id,at\n1,1969-12-31T23:59:59.5Z\n2,2026-01-01T00:30:00+01:00\n3,\n")
    convert(source, tmp_path / "t", "--partition-by", f"p={unit}(AT)", env={"TZ": "Asia/Tokyo"})
    assert folders(tmp_path / "t") == [f"p={value}" for value in [*expected, "__HIVE_DEFAULT_PARTITION__"]]
    assert read(tmp_path / "t").column_names == ["id", "at"]


def test_a_table_by_user_becomes_one_by_day(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    for user in range(240):
        rows = events(user, 12).drop_columns("user")
        times = pa.array(1_766_102_400 + np.arange(12) * 21_000 + user, pa.timestamp("s", "UTC"))
        write(old / f"user_id={user}" / "part-0.parquet", rows.append_column("at", times))
    before = snapshot(old)
    flags = [*BY_DAY, "--sort", "user_id,at"]
    plan, done = convert(old, new, *flags, "--dry-run"), convert(old, new, *flags)
    assert snapshot(old) == before and folders(new) == [f"dt=2025-12-{day}" for day in (19, 20, 21)]
    assert done["totals"]["files_in"] == 240 and done["totals"]["files_out"] == 3
    assert {path: each["rows"] for path, each in by_path(plan).items()} == {
        p: e["rows"] for p, e in by_path(done).items()
    }
    assert 0.5 < plan["totals"]["bytes_out"] / done["totals"]["bytes_out"] < 2
    rows = 'SELECT id, user_id, kind, token, amount, tags, place, epoch("at") FROM t ORDER BY id'
    assert query(new, rows) == query(old, rows)
    assert query(new, 'SELECT count(*) FROM t WHERE dt <> "at"::DATE') == [(0,)]
    for path in data_files(new):
        users = pq.ParquetFile(path).read()["user_id"].to_pylist()
        assert users == sorted(users)
    assert compact(new, "--sort", "user_id,at")["totals"]["files_in"] == 0


def test_a_folder_may_replace_only_a_column_that_says_the_same(tmp_path):
    put(tmp_path / "in/dt=2025-12-19/a.csv", "id,at\n1,2025-12-19 10:00\n")
    convert(tmp_path / "in", tmp_path / "t", *BY_DAY)
    assert query(tmp_path / "t", "SELECT id, dt FROM t") == [(1, date(2025, 12, 19))]
    put(tmp_path / "in/dt=2025-12-19/b.csv", "id,at\n2,2025-12-20 00:01\n")
    assert "another name" in convert(tmp_path / "in", tmp_path / "t", *BY_DAY, code=1)["errors"][0]


def test_a_mass_of_tiny_partitions_is_refused_until_it_is_asked_for(tmp_path):
    count, table = 1500, tmp_path / "t"
    for number in range(3):
        rows = "".join(
            f"{row},{row % count},2025-12-19 10:00:00\n" for row in range(number * 60_000, (number + 1) * 60_000)
        )
        put(tmp_path / "in" / f"{number}.csv", "id,user,at\n" + rows)
    (error,) = convert(tmp_path / "in", table, "--partition-by", "user", code=2)["errors"]
    assert "1,500 partitions" in error and "--partition-by 'at_day=day(at)' --sort user" in error
    assert os.listdir(tmp_path) == ["in"]
    flags = ["--partition-by", "user", "--allow-small-partitions", "--memory", "64MiB"]
    convert(tmp_path / "in", table, *flags, wrapper=["prlimit", "--nofile=256:256"])
    assert len(data_files(table)) == count
    assert query(table, f"SELECT count(DISTINCT id), count(*), bool_and(id % {count} = user) FROM t") == [
        (180_000, 180_000, True)
    ]


def test_the_suggestion_for_hours_is_days(tmp_path):
    hours = np.datetime64("2025-01-01T00:00:00") + np.arange(2400) * 3600
    source = put(tmp_path / "a.csv", "id,at\n" + "".join(f"1,{hour}\n" for hour in hours))
    (error,) = convert(source, tmp_path / "t", "--partition-by", "h=hour(at)", code=2)["errors"]
    assert "--partition-by 'day=day(at)', which makes 100 partitions" in error


def test_a_hot_partition_is_split_to_the_target_size(tmp_path):
    rows = events(1, 60_000).append_column("hot", pa.array(np.arange(60_000) % 100 > 0))
    flags = ["--partition-by", "hot", "--target-size", "200KiB", "--sort", "user", "--codec", "snappy", "--bloom", "id"]
    convert(write(tmp_path / "a.parquet", rows), tmp_path / "t", *flags)
    paths = data_files(tmp_path / "t/hot=true")
    assert len(paths) > 4 and all(100 << 10 <= path.stat().st_size <= 400 << 10 for path in paths)
    users = read(tmp_path / "t/hot=true")["user"].to_pylist()
    assert users == sorted(users) and len(users) == 59_400
    chunks = f"parquet_metadata('{paths[0]}') WHERE path_in_schema = 'id'"
    found = query(tmp_path / "t", f"SELECT DISTINCT compression, bloom_filter_offset > 0 FROM {chunks}")
    assert found == [("SNAPPY", True)]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--partition-by", "usr"], 'the nearest is "user"'),
        (["--partition-by", "d=day(user)"], "--type user=timestamp"),
        (["--partition-by", "d=week(at)"], "hour, day, month or year"),
        (["--partition-by", "id,at,user"], "no column for the files"),
        (["--partition-by", "user", "--sort", "user"], "partition column"),
        (["--partition-by", "user", "--bucket-by", "user:4"], "partition column"),
        (["--bucket-by", "id:0"], "user_id:16"),
        (["--type", "id=number"], "is no type"),
        (["--rejects", "in/bad.jsonl"], "is in SRC"),
    ],
)
def test_a_wrong_call_touches_nothing(tmp_path, flags, words):
    put(tmp_path / "in/a.csv", orders(1))
    before = snapshot(tmp_path)
    assert words in convert("in", "t", *flags, code=2, cwd=tmp_path)["errors"][0]
    assert snapshot(tmp_path) == before


def test_report_gives_commands_that_cure(tmp_path):
    for day in range(20, 30):
        for month in (11, 12):
            write(tmp_path / f"fine/dt=2025-{month}-{day}/part-0.parquet", events(month * 100 + day))
        put(tmp_path / f"text/region=r{day % 2}/{day}.csv", orders(day))
    expected = {
        "over_partitioning": ("fine_repartitioned", ["dt_month=2025-11", "dt_month=2025-12"], 4000),
        "text_files": ("text_parquet", ["region=r0", "region=r1"], 300),
    }
    for finding in as_json("report", tmp_path, "--target-size", "64KiB")["findings"]:
        if finding["kind"] in expected:
            name, made, rows = expected.pop(finding["kind"])
            lakepress(*shlex.split(finding["command"])[1:])
            assert (folders(tmp_path / name), len(read(tmp_path / name))) == (made, rows)
    assert not expected


def test_folders_that_are_spelt_apart_stay_apart(tmp_path):
    for index, folder in enumerate(["u=1e3/k=1.1/n=-5", "u=1000/k=1.10/n=__HIVE_DEFAULT_PARTITION__", "_old"]):
        put(tmp_path / "in" / folder / "a.csv", f"id\n{index}\n")
    (skipped,) = convert(tmp_path / "in", tmp_path / "t")["tables"][0]["conversion"]["skipped_files"]
    assert query(tmp_path / "t", "FROM t ORDER BY id") == [(0, "1e3", "1.1", -5), (1, "1000", "1.10", None)]
    assert skipped["path"] == str(tmp_path / "in/_old")
