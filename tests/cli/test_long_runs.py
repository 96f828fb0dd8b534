"""A run that commits as it goes: its crashes, its rivals between commits, and its deletes."""

import itertools
import json
import re
import time

import deltas
import pyarrow as pa
import pytest
from catalogs import Sqlite, once
from deltas import Delta, of_kind, protocol
from iceberg_deletes import commit, equality_deletes, position_deletes, read
from icebergs import visits
from lakes import as_json, by_path, compact, start, statuses
from places import InBucket
from proxy import RESET, error

AT_ONCE = ["--commit-every", "0"]


def in_steps(proxy, commits, hooks=None):
    """Lets one new data file through for each commit that `commits()` counts. A hook is called before the file with
    its number, and may answer in its place."""
    numbers = itertools.count()

    def rule(request):
        if not request.publishes_data():
            return None
        number, deadline = next(numbers), time.monotonic() + 60
        while commits() < number and time.monotonic() < deadline and not proxy.closing.is_set():
            time.sleep(0.05)
        return (hooks or {}).get(number, lambda _: None)(request)

    proxy.rule = rule


def value_of(request):
    return re.search(r"=(\w+)/", request.key)[1]


def commits_of(document):
    (table,) = document["tables"]
    assert table["commit"] == (table["commits"] or [None])[-1]
    return table["commits"]


def kill_after_the_first_commit(proxy, commits, *arguments):
    in_steps(proxy, commits, {1: lambda _: process.kill() or RESET})
    process = start("compact", *arguments, *AT_ONCE)
    process.communicate(timeout=120)
    proxy.rule = lambda _: None
    assert (process.returncode, commits()) == (-9, 1)


@pytest.fixture
def delta(bucket):
    batches = [[deltas.visits(10 * day + number, dt=str(day)) for day in range(3)] for number in range(2)]
    return Delta(InBucket(bucket)).append(*map(pa.concat_tables, batches), partition_by=["dt"])


def optimizes(table):
    infos = [info for actions in table.log().values() for info in of_kind("commitInfo", actions)]
    return sum(info["operation"] == "OPTIMIZE" for info in infos)


def is_delta_commit(request):
    return request.action == "put" and re.search(r"_delta_log/\d{20}\.json$", request.key)


def test_a_short_run_makes_one_commit(delta):
    assert commits_of(compact(delta.url)) == ["2"]


def test_delta_commits_as_it_goes_and_reads_no_version_again_and_again(delta, proxy):
    rows = delta.rows()
    in_steps(proxy, lambda: optimizes(delta), {1: lambda _: delta.append(deltas.visits(50, dt="9")) and None})
    document = compact(delta.url, *proxy.flags, env={"LAKEPRESS_COMMIT_EVERY": "0.1s"})
    assert (commits_of(document), set(statuses(document).values())) == (["2", "4", "5"], {"compacted"})
    assert (delta.rows(2), len(delta.rows()), len(delta.live()), delta.strays()) == (rows, len(rows) + 20, 4, [])
    assert sum(each.action == "get" and each.key.endswith(f"{3:020}.json") for each in proxy.requests) == 1


def test_delta_keeps_its_first_commit_after_kill_9(delta, proxy):
    rows = delta.rows()
    kill_after_the_first_commit(proxy, lambda: optimizes(delta), delta.url, *proxy.flags)
    assert (delta.rows(), len(delta.live())) == (rows, 5)
    assert (compact(delta.url)["totals"]["files_in"], delta.rows()) == (4, rows)


def test_a_delta_rival_is_remembered_until_the_commit_of_the_group_that_it_changed(delta, proxy):
    changed = []

    def rival(request):
        waiting = [add["partitionValues"]["dt"] for add in delta.live() if add["dataChange"]]
        changed.append(next(day for day in waiting if day != value_of(request)))
        delta.open().delete(f"id = {int(changed[0]) * 10_000_000}")

    in_steps(proxy, lambda: optimizes(delta), {1: rival})
    document = compact(delta.url, *proxy.flags, *AT_ONCE)
    assert (commits_of(document), by_path(document)[f"dt={changed[0]}"]["code"]) == (["2", "4"], "inputs_changed")
    assert (len(delta.ids()), len(set(delta.ids())), delta.strays()) == (119, 119, [])


def test_one_partition_is_committed_group_by_group_with_rising_timestamps(bucket, proxy):
    table, future = Delta(InBucket(bucket)), deltas.now() + 10**8
    files = [table.new_file(deltas.visits(number, 2000)) for number in range(6)]
    features = {"protocol": protocol("inCommitTimestamp"), "properties": {"delta.enableInCommitTimestamps": "true"}}
    rows = table.create(*files, inCommitTimestamp=future, **features).rows()
    in_steps(proxy, lambda: optimizes(table))
    limit = int(2.5 * files[0]["add"]["size"])
    assert commits_of(compact(table.url, *proxy.flags, *AT_ONCE, "--max-group-size", limit)) == ["1", "2", "3"]
    times = [actions[0]["commitInfo"]["inCommitTimestamp"] for actions in table.log().values()]
    assert (times, table.rows()) == ([future + step for step in range(4)], rows)


