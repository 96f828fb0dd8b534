"""`plan`, `work` and `commit` on Delta and Iceberg tables."""

import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import iceberg_deletes
import icebergs
import pytest
from deltas import Delta, assert_settled, protocol, visits
from lakes import as_json, by_path, compact, statuses
from places import InBucket, OnDisk
from plans import Plan, outline
from proxy import error
from test_delta_races import filled, operations


@pytest.fixture
def out(tmp_path):
    return tmp_path / "plan.json"


def commit_of(document):
    return document["tables"][0]["commit"]


def forget_the_end(folder):
    """As if `commit` had been killed just after its commit to the log."""
    (end,) = folder.rglob("plans/*/end.json")
    end.unlink()


def commit_at_once(plan):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda _: plan.commit(), range(4)))


def test_delta_gets_the_one_commit_that_compact_would_make(new_place, out):
    one, many = (filled(new_place(), days=3, files=4) for _ in range(2))
    expected, version = compact(one.url, "--sort", "user"), many.version()
    plan = Plan(many.url, out, "--sort", "user")
    assert {each["code"] for each in by_path(plan.work(0)).values()} == {"awaits_commit"}
    waiting = plan.commit(code=1)
    assert (waiting["missing_tasks"], waiting["totals"]["files_in"], many.version()) == ([1], 0, version)
    documents = commit_at_once(plan.work_all(copies=3))
    assert all(outline(each) == outline(expected) and commit_of(each) == str(version + 1) for each in documents)
    assert (many.version(), many.rows(), many.strays()) == (version + 1, one.rows(), [])
    assert sorted(add["stats"] for add in many.live()) == sorted(add["stats"] for add in one.live())
    assert_settled(many, "--sort", "user")


def test_delta_rivals_between_the_plan_and_the_commit(tmp_path, out):
    table = filled(OnDisk(tmp_path), days=3)
    plan = Plan(table.url, out)
    table.open().delete("dt = '0' AND id = 3")
    plan.work_all()
    table.open().delete("dt = '1' AND id = 10000003")
    rows = table.append(visits(50, dt="2")).rows()
    assert statuses(plan.commit()) == {"dt=0": "deferred", "dt=1": "deferred", "dt=2": "compacted"}
    assert (table.rows(), table.strays()) == (rows, [])


def test_delta_vectors_are_those_of_the_plan(tmp_path, out):
    table = Delta(OnDisk(tmp_path))
    table.create(*table.new_files(), protocol=protocol("deletionVectors"))
    rows = table.delete_rows(table.live()[0], [0, 5]).rows()
    (partition,) = by_path(Plan(table.url, out).work_all().commit()).values()
    assert (partition["rows"], partition["rows_deleted"], table.rows()) == (58, 2, rows)


def test_a_delta_commit_that_was_cut_short_finds_itself_in_the_log(tmp_path, out):
    table = filled(OnDisk(tmp_path))
    plan = Plan(table.url, out).work_all()
    first = plan.commit()
    forget_the_end(tmp_path)
    rows = table.append(visits(50, dt="0")).rows()
    assert plan.commit()["tables"] == first["tables"]
    assert (table.rows(), operations(table).count("OPTIMIZE")) == (rows, 1)


def test_a_commit_that_has_lost_its_records_deletes_nothing_that_the_log_has(tmp_path, out):
    table = filled(OnDisk(tmp_path))
    plan = Plan(table.url, out).work_all()
    plan.commit()
    files = table.place.files()
    for name in ("seal.json", "end.json", "done/0.json"):
        next(tmp_path.rglob(f"plans/*/{name}")).unlink()
    assert commit_of(plan.commit("--partial", code=1)) == str(table.version()) and table.place.files() == files


def test_a_hole_in_the_log_is_a_stale_plan_and_a_failing_store_is_not(bucket, proxy, out):
    table = filled(InBucket(bucket))
    plan = Plan(table.url, out, reach=proxy.flags).work_all()
    table.append(visits(50, dt="0"), visits(51, dt="0")).open().create_checkpoint()
    proxy.rule = lambda request: error(403, "AccessDenied") if request.key.endswith("01.json") else None
    assert "cannot read the log" in plan.commit(code=1)["errors"][0]
    proxy.rule = lambda request: None
    table.place.delete(f"_delta_log/{2:020}.json")
    assert "no longer has the snapshot" in plan.commit(code=2)["errors"][0] and 2 not in table.log()


def test_a_partial_commit_takes_what_is_ready_and_no_more(tmp_path, out):
    table = filled(OnDisk(tmp_path))
    plan = Plan(table.url, out)
    plan.work(0)
    assert sorted(statuses(plan.commit("--partial", code=1)).values()) == ["compacted", "deferred"]
    plan.work(1)
    plan.commit(code=1)
    assert (table.ids(), len(table.live()), table.strays()) == (table.expected, 3, [])


