"""What holds when memory is short, the table is large, or cores are added."""

import json
import os
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

from .page import mebibytes, table
from .race import in_turn, peak, seconds
from .runs import BINARY, Trial, measure

LIMIT = "512MiB"


def memory(trials: list[Trial], rounds: int) -> str:
    rows = []
    for trial in trials:
        ours, theirs = partial(trial.lakepress, "--memory", LIMIT), partial(trial.peer, "DuckDB", 1, LIMIT)
        runs = in_turn({"lakepress": ours, "DuckDB": theirs}, rounds).values()
        cells = [[f"{seconds(each):.1f}", peak(each)] if each else ["fails", ""] for each in runs]
        rows.append([trial.name, *cells[0], *cells[1]])
    return table(["Lake", "lakepress, seconds", "Peak MiB", "DuckDB, seconds", "Peak MiB"], rows)


def scaling(trial: Trial, tenfold: Path | None, rounds: int) -> str:
    contenders = {f"lakepress `--jobs {jobs}`": partial(trial.lakepress, "--jobs", str(jobs)) for jobs in (2, 1)}
    if tenfold:
        contenders["lakepress `--jobs 2`, ten times the files"] = partial(
            replace(trial, source=tenfold).lakepress, "--jobs", "2"
        )
    runs = in_turn(contenders, rounds)
    first = seconds(next(iter(runs.values())))
    rows = [[name, f"{seconds(each):.1f}", f"{seconds(each) / first:.2f}", peak(each)] for name, each in runs.items()]
    return table([f"On `{trial.name}`", "Seconds", "Of the first", "Peak MiB"], rows)


def dry_runs(source: Path, scratch: Path, files: int) -> str:
    """The files are hard links, of which one original can have only so many."""
    rows, originals = [], sorted(source.glob("*.parquet"))[:1000]
    for partitions in (1000, 1):
        shutil.rmtree(scratch, ignore_errors=True)
        for partition in range(partitions):
            (scratch / f"table/p={partition}").mkdir(parents=True)
        for number in range(files):
            name = f"{scratch}/table/p={number % partitions}/part-{number:07}.snappy.parquet"
            os.link(originals[number % len(originals)], name)
        figures = measure([BINARY, "compact", "table", "--dry-run", "--json"], scratch)
        if json.loads(figures.output)["totals"]["files_in"] != files:
            raise RuntimeError("the plan leaves out files")
        rows.append([f"{files:,}", f"{partitions:,}", f"{figures.seconds:.1f}", mebibytes(figures.peak_bytes)])
    return table(["Files", "Partitions", "Seconds", "Peak MiB"], rows)
