"""lakepress against delta-rs, on a lake that is made a Delta table."""

import os
import shutil
import sys
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import duckdb
import pyarrow as pa
from deltalake import DeltaTable, Field, QueryBuilder, Schema, convert_to_deltalake
from deltalake.schema import PrimitiveType

from . import delta_rs, lakes, race
from .peers import TARGET_BYTES
from .runs import BINARY, Figures, Trial, measure


def convert(source: Path, target: Path) -> None:
    """Link the lake's files into `target`, and give them a log. Partition values become strings."""
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target, copy_function=os.link, ignore=shutil.ignore_patterns("_delta_log", "_lakepress"))
    keys = [Field(part.partition("=")[0], PrimitiveType("string")) for part in lakes.partitions(target)[0].parts]
    convert_to_deltalake(
        target, partition_by=Schema(keys) if keys else None, partition_strategy="hive" if keys else None
    )


def content(folder: Path) -> object:
    """The row count and the sum of the rows' hashes, in the latest version."""
    batches = QueryBuilder().register("t", DeltaTable(folder)).execute("SELECT * FROM t")
    with duckdb.connect() as db:
        db.register("t", pa.RecordBatchReader.from_stream(batches))
        return db.execute("SELECT count(*), sum(hash(*COLUMNS(*))::HUGEINT) FROM t").fetchall()


def compare(trial: Trial, rounds: int) -> str:
    """A plain compaction, and a clustering on the trial's sort columns."""
    source = trial.scratch.with_name("delta")
    convert(trial.source, source)
    expected = content(source)

    def checked(*command: str) -> Figures:
        shutil.rmtree(trial.scratch, ignore_errors=True)
        shutil.copytree(source, trial.result, copy_function=os.link)
        figures, table = measure(list(command), trial.scratch), DeltaTable(trial.result)
        if table.version() != 1 or content(trial.result) != expected:
            raise RuntimeError(f"{command} changed the rows, or did not commit once")
        return replace(figures, bytes_out=sum(pa.table(table.get_add_actions())["size_bytes"].to_pylist()))

    jobs: dict[str, list[str]] = {f"{trial.name}, compact": []}
    if trial.sort:
        jobs[f"{trial.name}, cluster or z-order"] = trial.sort
    ours = [BINARY, "compact", "table", "--target-size", str(TARGET_BYTES), "--spill-dir", "spill"]
    theirs = [sys.executable, delta_rs.__file__, "table", str(TARGET_BYTES)]
    results = {}
    for job, columns in jobs.items():
        contenders = {"lakepress": partial(checked, *ours, *(["--cluster", ",".join(columns)] if columns else []))}
        contenders |= {f"delta-rs {level}": partial(checked, *theirs, str(level), *columns) for level in race.LEVELS}
        results[job] = race.best_of(race.in_turn(contenders, rounds))
    shutil.rmtree(source)
    cores = len(os.sched_getaffinity(0))
    return f"{race.as_table(results)}\nMeasured with {cores} cores, against deltalake {version('deltalake')}.\n"