def test_stale_delta_plans(tmp_path, out):
    table = filled(OnDisk(tmp_path))
    plan = Plan(table.url, out)
    compact(table.url)
    plan.work(0)
    table.open().vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
    version, document = table.version(), plan.work_all().commit()
    assert (set(statuses(document).values()), table.version(), table.ids()) == ({"deferred"}, version, table.expected)
    shutil.rmtree(table.url)
    filled(table.place)
    assert "no longer has the snapshot" in plan.work(0, code=2)["errors"][0]
    assert "name that itself" in as_json("plan", tmp_path, "--tasks", 1, "--dry-run", code=2)["errors"][0]


def iceberg_plan(table, out, *flags):
    return Plan(table.url, out, *flags, reach=table.arguments[1:])


@pytest.fixture
def table(catalog):
    batches = [icebergs.visits(number, region) for number, region in enumerate("aabbcc")]
    return catalog.create(by=["region"]).append(*batches)


@pytest.mark.parametrize("catalog", ["disk", "s3"], indirect=True)
def test_iceberg_gets_one_snapshot(table, out):
    first = table.files()[0].path
    iceberg_deletes.commit(table, iceberg_deletes.position_deletes(table, {first: [0, 3]}, {"region": "a"}))
    rows, source = table.rows(), table.head()
    documents = commit_at_once(iceberg_plan(table, out, "--sort", "user").work_all(copies=2))
    assert all(outline(each) == outline(documents[0]) for each in documents)
    table.check_commit(documents[0], source)
    assert (table.rows(), len(table.replaces()), table.delete_files(), table.strays()) == (rows, 1, set(), set())
    table.check_nothing_is_due("--sort", "user")


def test_iceberg_deletes_that_come_after_the_plan_still_apply(table, out):
    plan = iceberg_plan(table, out)
    iceberg_deletes.commit(table, iceberg_deletes.equality_deletes(table, {"id": [1]}, {"region": "a"}))
    plan.work_all()
    by_place = iceberg_deletes.position_deletes(table, {table.files()[2].path: [0]}, {"region": "b"})
    iceberg_deletes.commit(table, by_place, iceberg_deletes.equality_deletes(table, {"id": [401]}, {"region": "c"}))
    rows = iceberg_deletes.read(table)
    assert statuses(plan.commit()) == {"region=a": "compacted", "region=b": "deferred", "region=c": "compacted"}
    assert (iceberg_deletes.read(table), len(rows), table.strays()) == (rows, 57, set())


def test_an_iceberg_commit_may_fail_or_be_cut_short_and_be_run_again(table, tmp_path, out):
    rows, plan = table.rows(), iceberg_plan(table, out).work_all()
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database:
        database.execute("CREATE TRIGGER no BEFORE UPDATE ON iceberg_tables BEGIN SELECT raise(ABORT, 'denied'); END")
        assert "commit` again" in plan.commit(code=1)["errors"][0]
        database.execute("DROP TRIGGER no")
    first = plan.commit()
    forget_the_end(tmp_path)
    assert plan.commit()["tables"] == first["tables"] and commit_of(first) == str(table.head().snapshot_id)
    assert (table.rows(), len(table.replaces()), len(table.files())) == (rows, 1, 3)


@pytest.mark.parametrize("is_rolled_back", [False, True])
def test_an_iceberg_commit_is_found_whatever_has_become_of_its_files(table, tmp_path, out, is_rolled_back):
    source, plan = table.head().snapshot_id, iceberg_plan(table, out).work_all()
    table.load().transaction().set_properties({"write.data.path": f"file://{tmp_path}/new"}).commit_transaction()
    first = plan.commit()
    if is_rolled_back:
        table.load().manage_snapshots().rollback_to_snapshot(source).commit()
    else:
        table.run("--rewrite-all", "--codec", "snappy")
    forget_the_end(tmp_path)
    next(tmp_path.rglob("plans/*/seal.json")).unlink()
    head, rows = table.head(), table.rows()
    assert plan.commit()["tables"] == first["tables"] and table.head() == head
    assert table.rows(snapshot=int(commit_of(first))) == rows


def test_an_iceberg_plan_needs_its_snapshot_and_the_worker_its_own_catalog(table, out):
    plan, snapshot = iceberg_plan(table, out), table.head().snapshot_id
    assert "catalog.db" not in out.read_text()
    assert "--catalog" in as_json("work", out, "--task", 0, code=2)["errors"][0]
    table.append(icebergs.visits(9)).load().maintenance.expire_snapshots().by_id(snapshot).commit()
    assert "no longer has the snapshot" in plan.work(0, code=2)["errors"][0]


def test_a_plan_pins_the_state_for_workers_that_mount_the_table_elsewhere(tmp_path, out):
    table = filled(OnDisk(tmp_path / "lake"))
    Plan(table.url, out)
    state = Path(json.loads(out.read_text())["state"])
    assert state == Path(table.url).parent and list(state.glob("_lakepress/*/plans/*"))
