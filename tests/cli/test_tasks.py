"""`plan`, `work` and `commit` on plain tables."""

import json
import os
import shutil
import signal
import threading

import pyarrow as pa
import pytest
from lakes import (
    as_json,
    by_path,
    compact,
    damage_a_page,
    data_files,
    events,
    ids,
    lakepress,
    make_lake,
    skipped,
    snapshot,
    statuses,
    write,
)
from places import InBucket
from plans import Plan, layout, outline
from proxy import MARKER, error

IN_GROUPS = ["--max-group-size", "40kB"]
FIRST, SECOND = "dt=2025-12-19", "dt=2025-12-20"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "plan.json"


@pytest.mark.parametrize(
    "flags",
    [
        ["--sort", "user,id:desc", "--target-size", "60kB"],
        ["--cluster", "user,amount", "--codec", "snappy", "--bloom", "token", "--keep", "0"],
        ["--max-group-size", "300kB", "--row-group-rows", "700"],
        ["--max-bytes", "300kB", "--target-size", "300kB"],
        ["--partitions", FIRST, "--exclude", "part-1.parquet"],
    ],
    ids=["sorted", "clustered", "in groups", "a budget", "filtered"],
)
def test_the_files_and_the_summary_are_those_of_compact(tmp_path, out, flags):
    one, many = (make_lake(tmp_path / name / "events", files=8, rows=1500) for name in ("one", "many"))
    # With several threads, which chunk's trial picks an encoding for the rest is a matter of timing.
    expected, before = compact(one, *flags, "--jobs", 1), snapshot(many)
    plan = Plan(many, out, *flags, tasks=3)
    assert snapshot(many) == before
    document = plan.work_all("--jobs", 1).commit()
    assert layout(many) == layout(one)
    assert outline(document) == outline(expected)
    assert set(document) - set(expected) == {"tasks", "missing_tasks"} and document["missing_tasks"] == []
    assert document["run_id"] == plan.document["run_id"] and plan.commit() == document | {
        "seconds": pytest.approx(document["seconds"])
    }


def test_a_merged_schema_is_that_of_the_whole_partition(tmp_path, out):
    for name in ("one", "many"):
        for number in range(8):
            rows = events(number)
            rows = rows.append_column("late", pa.repeat("x", len(rows))) if number == 7 else rows
            write(tmp_path / name / f"part-{number}.parquet", rows)
    compact(tmp_path / "one", "--merge-schema", "--sort", "late,user", *IN_GROUPS, "--jobs", 1)
    Plan(tmp_path / "many", out, "--merge-schema", "--sort", "late,user", *IN_GROUPS).work_all("--jobs", 1).commit()
    files = layout(tmp_path / "many")
    assert files == layout(tmp_path / "one") and len(files) > 1 and all("late" in file[1] for file in files)


