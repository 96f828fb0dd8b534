"""One compaction on two Spark executors: by `lakepress.spark.compact`, and by Spark itself."""

import os
import shutil
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from statistics import median

import lakepress
from spark_cluster import cluster

from . import lakes, page, peers, race
from .runs import BINARY, Trial

EXECUTOR_MIB = 4096


def compare(trial: Trial, rounds: int) -> str:
    """Both are timed inside one running session, after a first run of each."""

    def timed(work: Callable[[], object], is_in_place: bool) -> tuple[float, int]:
        shutil.rmtree(trial.scratch, ignore_errors=True)
        trial.scratch.mkdir(parents=True)
        if is_in_place:
            shutil.copytree(trial.source, trial.result, copy_function=os.link)
        os.sync()
        started = time.perf_counter()
        work()
        seconds = time.perf_counter() - started
        print(f"{seconds:7.1f} s  {'lakepress' if is_in_place else 'Spark'}", file=sys.stderr)
        if lakes.content(trial.result) != trial.expected:
            raise RuntimeError(f"{work} changed the rows")
        return seconds, lakes.size(trial.result)

    folders = [(str(trial.source / each), str(trial.result / each)) for each in lakes.partitions(trial.source)]
    with cluster(BINARY, EXECUTOR_MIB) as spark:
        ours = partial(lakepress.spark.compact, spark, trial.result, sort=trial.sort, quiet=True)
        contenders = {"**lakepress**": partial(timed, ours, True)}
        for level in race.LEVELS:
            theirs = partial(peers.in_spark, spark, peers.Job("Spark", folders, trial.sort, level, None))
            contenders[f"Spark, zstd {level}"] = partial(timed, theirs, False)
        turns = [{name: contender() for name, contender in contenders.items()} for _ in range(1 + rounds)]
    seconds = {name: median(turn[name][0] for turn in turns[1:]) for name in contenders}
    best = min(each for name, each in seconds.items() if name.startswith("Spark"))
    rows = [
        [name, f"{turns[0][name][0]:.1f}", f"{each:.1f}", f"{each / best:.2f}", page.mebibytes(turns[0][name][1])]
        for name, each in seconds.items()
    ]
    job = f"{trial.name}: {page.mebibytes(lakes.size(trial.source))} MiB in {len(folders)} partitions"
    machine = f"Measured with {len(os.sched_getaffinity(0))} cores, on Spark {version('pyspark')}.\n"
    return "\n".join([page.table([job, "First run", "Seconds", "Of Spark's", "Output MiB"], rows), machine])
