"""`run` over many tables, budgets, and the record of settled partitions."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from fleets import EAGER, by_table, config, metrics, run
from lakes import by_path, compact, data_files, events, ids, lakepress, make_lake, snapshot, start, statuses, write
from places import InBucket, encoded
from proxy import error


def test_of_twenty_tables_one_is_broken_and_one_is_held(tmp_path, bucket, proxy):
    lakes = {f"t{number:02}": make_lake(tmp_path / f"t{number:02}", ["dt=1"], rows=20) for number in range(20)}
    tables = [{"url": bucket.upload(lake, name), "sort": ["user"]} for name, lake in lakes.items()]
    tables[3]["sort"] = ["usr"]
    is_holding, may_go_on = threading.Event(), threading.Event()
    proxy.rule = lambda request: request.action == "begin" and (is_holding.set() or (may_go_on.wait() and None))
    holder = start("compact", bucket.url("t07"), *proxy.flags)
    assert is_holding.wait(60)
    path = config(tmp_path / "c.toml", *tables, defaults=EAGER | {"metrics-file": "m.prom"})
    document = run(path, code=1)
    may_go_on.set()
    holder.communicate()

    assert by_table(document) == {name: {"compacted"} for name in lakes} | {"t03": {"failed"}, "t07": {"busy"}}
    assert len(document["errors"]) == 1 and '"usr"' in document["errors"][0]
    found = metrics(tmp_path / "m.prom")
    assert found["last_run_exit_code", ""] == 1
    for name, lake in lakes.items():
        assert InBucket(bucket, name).ids() == ids(lake)
        assert (found["failures", name], found["busy_partitions", name]) == (name == "t03", name == "t07")
        assert (found["last_success_timestamp_seconds", name] > 0) == (name not in ("t03", "t07"))
        assert found["files_in", name] == (0 if name in ("t03", "t07") else 4)


def test_a_table_that_fails_at_any_stage_stops_no_other(tmp_path, bucket, lake, proxy):
    (make_lake(tmp_path / "delta") / "_delta_log").mkdir()
    proxy.rule = lambda request: error(403, "AccessDenied") if request.method == "PUT" else None
    read_only = {"url": bucket.upload(lake, "denied"), "endpoint": proxy.flags[1]}
    path = config(tmp_path / "c.toml", "absent", "s3://no-such-bucket/lost", "delta", "none-*", read_only, lake)
    document = run(path, code=1)
    assert by_table(document).pop("events") == {"compacted"} and len(document["errors"]) == 5


def test_a_budget_takes_the_worst_first_and_repeated_runs_finish(tmp_path):
    lakes = {
        name: make_lake(tmp_path / name, ["dt=1"], files, 20)
        for name, files in [("mild", 6), ("worst", 12), ("bad", 9)]
    }
    expected, limit = (
        {name: ids(lake) for name, lake in lakes.items()},
        sum(path.stat().st_size for path in data_files(lakes["worst"])),
    )
    path = config(tmp_path / "c.toml", *lakes, defaults=EAGER | {"max-bytes": limit, "metrics-file": "m.prom"})
    for name, backlog in [("worst", 15), ("bad", 6), ("mild", 0)]:
        plan, document = run(path, "--dry-run"), run(path)
        assert [table for table, found in by_table(document).items() if "compacted" in found] == [name]
        assert (
            by_table(plan)[name] == {"planned"}
            and plan["totals"]["bytes_in"] == document["totals"]["bytes_in"] <= limit
        )
        assert sum(value for key, value in metrics(tmp_path / "m.prom").items() if key[0] == "backlog_files") == backlog
    assert run(path)["totals"]["files_in"] == 0 and {name: ids(lake) for name, lake in lakes.items()} == expected


@pytest.mark.parametrize("has_destination", [False, True])
def test_a_budget_cuts_a_large_partition_into_groups(tmp_path, has_destination):
    lake = make_lake(tmp_path / "t", ["dt=1"], 40, 2000)
    expected, runs = ids(lake), []
    flags = ["--target-size", "256KiB", "--max-bytes", "1MB", *(["--to", tmp_path / "out"] if has_destination else [])]
    while spent := compact(lake, *flags)["totals"]["bytes_in"]:
        runs.append(spent)
        assert len(runs) < 10
    assert len(runs) >= 3 and max(runs) <= 1_000_000 and ids(tmp_path / "out" if has_destination else lake) == expected


def test_a_budget_below_any_group_still_does_one(lake):
    document = compact(lake, "--max-bytes", "1")
    assert sorted(each["code"] for each in by_path(document).values()) == ["over_budget", "small_files"]
    assert "larger than --max-bytes" in document["notices"][-1]


def test_work_that_fails_is_not_paid_for(tmp_path, bucket, proxy):
    urls = [
        bucket.upload(make_lake(tmp_path / name, ["dt=1"], files), name) for name, files in [("worst", 9), ("mild", 3)]
    ]
    proxy.rule = lambda request: (
        error(403, "AccessDenied") if request.action == "begin" and "worst/" in request.key else None
    )
    document = run(config(tmp_path / "c.toml", *urls), "--max-bytes", "1", *proxy.flags, code=1)
    assert by_table(document) == {"worst": {"failed"}, "mild": {"compacted"}}


def test_when_time_is_up_a_run_stops_cleanly_and_the_next_goes_on(tmp_path, place):
    expected, runs = place.fill(make_lake(tmp_path / "t", [f"dt={day}" for day in range(24)], 2, 10)), 0
    while "deferred" in statuses(document := compact(place.url, "--max-duration", "0s")).values():
        runs += 1
        assert document["totals"]["files_in"] > 0 and runs < 24
        assert {each["code"] for each in by_path(document).values() if each["status"] == "deferred"} == {"over_budget"}
        assert (place.ids(), place.litter()) == (expected, [])
    assert runs > 0 and (place.ids(), len(place.files())) == (expected, 24)


def test_a_thousand_settled_partitions_are_only_listed(tmp_path, bucket, proxy):
    place, data = InBucket(bucket), encoded(events(0, 5))
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda number: place.put(f"n={number % 1000}/part-{number}.parquet", data), range(1010)))
    path = config(tmp_path / "c.toml", place.url)
    assert run(path)["totals"]["files_out"] == 10
    assert by_table(run(path, *proxy.flags)) == {"events": {"unchanged"}}
    others = [request for request in proxy.requests if request.action != "list"]
    assert len(others) <= 3 and not any(".parquet" in request.key for request in others)
    assert proxy.count("list") < 1030

    proxy.requests.clear()
    place.put("n=500/late.parquet", data)
    assert run(path, *proxy.flags)["totals"]["files_in"] == 2
    assert {request.key.split("/")[1] for request in proxy.requests if ".parquet" in request.key} == {"n=500"}


def test_the_record_is_disposable_and_follows_the_settings(lake):
    compact(lake)
    (record,) = (lake.parent / "_lakepress/events/settled").iterdir()
    before = snapshot(lake.parent)
    assert set(statuses(compact(lake)).values()) == {"unchanged"} and snapshot(lake.parent) == before
    assert "no file has that column" in lakepress("compact", lake, "--sort", "nope", code=2).stderr
    assert set(statuses(compact(lake, "--sort", "user", "--dry-run")).values()) == {"planned"}
    for junk in [b"{", b'{"format_version": 99, "partitions": {}}']:
        record.write_bytes(junk)
        assert set(statuses(compact(lake)).values()) == {"unchanged"}
        (record,) = record.parent.iterdir()
    (lake / "dt=2025-12-19/bad.parquet").write_bytes(b"PAR1")
    compact(lake, code=1)
    compact(lake, code=1)


def test_files_that_come_of_age_are_looked_at_again(lake):
    for path in data_files(lake):
        os.utime(path, (time.time() - 3597,) * 2)
    compact(lake, "--min-age", "1h")
    time.sleep(3)
    compact(lake, "--min-age", "1h")
    assert len(data_files(lake)) == 2


@pytest.mark.parametrize(
    ("folders", "flags", "listed"),
    [
        ("dt={}-12-19/h={}", ["--since", "2025-01-01"], 3),
        ("{}/12/19/1{}", ["--since", "2025-12-19T11:00"], 4),
        ("y={}/h={}", ["--partitions", "y=2025,h>0"], 2),
    ],
)
def test_filters_limit_the_listing(tmp_path, bucket, proxy, folders, flags, listed):
    lake = make_lake(
        tmp_path / "t", [folders.format(year, hour) for year in (2023, 2024, 2025) for hour in (0, 1)], 2, 5
    )
    assert all(
        "2025" in path for path in statuses(compact(bucket.upload(lake, "t"), "--dry-run", *flags, *proxy.flags))
    )
    prefixes = {request.query["prefix"][0] for request in proxy.requests if request.action == "list"}
    assert (
        len({prefix for prefix in prefixes if prefix.startswith("t/") and prefix not in ("t/", "t/_delta_log/")})
        == listed
    )


def test_each_closed_hour_of_a_firehose_is_compacted_once(tmp_path):
    table, expected, compactions = tmp_path / "events", [], []
    path = config(tmp_path / "c.toml", {"url": table, "idle-for": "10m"}, defaults={})
    for minute in range(0, 200, 4):
        # Four minutes pass: the files grow older, and one more arrives.
        for file in data_files(table):
            os.utime(file, (file.stat().st_mtime - 240,) * 2)
        live = f"2025/12/19/{14 + minute // 60}"
        write(table / live / f"stream-{minute}.parquet", events(minute, 5))
        expected += events(minute, 5)["id"].to_pylist()
        found = statuses(run(path))
        compactions += [hour for hour, status in found.items() if status == "compacted"]
        assert found[live] == "deferred"
    assert compactions == [f"2025/12/19/{hour}" for hour in (14, 15, 16)]
    assert (ids(table), len(data_files(table))) == (expected, 3 + 5)


@pytest.mark.parametrize("budget", [("--max-bytes", "500KB"), ("--max-duration", "0s")])
def test_a_stream_of_small_jobs_does_not_starve_a_large_one(tmp_path, budget):
    lake = make_lake(tmp_path / "t", ["dt=large"], 2, 40_000)
    for number in range(8):
        make_lake(lake, [f"dt=small-{number}"], 9, 5)
        compact(lake, *budget)
    assert len(data_files(lake / "dt=large")) == 1


def test_a_tables_own_time_counts_from_its_own_work(tmp_path):
    tables = [{"url": make_lake(tmp_path / name, ["dt=1"]), "max-duration": "0s"} for name in "az"]
    assert by_table(run(config(tmp_path / "c.toml", *tables))) == {"a": {"compacted"}, "z": {"compacted"}}


def test_a_key_below_folders_that_are_ruled_out_is_still_checked(tmp_path):
    lake = make_lake(tmp_path / "t", ["region=eu/dt=1"])
    assert compact(lake, "--partitions", "region=us,dt=1")["totals"]["files_in"] == 0
    assert '"dtt"' in lakepress("compact", lake, "--partitions", "region=us,dtt=1", code=2).stderr
