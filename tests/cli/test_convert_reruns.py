"""Reruns, crashes and rivals: every row of every source, exactly once."""

import gzip
import json
import os
import random
import shutil
import threading
import time

import pytest
from heaps import BY_DAY, conversion, convert, order_ids, orders, put
from lakes import as_json, compact, data_files, events, ids, lakepress, snapshot, start, statuses, write
from places import InBucket
from proxy import RESET, error


@pytest.fixture
def heap(tmp_path):
    for number in range(4):
        put(tmp_path / "heap" / f"{number}.csv", orders(number))
    return tmp_path / "heap"


@pytest.fixture
def table(tmp_path):
    return tmp_path / "table"


def codes(document):
    return {os.path.basename(file["path"]): file["code"] for file in conversion(document)["skipped_files"]}


def rerun_adds_only_what_is_new(source, place):
    for number in range(3):
        source.put(f"region=eu/{number}.csv", orders(number).encode())
    assert convert(source.url, place.url, *BY_DAY)["totals"]["rows"] == 90
    files = place.files()
    again = convert(source.url, place.url, *BY_DAY)
    assert (again["totals"]["files_in"], conversion(again)["files_known"], place.files()) == (0, 3, files)
    source.put("region=us/3.csv.gz", gzip.compress(orders(3).encode()))
    assert convert(source.url, place.url, *BY_DAY)["totals"]["files_in"] == 1
    assert compact(place.url)["totals"]["files_out"] == 3
    assert convert(source.url, place.url, *BY_DAY)["totals"]["files_in"] == 0
    assert place.ids() == order_ids(range(4)) and not place.litter()


def test_a_rerun_adds_only_what_is_new(new_place):
    rerun_adds_only_what_is_new(new_place(), new_place())


def test_on_other_clouds(cloud):
    rerun_adds_only_what_is_new(type(cloud)(), cloud)


def test_large_and_single_files_in_a_bucket(bucket, table):
    bucket.put("raw/a.csv", orders(0, 300_000).encode())
    assert convert(bucket.url("raw/a.csv"), table, "--dry-run")["totals"]["rows"] == 300_000
    convert(bucket.url("raw/a.csv"), table)
    assert ids(table) == order_ids([0], 300_000)


def test_a_source_is_known_by_its_content(heap, table, tmp_path):
    convert(heap, table)
    os.utime(heap / "0.csv", (1, 1))
    (heap / "1.csv").rename(heap / "renamed.csv")
    put(heap / "2.csv.gz", gzip.compress((heap / "2.csv").read_bytes()))
    assert codes(convert(heap, table)) == {"renamed.csv": "already_written", "2.csv.gz": "already_written"}
    moved = shutil.copytree(heap, tmp_path / "moved")
    put(moved / "4.csv", orders(4))
    assert convert(moved, table)["totals"]["files_in"] == 1
    assert convert(heap, table)["totals"]["files_in"] == 0
    assert ids(table) == order_ids(range(5))


def test_a_source_that_has_changed_is_reported(heap, table):
    convert(heap, table)
    put(heap / "0.csv", orders(0, 31).replace("u1", "u9"))
    put(heap / "4.csv", orders(4))
    for _ in range(2):
        document = convert(heap, table, code=1)
        assert codes(document) == {"0.csv": "source_changed"} and str(heap / "0.csv") in document["errors"][0]
    convert(heap, table, "--exclude", "0.csv")
    assert ids(table) == order_ids(range(5))
    shutil.rmtree(table)
    assert convert(heap, table, *BY_DAY)["totals"]["rows"] == 151


def test_a_compacted_source_is_not_converted_twice(tmp_path, table):
    for number in range(3):
        write(tmp_path / "old" / f"{number}.parquet", events(number))
    convert(tmp_path / "old", table)
    compact(tmp_path / "old")
    assert set(codes(convert(tmp_path / "old", table, code=1)).values()) == {"source_changed"}
    assert ids(table) == ids(tmp_path / "old")


def test_places_that_could_double_rows_are_refused(heap, table, tmp_path):
    convert(heap, table, *BY_DAY)
    (tmp_path / "delta/_delta_log").mkdir(parents=True)
    before = snapshot(tmp_path)
    calls = {
        "overlaps": [heap, heap / "out"],
        "was written with --partition-by": [heap, table],
        "no record": [heap, table, *BY_DAY, "--state", tmp_path / "other"],
        "holds files": [table, heap],
        "Delta": [tmp_path / "delta", tmp_path / "new"],
        "does not exist": [tmp_path / "nothing", tmp_path / "new"],
    }
    for words, call in calls.items():
        assert words in convert(*call, code=2)["errors"][0]
    assert snapshot(tmp_path) == before


