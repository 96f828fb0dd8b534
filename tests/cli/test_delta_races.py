"""A Delta commit against rival writers, a store that fails, and `kill -9`."""

import os
import random
import re
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest
from deltas import Delta, assert_settled, fields_of, legacy, now, of_kind, protocol, removal, visits
from lakes import by_path, compact, lakepress, start, statuses
from places import InBucket, OnDisk, encoded
from proxy import RESET, error

KILLS = int(os.environ.get("LAKEPRESS_KILLS", "5"))
DONE, ABANDONED = ("compacted", "small_files"), ("deferred", "inputs_changed")


def filled(place, days=2, files=2, rows=20, **options):
    """The file of day `d` in version `v` holds `visits(10 * d + v)`."""
    batches = [[visits(10 * day + number, rows, dt=str(day)) for day in range(days)] for number in range(files)]
    table = Delta(place).append(*map(pa.concat_tables, batches), partition_by=["dt"], **options)
    table.expected = table.ids()
    return table


@pytest.fixture
def table(bucket):
    return filled(InBucket(bucket))


def is_commit(request):
    return request.action in ("put", "publish") and re.fullmatch(r"events/_delta_log/\d{20}\.json", request.key)


def is_output(request):
    return request.action in ("put", "begin") and re.fullmatch(r"events/.*\.parquet", request.key)


def once(proxy, moment, rule):
    """Applies `rule` to the first request of that moment. The lock tells whether one came."""
    first = threading.Lock()
    proxy.rule = lambda request: rule(request) if moment(request) and first.acquire(blocking=False) else None
    return first


def raced(table, proxy, rival, moment=is_commit):
    """Compacts while `rival` acts, and checks that the rows are as it left them."""
    left = []

    def rule(_):
        rival()
        left.append(table.rows())

    once(proxy, moment, rule)
    document = compact(table.url, *proxy.flags)
    assert ([table.rows()], table.strays()) == (left, [])
    return document


def outcomes(document):
    return {path: (partition["status"], partition["code"]) for path, partition in by_path(document).items()}


def commit_of(document):
    return document["tables"][0]["commit"]


def operations(table):
    return [info["operation"] for actions in table.log().values() for info in of_kind("commitInfo", actions)]


@pytest.mark.parametrize("moment", [is_output, is_commit])
def test_rival_appends_survive(table, proxy, moment):
    document = raced(table, proxy, lambda: table.append(visits(50, dt="0"), visits(51, dt="2")), moment)
    assert (outcomes(document), commit_of(document)) == ({"dt=0": DONE, "dt=1": DONE}, "4")
    assert (operations(table), len(table.live())) == (["WRITE"] * 4 + ["OPTIMIZE"], 4)


def test_a_commit_that_loses_three_races_in_a_row(table, proxy):
    numbers = [50, 51, 52]

    def rule(request):
        if is_commit(request) and numbers:
            table.append(visits(numbers.pop(), dt="0"))

    proxy.rule = rule
    assert commit_of(compact(table.url, *proxy.flags)) == "5"
    assert (len(table.ids()), len(table.live()), table.strays()) == (140, 5, [])


RIVALS = {
    "delete": lambda table: table.open().delete("id = 3"),
    "update": lambda table: table.open().update({"user": "-1"}, predicate="id = 3"),
    "drop": lambda table: table.open().delete("dt = '0'"),
    "optimize": lambda table: table.open().optimize.compact([("dt", "=", "0")]),
    "delete between appends": lambda table: (
        table.append(visits(50, dt="1")).open().delete("id = 3"),
        table.append(visits(51, dt="1")),
    ),
}


@pytest.mark.parametrize(("rival", "moment"), [*((rival, is_commit) for rival in RIVALS), ("delete", is_output)])
def test_a_group_whose_file_a_rival_removed_is_abandoned_and_the_rest_commit(table, proxy, rival, moment):
    document = raced(table, proxy, lambda: RIVALS[rival](table), moment)
    assert (outcomes(document), commit_of(document)) == ({"dt=0": ABANDONED, "dt=1": DONE}, str(table.version()))
    assert [file["partitionValues"] for file in table.last("add") + table.last("remove")] == [{"dt": "1"}] * 3
    assert (document["totals"]["files_in"], document["totals"]["files_out"]) == (2, 1)


@pytest.mark.parametrize("had_one", [False, True])
def test_a_group_whose_file_gained_a_deletion_vector_is_abandoned(bucket, proxy, had_one):
    table = filled(InBucket(bucket), configuration={"delta.enableDeletionVectors": "true"})

    def delete(positions):
        table.delete_rows([add for add in table.live() if add["partitionValues"] == {"dt": "0"}][-1], positions)

    if had_one:
        delete([3])
    assert outcomes(raced(table, proxy, lambda: delete([3, 4]))) == {"dt=0": ABANDONED, "dt=1": DONE}
    assert len(table.ids()) == 78


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.new_schema(fields_of(visits(0, dt="", more=1))),
        lambda _: {"protocol": protocol("appendOnly")},
    ],
    ids=["schema", "protocol"],
)
def test_a_change_of_the_table_abandons_everything(table, proxy, change):
    document = raced(table, proxy, lambda: table.commit(change(table)))
    assert (outcomes(document), commit_of(document), table.version()) == (
        {"dt=0": ABANDONED, "dt=1": ABANDONED},
        None,
        2,
    )