def test_one_partition_of_four_fifths_is_spread_over_all_tasks(tmp_path, out):
    lake = make_lake(tmp_path / "events", ["dt=hot"], files=160)
    for number in range(40):
        write(lake / f"dt={number // 8}" / f"part-{number}.parquet", events(200 + number))
    before, sizes = ids(lake), [path.stat().st_size for path in data_files(lake)]
    plan = Plan(lake, out, "--max-group-size", sum(sizes) // 25, "--sort", "user", tasks=8)
    shares = [task["bytes_in"] for task in plan.document["tasks"]]
    assert sum(shares) == sum(sizes) and max(shares) <= 1.3 * sum(sizes) / 8
    assert plan.work_all().commit()["totals"]["files_in"] == 200 and ids(lake) == before


def test_uneven_shares_name_the_flag_that_evens_them(tmp_path):
    lake = make_lake(tmp_path / "events", [FIRST], files=40, rows=12_000)
    flags = ["plan", lake, "--tasks", 4, "--target-size", "1MiB", "--dry-run"]
    before, (notice,) = snapshot(tmp_path), as_json(*flags)["notices"]
    advice = notice[notice.index("--max-group-size") :].split()[:2]
    shares = [task["bytes_in"] for task in as_json(*flags, *advice)["tasks"]]
    assert max(shares) <= 1.3 * sum(shares) / 4 and snapshot(tmp_path) == before


def test_a_size_for_tasks_makes_more_of_them(lake):
    assert len(as_json("plan", lake, "--tasks", 1, "--max-task-size", "1KiB", "--dry-run")["tasks"]) == 2


def test_twins_leave_every_row_once_and_the_run_can_be_undone(place, tmp_path, out):
    expected = place.fill(make_lake(tmp_path / "source", files=12))
    before, plan = place.files(), Plan(place.url, out, "--sort", "user", *IN_GROUPS, tasks=3)
    document = plan.work_all(copies=3).commit()
    assert (place.ids(), place.litter(), place.state_files("leases")) == (expected, [], [])
    assert (document["totals"]["files_in"], document["totals"]["files_out"]) == (24, len(place.files()))
    after = place.files()
    plan.work_all()
    assert place.files() == after and compact(place.url, "--sort", "user", *IN_GROUPS)["totals"]["files_in"] == 0
    (run,) = as_json("history", place.url)["tables"][0]["runs"]
    assert (run["run_id"], run["status"], run["files_in"]) == (document["run_id"], "done", 24)
    lakepress("undo", place.url)
    assert place.files() == before


def test_a_plan_may_lie_in_a_store(bucket, lake):
    place = InBucket(bucket)
    expected = place.fill(lake)
    Plan(place.url, bucket.url("plans/a.json"))
    Plan(place.url, bucket.url("plans/a.json"), "--state", bucket.url("elsewhere")).work_all().commit()
    assert (place.ids(), len(place.files())) == (expected, 2) and bucket.objects("elsewhere/")
    assert os.environ["AWS_SECRET_ACCESS_KEY"].encode() not in bucket.get("plans/a.json")


def test_commit_names_the_tasks_that_are_missing(tmp_path, out):
    lake = make_lake(tmp_path / "events", [f"dt={day}" for day in range(6)], files=2)
    before, plan = ids(lake), Plan(lake, out, tasks=9)
    plan.work(1)
    document = plan.commit(code=1)
    assert document["missing_tasks"] == [0, 2, 3, 4, 5] and "tasks 0, 2-5 of 9" in document["errors"][0]
    assert sorted(each["code"] for each in by_path(document).values()) == ["small_files"] + 5 * ["task_missing"]
    assert sum(each["backlog_files"] for each in by_path(document).values()) == 10
    plan.work(0)
    assert plan.commit("--partial", code=1)["totals"]["files_in"] == 4
    assert "has been committed" in plan.work(2)["notices"][0]
    assert (ids(lake), len(data_files(lake))) == (before, 10)


MOMENTS = {
    "staging": lambda request: request.action == "part",
    "publishing": lambda request: request.publishes_data(),
    "committing": lambda request: request.action == "put" and request.key.endswith(".2.json"),
    "deleting": lambda request: request.deletes_data(),
    "telling": lambda request: request.action == "put" and "/done/" in request.key,
}


def stopped_at(proxy, moment, plan, how):
    """Starts task 0, and sends it a signal in place of that moment's answer."""
    is_due, process = threading.Event(), []

    def rule(request):
        if MOMENTS[moment](request) and not is_due.is_set():
            process[0].send_signal(how)
            is_due.set()
            return error(500, "InternalError")

    proxy.rule = rule
    process.append(plan.start(0))
    assert is_due.wait(60)
    return process[0]


@pytest.fixture
def remote(bucket, proxy, lake, out):
    place = InBucket(bucket)
    place.expected = place.fill(lake)
    return place, Plan(place.url, out, reach=proxy.flags)


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_retry_finishes_a_task_that_was_killed(remote, proxy, moment):
    place, plan = remote
    stopped_at(proxy, moment, plan, signal.SIGKILL).communicate()
    assert plan.work_all().commit()["totals"]["files_in"] == 8
    assert (place.ids(), len(place.files()), place.litter()) == (place.expected, 2, [])


@pytest.mark.parametrize(("moment", "missing"), [("committing", [0]), ("deleting", [])])
def test_commit_settles_a_task_that_was_killed_while_rows_showed_twice(remote, proxy, moment, missing):
    place, plan = remote
    plan.work(1)
    stopped_at(proxy, moment, plan, signal.SIGKILL).communicate()
    assert place.ids() != place.expected
    assert plan.commit(code=len(missing))["missing_tasks"] == missing and place.ids() == place.expected


def test_a_straggler_is_overtaken_and_other_runs_are_kept_out(remote, proxy):
    place, plan = remote
    straggler = stopped_at(proxy, "staging", plan, signal.SIGSTOP)
    assert sorted(statuses(compact(place.url, "--dry-run")).values()) == ["busy", "planned"]
    plan.work_all().commit()
    straggler.send_signal(signal.SIGCONT)
    assert "4 → 1 files" in straggler.communicate()[0] and straggler.returncode == 0
    assert (place.ids(), len(place.files()), place.litter()) == (place.expected, 2, [])


def test_a_task_that_failed_is_missing_until_it_is_run_again(remote, proxy):
    place, plan = remote
    proxy.rule = lambda request: error(403, "AccessDenied") if request.action == "part" else None
    plan.work(0, code=1)
    proxy.rule = lambda request: None
    plan.work(1)
    document = plan.commit(code=1)
    assert (document["missing_tasks"], sorted(statuses(document).values())) == ([0], ["compacted", "failed"])
    plan.work(0)
    assert plan.commit()["errors"] == [] and place.ids() == place.expected


def test_no_retry_hides_that_withdrawn_files_may_be_the_only_copy(remote, proxy):
    place, plan = remote

    def drop_the_inputs(request):
        if MOMENTS["publishing"](request):
            folder = request.key.removeprefix("events/").rpartition("/")[0]
            for name in [name for name in place.files() if name.startswith(folder) and MARKER not in name]:
                place.delete(name)

    proxy.rule = drop_the_inputs
    plan.work(0, code=1)
    proxy.rule = lambda request: None
    plan.work(1)
    for document in (plan.work(0, code=1), plan.commit("--partial", code=1)):
        assert any("/_lakepress-withdrawn-" in error and "untouched" not in error for error in document["errors"])


def test_a_task_looks_again_whether_its_partition_is_idle(lake, out):
    for path in data_files(lake):
        os.utime(path, (0, 0))
    plan = Plan(lake, out, "--idle-for", "1h")
    write(lake / FIRST / "part-9.parquet", events(9))
    assert [each["code"] for each in by_path(plan.work_all().commit()).values()] == ["not_idle", "small_files"]


def move_behind_a_link(lake):
    shutil.move(lake / FIRST, lake.parent / "moved")
    (lake / FIRST).symlink_to(lake.parent / "moved")


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda lake: compact(lake / FIRST), "inputs_changed"),
        (lambda lake: compact(lake / FIRST, "--state", lake.parent / "other"), "inputs_changed"),
        (lambda lake: write(lake / FIRST / "part-0.parquet", events(99)), "inputs_changed"),
        (lambda lake: shutil.rmtree(lake / FIRST), "inputs_changed"),
        (lambda lake: (lake / FIRST / "_temporary").mkdir(), "writer_active"),
        (lambda lake: (lake / FIRST / "_metadata").touch(), "table_has_log"),
        (move_behind_a_link, "error"),
    ],
    ids=["compacted", "with another state", "overwritten", "dropped", "a writer", "a marker", "linked"],
)
def test_a_stale_plan_leaves_alone_what_has_changed(lake, out, change, code):
    plan = Plan(lake, out, tasks=1)
    change(lake)
    before, exit_code = snapshot((lake / FIRST).resolve()), int(code == "error")
    plan.work(0, code=exit_code)
    partitions = by_path(plan.commit(code=exit_code))
    assert (partitions[FIRST]["code"], partitions[SECOND]["status"]) == (code, "compacted")
    assert snapshot((lake / FIRST).resolve()) == before


