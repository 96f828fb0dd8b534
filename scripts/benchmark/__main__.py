"""Prints the tables of docs/performance.md. Linux only."""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import duckdb

from . import lakes
from .peers import PEERS
from .runs import ROOT, Figures, Trial

MIB = 2**20


def row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles: str) -> None:
    print()
    row(titles)
    print("|" + "---|" * len(titles))


def race(trial: Trial, rounds: int) -> None:
    """The engines take turns, so that a drift in the machine's speed falls on all alike."""
    runs: dict[str, list[Figures]] = defaultdict(list)
    for _ in range(rounds):
        runs["**lakepress**"].append(trial.lakepress())
        runs["lakepress `--memory 512MiB`"].append(trial.lakepress("--memory", "512MiB"))
        for name in PEERS:
            for level in (1, 3):
                runs[f"{name}, zstd {level}"].append(trial.peer(name, level))
    files = len(list(trial.source.iterdir()))
    label = f"`{trial.lake.name}`: {files:,} files, {lakes.size(trial.source) / MIB:,.0f} MiB; {trial.lake.shape}"
    for engine, figures in runs.items():
        seconds = statistics.median(run.seconds for run in figures)
        peak = max(run.peak_bytes for run in figures)
        row([label, engine, f"{seconds:.1f}", f"{peak / MIB:,.0f}", f"{figures[0].bytes_out / MIB:.1f}"])
        label = ""


def bytes_read(folder: Path, condition: str) -> int:
    def so_far() -> int:
        return int(Path("/proc/self/io").read_text().split()[1])

    db, before = duckdb.connect(), so_far()
    db.execute(f"SELECT * FROM read_parquet(?) WHERE {condition}", [f"{folder}/*.parquet"]).fetchall()
    return so_far() - before


def row_groups(trial: Trial) -> None:
    header("Rows in a row group", "Output, MiB", "Read to find one user, MiB")
    lookup = "user_id = 123456"
    row(["before compaction", f"{lakes.size(trial.source) / MIB:.1f}", f"{bytes_read(trial.source, lookup) / MIB:.1f}"])
    for rows in (16_384, 32_768, 65_536, 131_072, 262_144, 1_048_576):
        size = trial.lakepress("--row-group-rows", str(rows)).bytes_out
        row([f"{rows:,}", f"{size / MIB:.1f}", f"{bytes_read(trial.result, lookup) / MIB:.1f}"])


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--lake", action="append", choices=[lake.name for lake in lakes.LAKES], help="default: all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of files")
    parser.add_argument("--folder", type=Path, default=ROOT / ".tools/bench", help="where the lakes are kept")
    options = parser.parse_args()
    chosen = [lake for lake in lakes.LAKES if not options.lake or lake.name in options.lake]
    trials = [Trial(lake, lakes.make(lake, options.folder, options.scale), options.folder / "run") for lake in chosen]
    header("Lake", "Engine", "Seconds", "Peak memory, MiB", "Output, MiB")
    for trial in trials:
        race(trial, options.rounds)
    for trial in trials:
        if trial.lake.name == "clicks":
            row_groups(trial)


main()