def test_the_in_commit_timestamp_follows_the_rivals(bucket, proxy):
    table, later = Delta(InBucket(bucket)), now() + 3_600_000
    options = {"protocol": protocol("inCommitTimestamp"), "properties": {"delta.enableInCommitTimestamps": "true"}}
    table.create(*table.new_files(), inCommitTimestamp=now(), **options)
    raced(table, proxy, lambda: table.commit(table.new_file(visits(50)), inCommitTimestamp=later))
    assert table.last("commitInfo")[0]["inCommitTimestamp"] == later + 1


@pytest.mark.parametrize(
    ("takes_effect", "has_rival", "expected"),
    [(True, False, ["OPTIMIZE"]), (True, True, ["OPTIMIZE", "WRITE"]), (False, True, ["WRITE", "OPTIMIZE"])],
    ids=["it took effect", "and a rival followed", "a rival took its place"],
)
def test_a_commit_whose_answer_is_lost_counts_once(table, proxy, takes_effect, has_rival, expected):
    def rule(request):
        if takes_effect:
            request.forward()
        if has_rival:
            table.append(visits(50, dt="0"))
        return RESET

    first = once(proxy, is_commit, rule)
    document = compact(table.url, *proxy.flags)
    assert first.locked() and outcomes(document) == {"dt=0": DONE, "dt=1": DONE}
    assert (operations(table)[2:], commit_of(document)) == (expected, str(2 + expected.index("OPTIMIZE")))
    assert (table.ids(), table.strays()) == (table.expected + visits(50)["id"].to_pylist() * has_rival, [])


@pytest.mark.parametrize("is_late", [False, True], ids=["at once", "after the run"])
def test_outputs_stay_while_the_outcome_is_unknown(table, proxy, is_late):
    sent = []

    def rule(request):
        if sent and "/_delta_log" in request.key + "".join(request.query.get("prefix", [])):
            return error(403, "AccessDenied")
        if is_commit(request):
            sent.append(request)
            if not is_late:
                request.forward()
            return RESET

    proxy.rule = rule
    assert compact(table.url, *proxy.flags, code=1)["errors"]
    if is_late:
        assert sent[0].forward().status == 200
    assert (operations(table)[2:], table.ids(), table.strays()) == (["OPTIMIZE"], table.expected, [])
    assert_settled(table)


def test_outputs_go_if_the_commit_is_denied(table, proxy):
    before = table.place.files()
    proxy.rule = lambda request: is_commit(request) and error(403, "AccessDenied")
    assert commit_of(compact(table.url, *proxy.flags, code=1)) is None
    assert any(map(is_output, proxy.requests)) and (table.place.files(), table.strays()) == (before, [])


@pytest.mark.parametrize("has_local_state", [False, True])
def test_a_store_that_ignores_conditions_is_refused_before_any_output(table, proxy, tmp_path, has_local_state):
    before, flags = table.place.files(), ["--state", tmp_path / "state"] * has_local_state
    proxy.rule = lambda request: request.forward_without("if-none-match")
    assert "conditional" in lakepress("compact", table.url, *proxy.flags, *flags, code=2).stderr
    assert not any(is_output(request) or is_commit(request) for request in proxy.requests)
    assert table.place.files() == before


@pytest.mark.parametrize("has_own_state", [False, True])
def test_of_two_runs_at_once_one_commits(table, proxy, tmp_path, has_own_state):
    raced(table, proxy, lambda: compact(table.url, *["--state", tmp_path / "state"] * has_own_state))
    assert (operations(table)[2:], table.ids(), len(table.live())) == (["OPTIMIZE"], table.expected, 2)


def test_three_runs_beside_a_writer(tmp_path):
    table, done = filled(OnDisk(tmp_path / "lake"), files=3), threading.Event()

    def append():
        for number in range(100, 140):
            table.append(visits(number, dt=str(number % 2)))
            table.expected += visits(number)["id"].to_pylist()
            if done.wait(0.05):
                return

    def run(name):
        documents = [compact(table.url, "--state", tmp_path / name) for _ in range(3)]
        return {status for document in documents for status in statuses(document).values()}

    with ThreadPoolExecutor(4) as pool:
        writer = pool.submit(append)
        try:
            seen = set().union(*pool.map(run, "abc"))
        finally:
            done.set()
        writer.result()
    assert {"compacted"} <= seen <= {"compacted", "deferred", "unchanged"}
    assert (table.ids(), table.strays()) == (table.expected, [])