def test_two_plans_at_once_double_nothing(place, tmp_path):
    expected = place.fill(make_lake(tmp_path / "source", files=12))
    plans = [Plan(place.url, tmp_path / f"{size}.json", "--max-group-size", size) for size in ("40kB", "70kB")]
    workers = [plan.start(task) for task in range(2) for plan in plans]
    assert [(worker.communicate(), worker.returncode)[1] for worker in workers] == [0] * 4
    assert sum(plan.commit()["totals"]["files_in"] for plan in plans) <= 24
    assert (place.ids(), place.litter()) == (expected, [])


def test_files_that_come_after_the_plan_stay_and_bad_ones_are_named(tmp_path, out):
    lake = tmp_path / "events"
    paths = [
        write(lake / f"part-{number}.parquet", events(number, 40_000), write_page_checksum=True) for number in range(4)
    ]
    (lake / "cut.parquet").write_bytes(b"PAR1")
    done = lakepress("plan", lake, "--tasks", 1, "--out", out, code=1)
    assert "lakepress work" in done.stdout and "cut.parquet" in done.stderr
    times = paths[1].stat()
    damage_a_page(paths[1])
    os.utime(paths[1], ns=(times.st_atime_ns, times.st_mtime_ns))
    late = write(lake / "part-9.parquet", events(9))
    assert skipped(as_json("work", out, "--task", 0, code=1)) == {"part-1.parquet": "unreadable"}
    document = as_json("commit", out, code=1)
    assert skipped(document) == {"cut.parquet": "unreadable", "part-1.parquet": "unreadable"}
    assert (document["missing_tasks"], document["totals"]["files_in"], late.exists()) == ([], 3, True)