def test_no_commit_follows_one_that_is_in_doubt(delta, proxy):
    rows, sent = delta.rows(), []
    in_steps(proxy, lambda: 3 * len(sent))
    step = proxy.rule

    def rule(request):
        if is_delta_commit(request):
            sent.append(request.forward())
        is_hidden = sent and request.key.endswith(f"{2:020}.json")
        return error(403, "AccessDenied") if is_hidden else step(request)

    proxy.rule = rule
    document = compact(delta.url, *proxy.flags, *AT_ONCE, code=1)
    assert "may have happened" in json.dumps(document["errors"]) and len(sent) == 1
    assert (delta.rows(), len(delta.live()), delta.strays()) == (rows, 5, [])
    assert (compact(delta.url)["totals"]["files_in"], delta.rows()) == (4, rows)


@pytest.fixture
def iceberg(tmp_path, bucket, proxy):
    """Regions a, b and c have the ids from 0, 100 and 200, and from 300, 400 and 500."""
    batches = [[visits(3 * number + index, region) for index, region in enumerate("abc")] for number in range(2)]
    return Sqlite(tmp_path, bucket, proxy).create(by=["region"]).append(*map(pa.concat_tables, batches))


def test_iceberg_keeps_its_first_commit_after_kill_9(iceberg, proxy):
    rows = iceberg.rows()
    kill_after_the_first_commit(proxy, lambda: len(iceberg.replaces()), *iceberg.arguments)
    assert (iceberg.rows(), len(iceberg.files())) == (rows, 5)
    assert (iceberg.run()["totals"]["files_in"], iceberg.rows()) == (4, rows)


def test_delete_files_that_an_earlier_commit_dropped_are_no_conflict(tmp_path, bucket, proxy):
    table = Sqlite(tmp_path, bucket, proxy).create().append(*(visits(number, rows=100) for number in range(6)))
    files = table.files()
    commit(table, *(position_deletes(table, {file.path: [1, 2]}) for file in files))
    commit(table, equality_deletes(table, {"id": [7, 207, 507]}))
    rows = read(table)
    in_steps(proxy, lambda: len(table.replaces()))
    document = table.run(*AT_ONCE, "--max-group-size", int(2.5 * files[0].file["file_size_in_bytes"]))
    assert commits_of(document) == [str(each.snapshot_id) for each in table.replaces()]
    assert [read(table, each) for each in table.replaces()] == [rows] * 3
    assert (len(rows), table.rows(), table.delete_files(), table.strays()) == (585, rows, set(), set())


def test_iceberg_rivals_between_commits(iceberg, proxy):
    expected, changed = [], []

    def rival(request):
        waiting = [file for file in iceberg.files() if file.snapshot != iceberg.head().snapshot_id]
        file = next(file for file in waiting if file.file["partition"]["region"] != value_of(request))
        changed.append(file.file["partition"]["region"])
        by_key = equality_deletes(iceberg, {"id": [1, 101, 201]}, spec=0)
        commit(iceberg, by_key, position_deletes(iceberg, {file.path: [5]}, file.file["partition"]))
        expected.extend(read(iceberg.append(visits(0, rows=2))))

    in_steps(proxy, lambda: len(iceberg.replaces()), {1: rival})
    document = iceberg.run(*AT_ONCE)
    assert (len(commits_of(document)), by_path(document)[f"region={changed[0]}"]["code"]) == (2, "inputs_changed")
    assert (len(expected), read(iceberg), iceberg.strays()) == (58, expected, set())


def test_later_iceberg_commits_read_no_manifest_again(iceberg, proxy):
    in_steps(proxy, lambda: len(iceberg.replaces()))
    rival = once(proxy, lambda request: request.publishes_data(), lambda _: iceberg.append(visits(9, "z")) and None)
    assert len(commits_of(iceberg.run(*AT_ONCE))) == 3 and rival.locked()
    (append,) = (each for each in iceberg.load().snapshots() if each.sequence_number == 3)
    path = next(each for each in iceberg.manifests(append) if each["sequence_number"] == 3)["manifest_path"]
    assert sum(each.action == "get" and path.endswith(each.key) for each in proxy.requests) == 1


def test_a_config_sets_the_interval(delta, proxy, tmp_path):
    config = tmp_path / "lakepress.toml"
    config.write_text(f'[[table]]\nurl = "{delta.url}"\nmin-age = "0s"\nmin-files = 2\ncommit-every = "0s"\n')
    in_steps(proxy, lambda: optimizes(delta))
    assert commits_of(as_json("run", "--config", config, *proxy.flags)) == ["2", "3", "4"]