def assert_valid_and_finished_by_the_next_run(table, partitions):
    assert table.ids() == table.expected
    compact(table.url)
    assert (table.ids(), len(table.live()), operations(table).count("OPTIMIZE")) == (table.expected, partitions, 1)


@pytest.mark.parametrize(("moment", "arrives"), [(is_output, True), (is_commit, False), (is_commit, True)])
def test_kill_9_at_a_request(table, proxy, moment, arrives):
    def rule(request):
        if arrives:
            request.forward()
        process.kill()
        return RESET

    once(proxy, moment, rule)
    process = start("compact", table.url, *proxy.flags)
    process.communicate(timeout=120)
    assert (process.returncode, table.version()) == (-signal.SIGKILL, 2 if moment is is_commit and arrives else 1)
    assert_valid_and_finished_by_the_next_run(table, 2)


def test_kill_9_at_random_moments(tmp_path):
    source, rng, kills = filled(OnDisk(tmp_path / "source"), days=4, files=4, rows=500), random.Random(7), 0

    def copy():
        shutil.rmtree(tmp_path / "copy", ignore_errors=True)
        table = Delta(OnDisk(shutil.copytree(tmp_path / "source", tmp_path / "copy")))
        table.expected = source.expected
        return table

    table, started = copy(), time.monotonic()
    compact(table.url)
    lasts = time.monotonic() - started
    while kills < KILLS:
        table = copy()
        process = start("compact", table.url)
        time.sleep(rng.random() * lasts)
        process.kill()
        process.communicate()
        kills += process.returncode == -signal.SIGKILL
        lasts *= 1 if process.returncode == -signal.SIGKILL else 0.9
        assert_valid_and_finished_by_the_next_run(table, 4)


def test_a_group_whose_output_was_vacuumed_is_not_committed(table, proxy):
    def vacuum(request):
        table.place.delete(request.key.removeprefix("events/"))

    once(proxy, lambda request: request.action == "head" and request.key.endswith(".parquet"), vacuum)
    assert sorted(outcomes(compact(table.url, *proxy.flags)).values()) == [DONE, ABANDONED]
    assert (table.ids(), table.strays()) == (table.expected, [])


@pytest.mark.parametrize("versions", [2, 4])
def test_a_table_that_was_made_anew_gets_none_of_the_old_rows(table, proxy, versions):
    def anew(_):
        for name in table.place.files():
            table.place.delete(name)
        table.append(*(visits(50 + number, dt="0") for number in range(versions)), partition_by=["dt"])

    once(proxy, is_output, anew)
    assert set(outcomes(compact(table.url, *proxy.flags)).values()) == {ABANDONED}
    assert (len(table.ids()), table.strays()) == (20 * versions, [])


def test_an_append_that_moves_an_identity_column_is_no_conflict(bucket, proxy):
    table, fields = Delta(InBucket(bucket)), fields_of(visits(0))
    fields[0]["metadata"] = {"delta.identity.start": 0, "delta.identity.step": 1, "delta.identity.highWaterMark": 1}
    table.create(*table.new_files(), fields=fields, protocol=legacy(1, 6))
    fields[0]["metadata"]["delta.identity.highWaterMark"] = 99
    document = raced(table, proxy, lambda: table.commit(table.new_schema(fields), table.new_file(visits(9))))
    assert (commit_of(document), len(table.live())) == ("2", 2)


@pytest.mark.parametrize(
    ("spelling", "other"), [("dt=%61/part-0.parquet", DONE), ("{url}/dt=a/part-0.parquet", ABANDONED)]
)
def test_files_of_one_name_are_told_apart_where_their_paths_allow(bucket, proxy, spelling, other):
    table, adds = Delta(InBucket(bucket)), []
    for number, day in enumerate("aabb"):
        path, data = f"dt={day}/part-{number % 2}.parquet", encoded(visits(number))
        table.place.put(path, data)
        facts = {"path": path, "size": len(data), "partitionValues": {"dt": day}}
        adds.append({"add": facts | {"modificationTime": now(), "dataChange": True}})
    table.create(*adds, fields=fields_of(visits(0, dt="a")), partition_by=["dt"])
    remove = removal(adds[0]["add"] | {"path": spelling.format(url=table.url)})
    once(proxy, is_commit, lambda _: table.commit(remove) and None)
    assert outcomes(compact(table.url, *proxy.flags)) == {"dt=a": ABANDONED, "dt=b": other}


def test_a_budget_that_a_failure_frees_makes_no_second_commit(bucket, proxy):
    table = filled(InBucket(bucket), days=4)
    budget = sum(add["size"] for add in table.live()) * 55 // 100
    once(proxy, is_output, lambda _: error(403, "AccessDenied"))
    compact(table.url, *proxy.flags, "--max-bytes", budget, code=1)
    assert (operations(table).count("OPTIMIZE"), table.ids()) == (1, table.expected)
