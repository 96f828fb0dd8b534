"""`lakepress.spark.compact` on two executors and MinIO."""

import os
import shutil
import signal
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import lakepress
import pytest
from deltas import assert_settled
from lakes import BINARY, ROOT, compact, data_files, make_lake
from places import InBucket
from plans import layout, outline
from proxy import error
from servers import TOOLS
from spark_cluster import cluster, environment
from test_delta_races import filled

OPTIONS = {"sort": ["user", "id"], "target_size": "300kB"}


@pytest.fixture(scope="module")
def spark(s3_server):
    """Executors keep the environment that they start with, so the server comes first."""
    with cluster(BINARY, 600) as session:
        yield session


@pytest.fixture
def check(bucket, tmp_path):
    """Fills the bucket, and gives what compares it with the result of `compact`."""
    lake = make_lake(tmp_path / "events", files=10, rows=5000)
    bucket.upload(lake, "events")
    expected = compact(lake, "--sort", "user,id", "--target-size", "300kB", "--jobs", 1, "--memory", "1GiB")

    def check(summary):
        assert layout(bucket.download("events")) == layout(lake) and len(data_files(lake)) > 4
        assert (summary.files_in, summary.files_out, summary.rows) == (20, len(data_files(lake)), 100_000)
        assert [each["status"] for each in outline(summary.document)] == [each["status"] for each in outline(expected)]
        assert bucket.open_uploads() == []

    return check


def lineages():
    """For each `lakepress work` that this process has led to: its id, and its executor's."""
    processes = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            parent = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
            processes[int(folder.name)] = (parent, (folder / "cmdline").read_bytes())
    for pid in [pid for pid, (_, command) in processes.items() if command.startswith(f"{BINARY}\0work".encode())]:
        chain = [pid]
        while chain[-1] in processes:
            chain.append(processes[chain[-1]][0])
        if os.getpid() in chain:
            yield pid, next(each for each in chain if b"CoarseGrainedExecutorBackend" in processes[each][1])


def test_the_files_are_those_of_compact(spark, bucket, proxy, check):
    executors = set()
    proxy.rule = lambda request: executors.update(each for _, each in lineages()) if request.action == "part" else None
    assert lakepress.spark.compact(spark, bucket.url("events"), dry_run=True, **OPTIONS).files_in == 20
    check(lakepress.spark.compact(spark, bucket.url("events"), endpoint=proxy.flags[1], **OPTIONS))
    assert len(executors) == 2
    assert lakepress.spark.compact(spark, bucket.url("events"), **OPTIONS).files_in == 0


def test_each_task_runs_twice_at_once(spark, bucket, proxy, check, monkeypatch):
    run_tasks, both = lakepress.spark._run_tasks, threading.Barrier(2)

    def twice(context, label, plan, due, options):
        return run_tasks(context, label, plan, sorted(2 * due), options)

    def meet(request):
        """Spark does not speculate on one host. These twins are held until each has begun a try."""
        if request.action == "put" and request.key.endswith("00.0.json"):
            both.wait(60)

    monkeypatch.setattr(lakepress.spark, "_run_tasks", twice)
    proxy.rule = meet
    check(lakepress.spark.compact(spark, bucket.url("events"), endpoint=proxy.flags[1], **OPTIONS))
    # Each group has a first and a second attempt. An overtaken task begins a third if its rival has yet to commit.
    journals = bucket.objects("_lakepress/events/journal/")
    assert sum(key.endswith(("00.0.json", "01.0.json")) for key in journals) == 4


def test_a_file_that_cannot_be_read_stops_no_work_and_a_wrong_option_stops_all(spark, lake):
    with pytest.raises(lakepress.WrongCall, match="webhook"):
        lakepress.spark.compact(spark, lake, webhook="hooks.example")
    assert len(data_files(lake)) == 8
    (lake / "dt=2025-12-19/cut.parquet").write_bytes(b"PAR1")
    with pytest.raises(lakepress.Error, match="cut.parquet"):
        lakepress.spark.compact(spark, lake)
    assert len(data_files(lake)) == 3


def test_a_task_that_keeps_failing_stops_no_other(spark, bucket, proxy):
    table = filled(InBucket(bucket))
    proxy.rule = lambda request: (
        error(403, "AccessDenied") if request.action == "begin" and "dt=0" in request.key else None
    )
    with pytest.raises(lakepress.Error, match="has not finished") as raised:
        lakepress.spark.compact(spark, table.url, endpoint=proxy.flags[1])
    assert (raised.value.document["totals"]["files_in"], table.ids(), len(table.live())) == (2, table.expected, 3)
    assert sum("/tasks/" in key for key in bucket.objects("_lakepress/")) == 4 + 1
    assert lakepress.spark.compact(spark, table.url).files_in == 2
    assert_settled(table)


@pytest.mark.parametrize(
    "moment",
    [lambda request: request.action == "part", lambda request: request.deletes_data()],
    ids=["staging", "deleting"],
)
def test_an_executor_is_killed(spark, bucket, proxy, check, moment):
    first, killed = threading.Lock(), []

    def kill(request):
        if moment(request) and first.acquire(blocking=False):
            workers, executors = zip(*lineages())
            killed.extend([executors[0], *workers])
            for pid in killed:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            return error(500, "InternalError")

    proxy.rule = kill
    check(lakepress.spark.compact(spark, bucket.url("events"), endpoint=proxy.flags[1], **OPTIONS))
    assert len(killed) > 1


def test_the_example_for_spark_submit(tmp_path, lake):
    job = Path(shutil.copy(ROOT / "configs/spark_job.py", tmp_path))
    words = job.read_text().split("spark-submit")[1].split('"""')[0].replace("\\", "").split()
    words = [str(lake) if word.startswith("s3://") else word.replace("user_id,event_ts", "user") for word in words]
    path = {"PATH": f"{TOOLS / 'python/bin'}:{os.environ['PATH']}"}
    command = ["spark-submit", "--master", "local[2]", "--conf", "spark.ui.enabled=false", *words]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | environment(BINARY) | path, capture_output=True, text=True
    )
    assert "8 files into 2" in done.stdout and len(data_files(lake)) == 2, done.stderr
