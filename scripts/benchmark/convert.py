"""A heap of CSV files into a table that is partitioned by day and sorted: lakepress against DuckDB's COPY."""

import os
import shutil
import sys
import time
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from statistics import median

import duckdb
import pyarrow.csv
import pyarrow.parquet as pq

from . import duckdb_copy, lakes, page, race
from .peers import quoted
from .runs import BINARY, Figures, Trial, measure

TIME = "event_ts"
MEMORY = "1GiB"


def as_csv(source: Path, folder: Path, files: int) -> Path:
    """Deal the lake's rows, in their order, into about this many files, unless that is done."""
    done, partial_folder = folder / f"{source.name}-csv-{files}", folder / "partial"
    if done.exists():
        return done
    shutil.rmtree(partial_folder, ignore_errors=True)
    partial_folder.mkdir(parents=True)
    paths = sorted(source.rglob("*.parquet"))
    parts, options = max(1, round(files / len(paths))), pyarrow.csv.WriteOptions(quoting_style="none")
    for index, path in enumerate(paths):
        rows = pq.ParquetFile(path).read()
        for part in range(parts):
            start, end = (len(rows) * each // parts for each in (part, part + 1))
            name = partial_folder / f"part-{index * parts + part:06}.csv"
            pyarrow.csv.write_csv(rows.slice(start, end - start), name, options)
    return partial_folder.rename(done)


def connect() -> duckdb.DuckDBPyConnection:
    db = duckdb.connect()
    db.execute("SET TimeZone = 'UTC'")
    return db


def content(folder: Path, like: Path, day: str) -> object:
    """Each day's row count and sum of row hashes, with the columns as the types that they have in `like`."""
    with connect() as db:
        types = db.execute("DESCRIBE FROM read_parquet(?, hive_partitioning = false)", [f"{like}/**/*.parquet"])
        row = ", ".join(f"{quoted(name)}::{kind}" for name, kind, *_ in types.fetchall())
        query = f"SELECT {day}, count(*), sum(hash({row})::HUGEINT) FROM read_parquet(?) GROUP BY ALL ORDER BY ALL"
        return db.execute(query, [f"{folder}/**/*.parquet"]).fetchall()


def one_day(heap: Path, table: Path, column: str, rounds: int) -> str:
    """DuckDB's time for the same question about the last day, on the CSV files and on the table."""
    with connect() as db:
        day = max(path.name for path in table.iterdir()).partition("=")[2]
        answer = f"SELECT count(*), count(DISTINCT {quoted(column)})"
        queries = {
            "CSV": (f"{answer} FROM read_csv(?) WHERE {TIME}::DATE = '{day}'", f"{heap}/*.csv"),
            "converted": (f"{answer} FROM read_parquet(?) WHERE dt = '{day}'", f"{table}/*/*.parquet"),
        }
        answers, seconds = set(), {}
        for name, (query, files) in queries.items():
            times = []
            for _ in range(rounds):
                started = time.perf_counter()
                answers.add(db.execute(query, [files]).fetchone())
                times.append(time.perf_counter() - started)
            seconds[name] = median(times)
    if len(answers) != 1:
        raise RuntimeError(f"the query has several answers: {answers}")
    rows = [[name, f"{each:.2f}"] for name, each in seconds.items()]
    return page.table([f"One day's rows and distinct `{column}`, from", "Seconds"], rows)


def compare(trial: Trial, files: int, rounds: int) -> str:
    heap = as_csv(trial.source, trial.scratch.parent, files)
    expected = content(trial.source, trial.source, f"{TIME}::DATE")

    def checked(*command: str) -> Figures:
        shutil.rmtree(trial.scratch, ignore_errors=True)
        trial.scratch.mkdir()
        figures = measure(list(command), trial.scratch)
        if content(trial.result, trial.source, "dt") != expected:
            raise RuntimeError(f"{command} changed the rows")
        return replace(figures, bytes_out=lakes.size(trial.result))

    layout = ["--partition-by", f"dt=day({TIME})", "--sort", ",".join(trial.sort)]
    ours = partial(checked, BINARY, "convert", str(heap), "table", *layout, "--memory", MEMORY, "--spill-dir", "spill")
    theirs = [sys.executable, duckdb_copy.__file__, str(heap), "table", TIME]
    contenders = {f"DuckDB {level}": partial(checked, *theirs, str(level), *trial.sort) for level in race.LEVELS}
    sizes = [path.stat().st_size for path in heap.iterdir()]
    job = f"{trial.name}, {len(sizes):,} files, {page.mebibytes(sum(sizes))} MiB"
    results = race.as_table({job: race.best_of(race.in_turn({"lakepress": ours} | contenders, rounds))})
    ours()
    machine = f"Measured with {len(os.sched_getaffinity(0))} cores, against DuckDB {version('duckdb')}.\n"
    return "\n".join([results, one_day(heap, trial.result, trial.sort[0], rounds), machine])