def test_later_sources_keep_the_tables_types(heap, table, tmp_path):
    convert(heap, table)
    put(heap / "4.csv", "USER,id,extra\n5,40000,x\n6,1.5,y\n")
    assert "line 3" in convert(heap, table, code=1)["errors"][0]
    assert "cannot become" in convert(heap, table, "--type", "id=double", code=2)["errors"][0]
    document = convert(heap, table, "--rejects", tmp_path / "rejects")
    assert [column["type"] for column in conversion(document)["schema"]] == [
        "bigint",
        "timestamp_ntz",
        "string",
        "string",
    ]
    assert ids(table) == [*order_ids(range(4)), 40_000] and any(
        '"extra" is new' in each for each in document["notices"]
    )


def test_budgets_and_batches(heap, table):
    for number in range(4, 70):
        put(heap / f"{number}.csv", orders(number))
    for name in ["README.md", "_SUCCESS", "9.csv.tmp"]:
        put(heap / name, "not data")
    assert set(codes(convert(heap, table, "--min-age", "1h")).values()) == {"too_young", "not_data"}
    first = convert(heap, table, "--max-bytes", "5000")
    assert 0 < first["totals"]["files_in"] < 7 and first["tables"][0]["partitions"][0]["backlog_files"] > 60
    convert(heap, table, "--max-group-size", "1KiB")
    assert convert(heap, table)["totals"]["files_in"] == 0
    assert ids(table) == order_ids(range(70))
    assert len(list(table.parent.glob("_lakepress/table/converted/*/*"))) < 64
    assert {run["command"] for run in as_json("history", table)["tables"][0]["runs"]} == {"convert"}


MOMENTS = {
    "recorded": lambda request: request.action == "put" and "/converted/" in request.key,
    "staged": lambda request: request.action == "part",
    "published": lambda request: request.action == "publish",
    "committed": lambda request: request.action == "put" and request.key.endswith(".2.json"),
    "finished": lambda request: request.action == "put" and request.key.endswith(".done.json"),
}


@pytest.fixture
def begun(bucket, heap):
    """A table that has the first four sources, and a heap that has six."""
    place = InBucket(bucket)
    convert(heap, place.url, *BY_DAY)
    for number in (4, 5):
        put(heap / f"{number}.csv", orders(number))
    return place


@pytest.mark.parametrize("moment", MOMENTS)
def test_killed_at_each_step(proxy, heap, begun, moment):
    first = threading.Lock()

    def rule(request):
        if MOMENTS[moment](request) and first.acquire(blocking=False):
            request.forward()
            process.kill()
            return RESET

    proxy.rule = rule
    process = start("convert", heap, begun.url, *BY_DAY, *proxy.flags)
    process.communicate(timeout=120)
    assert process.returncode == -9
    compact(begun.url)
    put(heap / "6.csv", orders(6))
    convert(heap, begun.url, *BY_DAY)
    assert begun.ids() == order_ids(range(7)) and not begun.litter()


def test_answers_that_are_lost(proxy, heap, begun):
    lost = set()

    def rule(request):
        if any(moment(request) for moment in MOMENTS.values()) and (request.action, request.key) not in lost:
            lost.add((request.action, request.key))
            request.forward()
            return RESET

    proxy.rule = rule
    convert(heap, begun.url, *BY_DAY, *proxy.flags)
    assert len(lost) >= 8 and begun.ids() == order_ids(range(6))


def test_a_batch_is_finished_only_from_its_own_sources(proxy, heap, begun):
    proxy.rule = lambda request: (
        error(403, "AccessDenied") if request.action == "part" and "12-20" in request.key else None
    )
    document = convert(heap, begun.url, *BY_DAY, *proxy.flags, code=1)
    assert statuses(document)["dt=2025-12-20"] == "failed" and statuses(document)["dt=2025-12-19"] == "compacted"
    put(heap / "5.csv", orders(50))
    assert "put it back" in convert(heap, begun.url, *BY_DAY, code=1)["errors"][0]
    put(heap / "5.csv", orders(5))
    finished = convert(heap, begun.url, *BY_DAY, "--delimiter", ";")
    assert finished["totals"]["rows"] == 20 and begun.ids() == order_ids(range(6))


