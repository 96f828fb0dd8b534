"""One compaction on a Spark cluster: `plan` and `commit` on the driver, and each `work` as a Spark task."""

from __future__ import annotations

import ctypes
import os
import re
import signal
import tempfile
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

from . import _command
from ._results import Error, Summary, WrongCall

if TYPE_CHECKING:
    from pyspark import Broadcast, SparkContext
    from pyspark.sql import SparkSession
    from typing_extensions import Unpack

    from ._options import Path, SparkOptions

__all__ = ["compact"]

_FOR_STORES = (
    "endpoint",
    "virtual_hosted",
    "region",
    "profile",
    "anonymous",
    "requester_pays",
    "billing_project",
    "sse",
)
_FOR_ALL = (*_FOR_STORES, "catalog", "catalog_option", "quiet", "verbose", "log_format")
_FOR_TASKS = ("memory", "jobs", "spill_dir")
_FOR_THE_END = ("metrics_file", "webhook")
_TASK_MEMORY = "1GiB"
_TASK_SIZE = "32GiB"
_PR_SET_PDEATHSIG = 1


def compact(spark: SparkSession, table: Path, *, tasks: int | None = None, **options: Unpack[SparkOptions]) -> Summary:
    """Do as `lakepress.compact` does, on the executors. Each needs the wheel, and credentials of its own.

    Args:
        tasks: by default four for each core, and more where a share would pass 32 GiB.
        options: `memory` (1GiB, outside the JVM's heap), `jobs` (`spark.task.cpus`) and `spill_dir` (Spark's
            local folder) are each task's.

    Raises:
        Error: something failed, after Spark's retries. What was done has been committed, unless it says otherwise.
    """
    context, given = spark.sparkContext, {name: value for name, value in options.items() if value is not None}

    def those(*names: str) -> dict[str, object]:
        return {name: given[name] for name in names if name in given}

    shares = (
        {"tasks": 4 * context.defaultParallelism, "max_task_size": _TASK_SIZE} if tasks is None else {"tasks": tasks}
    )
    of_plan = those(*(name for name in given if name not in ("jobs", "spill_dir")))
    with tempfile.TemporaryDirectory(prefix="lakepress-") as folder:
        path = os.path.join(folder, "plan.json")
        try:
            planned = _command.run("plan", table, {**of_plan, **shares, "out": path})
        except Error as error:
            # What it could not plan, such as a file that cannot be read, is named again by the commit.
            if error.exit_code not in (1, 3) or not os.path.exists(path):
                raise
            planned = error.document
        if planned["dry_run"]:
            return Summary.of(planned)
        with open(path, "rb") as file:
            plan = file.read()
    due = [share["task"] for share in planned["tasks"] if share["groups"]]
    failures: list[str] = []
    try:
        if due:
            label = f"lakepress {planned['run_id']}: {os.fspath(table)}"
            failures = _run_tasks(context, label, plan, due, those(*_FOR_ALL, *_FOR_TASKS))
    except Exception as cause:
        failures = [str(cause)]
    try:
        return Summary.of(
            _command.run("commit", "/dev/stdin", {**those(*_FOR_ALL, *_FOR_THE_END), "partial": True}, plan)
        )
    except Error as error:
        if "missing_tasks" not in error.document:
            failures.append(f"the run is still open; to end it, run: lakepress commit --partial {planned['plan']}")
        error.args = ("\n".join([str(error), *(each for each in dict.fromkeys(failures) if each not in str(error))]),)
        raise


def _run_tasks(
    context: SparkContext, label: str, plan: bytes, due: list[int], options: Mapping[str, object]
) -> list[str]:
    """Return what went wrong in the tasks that were given up."""
    description, shared = context.getLocalProperty("spark.job.description"), context.broadcast(plan)
    context.setJobDescription(label)
    try:
        work = partial(_work, shared, options, _attempts(context))
        return context.parallelize(due, len(due)).flatMap(work).collect()
    finally:
        context.setJobDescription(description)  # type: ignore[arg-type]
        shared.destroy()


def _attempts(context: SparkContext) -> int:
    local = re.fullmatch(r"local(?:\[[^,]*(?:,\s*(\d+))?\])?", context.master or "")
    return int(local[1] or 1) if local else int(context.getConf().get("spark.task.maxFailures", "4"))


def _work(plan: Broadcast[bytes], options: Mapping[str, object], attempts: int, task: int) -> list[str]:
    """Run on an executor. A last attempt does not raise, since Spark would then cancel all the other tasks."""
    from pyspark import TaskContext

    context = TaskContext.get()
    assert context is not None
    folder = (os.environ.get("SPARK_LOCAL_DIRS") or "").split(",")[0] or None
    defaults = {"memory": _TASK_MEMORY, "jobs": context.cpus(), "spill_dir": folder}
    own = {name: value for name, value in defaults.items() if not os.environ.get(f"LAKEPRESS_{name.upper()}")}
    # When Spark kills a task, its process is told to stop too.
    prctl = getattr(ctypes.CDLL(None), "prctl", None)
    prepare = partial(prctl, _PR_SET_PDEATHSIG, int(signal.SIGTERM)) if prctl else None
    try:
        _command.run("work", "/dev/stdin", {**own, **options, "task": task}, plan.value, prepare)
    except Error as error:
        partitions = [each for table in error.document.get("tables", []) for each in table["partitions"]]
        has_failed = any(each["status"] in ("failed", "unsettled") for each in partitions)
        # A file that cannot be read is named by the commit, and no retry would mend it.
        if error.exit_code == 1 and not has_failed and any(each["skipped_files"] for each in partitions):
            return []
        if context.attemptNumber() + 1 < attempts:
            raise
        return [f"on an executor: {error}" if isinstance(error, WrongCall) else str(error)]
    return []