@pytest.mark.parametrize(
    "edit",
    [
        lambda plan: plan["tasks"][0][0].update(partition="../other/dt=2025-12-19/"),
        lambda plan: plan["tasks"][0][0].update(partition="/etc"),
        lambda plan: plan["tasks"][0].append(plan["tasks"][0][0] | {"group": 7}),
        lambda plan: plan["tasks"][0][0].update(group=2**32 - 1),
        lambda plan: plan.update(table=plan["table"].replace("/lake/events", "/lake/other")),
        lambda plan: plan.update(state=plan["table"] + "/../other"),
        lambda plan: plan.update(run_id="../../../other"),
        lambda plan: plan["settings"].update(keep_seconds=0),
        lambda plan: plan["settings"].update(codec="rar"),
        lambda plan: plan.update(format_version=3),
        lambda plan: plan.pop("tasks"),
    ],
)
def test_an_edited_plan_does_nothing(tmp_path, lake, out, edit):
    make_lake(lake.parent / "other")
    plan = Plan(lake, out)
    plan.edit(edit)
    before = snapshot(tmp_path)
    assert plan.work(0, code=2)["errors"] and plan.commit("--partial", code=2)["errors"]
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_plan_may_be_saved_again_and_mounted_as_a_link(tmp_path, lake, out, encoding):
    plan = Plan(lake, out)
    text = json.dumps(json.loads(out.read_text()), sort_keys=True, indent=1).replace("\n", "\r\n")
    (tmp_path / "saved").write_bytes(text.encode(encoding))
    out.unlink()
    out.symlink_to(tmp_path / "saved")
    assert plan.work_all().commit()["totals"]["files_in"] == 8


def test_wrong_calls(tmp_path, lake, out):
    def refusal(*arguments):
        return as_json(*arguments, code=2)["errors"][0]

    write(lake.parent / "other/part-0.parquet", events(0).select(["id"]))
    (tmp_path / "notes.txt").write_text("mine")
    before, plan = snapshot(tmp_path), ["plan", lake, "--tasks", 2, "--out"]
    assert "inside" in refusal(*plan, lake / "plan.json")
    assert "another kind" in refusal(*plan, tmp_path / "notes.txt")
    assert "folder that exists" in refusal(*plan, tmp_path / "none/plan.json")
    assert "webhook" in refusal(*plan, out, "--webhook", "hooks.example")
    assert '"user"' in refusal(*plan, out, "--sort", "usr")
    for flags in (["--to", tmp_path / "copy"], ["--all-tables"], ["--max-duration", "1h"]):
        assert flags[0] in refusal(*plan, out, *flags)
    assert refusal("plan", lake.parent, "--tasks", 2, "--out", out).endswith("Name one of them")
    assert "plan.json" in refusal("work", out, "--task", 0) and "no plan" in refusal("commit", tmp_path / "notes.txt")
    assert snapshot(tmp_path) == before
    Plan(lake, out)
    assert "last, which is 1" in refusal("work", out, "--task", 2)
    shutil.rmtree(lake.parent / "_lakepress")
    assert "does not know this plan" in refusal("work", out, "--task", 0)


def test_a_plan_expires(lake, out):
    Plan(lake, out)
    (folder,) = (lake.parent / "_lakepress/events/plans").iterdir()
    old = shutil.copytree(folder, folder.with_name("20200101T000000Z-0000"))
    (old / "plan.json").write_text((folder / "plan.json").read_text().replace(folder.name, old.name))
    assert "over 30d old" in as_json("work", old / "plan.json", "--task", 0, code=2)["errors"][0]
    lakepress("clean", lake, "--keep", "0")
    assert folder.exists() and not old.exists()