def test_a_run_that_stalls_while_another_finishes_its_batch(proxy, bucket, heap, begun):
    first = threading.Lock()

    def rule(request):
        if request.action == "publish" and first.acquire(blocking=False):
            for key in begun.state_files("leases"):
                bucket.delete(key)
            lakepress("convert", heap, begun.url, *BY_DAY)
            lakepress("compact", begun.url)

    proxy.rule = rule
    convert(heap, begun.url, *BY_DAY, *proxy.flags, code=None)
    convert(heap, begun.url, *BY_DAY)
    assert first.locked() and begun.ids() == order_ids(range(6))


def test_kills_and_rivals_at_random(heap, table):
    rng, flags = random.Random(3), [*BY_DAY, "--bucket-by", "user:2", "--max-group-size", "2KiB", "--json"]
    for number in range(4, 24):
        put(heap / f"{number}.csv", orders(number))
        runs = [start("convert", heap, table, *flags) for _ in range(2)]
        runs += [start("compact", table)] if table.exists() else []
        time.sleep(rng.random() * 0.15)
        rng.choice(runs).kill()
        outputs = [run.communicate(timeout=120)[0] for run in runs]
        assert all(run.returncode in (0, -9) for run in runs[:2]), outputs
    assert json.loads(lakepress("convert", heap, table, *flags).stdout)["errors"] == []
    lakepress("recover", table)
    assert ids(table) == order_ids(range(24))


def test_run_converts_and_then_compacts(heap, table, tmp_path):
    config = put(
        tmp_path / "lakepress.toml",
        '[defaults]\nmin-age = "0s"\nmin-files = 2\nsort = "user"\n'
        '[[convert]]\nurl = "heap"\nto = "table"\npartition-by = ["dt=day(at)"]\ntype = ["id=int"]\nrejects = "bad"\n'
        '[[table]]\nurl = "table"\n',
    )
    put(config, config.read_text() + '[[table]]\nurl = "tab*"\n')
    assert as_json("run", "--config", config, "--dry-run")["totals"]["rows"] == 120 and not table.exists()
    assert "converted" in lakepress("run", "--config", config).stdout
    put(heap / "4.csv", orders(4) + "oops\n")
    document = as_json("run", "--config", config)
    assert [each["url"] for each in document["tables"]] == [str(table)] and conversion(document)["rows_rejected"] == 1
    assert ids(table) == order_ids(range(5)) and len(data_files(table)) == 3 and (tmp_path / "bad").exists()
    assert lakepress("run", "--config", config, "--quiet").stderr == ""
    put(config, config.read_text() + '[[table]]\nurl = "heap"\n')
    assert "keep one of the two" in as_json("run", "--config", config, code=2)["errors"][0]
    put(config, '[[convert]]\nurl = "heap"\nto = "table"\nkeep = "1d"\n')
    assert "line 4" in as_json("run", "--config", config, code=2)["errors"][0]


def test_rotated_archived_and_copied_sources(heap, table):
    put(heap / "4.csv.gz", gzip.compress(orders(4).encode()))
    convert(heap, table)
    (heap / "0.csv").rename(heap / "0.1.csv")
    put(heap / "0.csv", orders(9))
    put(heap / "archive/1.csv.gz", gzip.compress(orders(1).encode()))
    put(heap / "4.csv", orders(4))
    known = dict.fromkeys(["0.1.csv", "1.csv.gz", "4.csv"], "already_written")
    assert codes(convert(heap, table)) == known
    assert ids(table) == order_ids([*range(5), 9])
    shutil.copy(heap / "2.csv", heap / "2 (1).csv")
    assert "has the same content as" in lakepress("convert", heap, table, "--quiet").stderr


def test_each_conversion_of_a_run_tells_of_its_own_bad_rows(tmp_path):
    for number, name in enumerate("ab"):
        put(tmp_path / name / "0.csv", orders(number) + "oops\n")
    entries = [f'[[convert]]\nurl = "{name}"\nto = "{name}-table"\nrejects = "bad"\nmin-age = "0s"\n' for name in "ab"]
    notices = as_json("run", "--config", put(tmp_path / "lakepress.toml", "".join(entries)))["notices"]
    assert sum("1 bad row" in notice for notice in notices) == 2
