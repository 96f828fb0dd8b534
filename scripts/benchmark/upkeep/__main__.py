"""Measures a table's nightly job against Spark and deltalake, for docs/performance.md. Linux only."""

import argparse
import os
import shutil
from importlib.metadata import version
from pathlib import Path
from statistics import median

import servers

from .. import page
from ..runs import ROOT, warm_up
from . import jobs, tables
from .history import DAYS
from .jobs import Referee, Run
from .tables import DELTA, ICEBERG, Table

PARTS = ["iceberg", "delta", "iceberg-tenfold", "delta-tenfold"]
COMMITS, FILES = 2000, 100_000
TITLES = ["Job", "Engine", "Seconds", "Of the peer's", "Peak MiB", "Live files after", "Seconds of each step"]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench upkeep", description=__doc__)
    parser.add_argument("--part", action="append", choices=PARTS, help="default: all")
    parser.add_argument("--rounds", type=int, default=3, help="Spark, and ten times the files, get only one")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of files")
    parser.add_argument("--commits", type=int, default=COMMITS, help="the number of snapshots or versions")
    parser.add_argument("--no-peers", action="store_true", help="leave out Spark and deltalake")
    parser.add_argument("--keep", action="store_true", help="keep the tables, which another run can use for 10 hours")
    parser.add_argument("--folder", type=Path, default=ROOT / ".tools/bench", help="the tables go into its `upkeep`")
    parser.add_argument("--docs", type=Path, help="where to write; default: docs, unless another job is measured")
    options = parser.parse_args()
    if options.rounds < 1 or not 2 * DAYS <= options.commits <= FILES * options.scale / 2:
        parser.error(f"give at least one round, {2 * DAYS} commits, and two files for each commit")
    return options


def seconds(runs: list[Run]) -> float:
    return median(run.seconds for run in runs)


def cells(runs: list[Run], base: list[Run] | None) -> list[str]:
    """The median time, its ratio to that of `base`, the highest peak, and the median of each step."""
    peak = max(run.peak_bytes or 0 for run in runs)
    steps = [f"{name} {median(run.steps[name] for run in runs):.1f}" for name in runs[0].steps]
    ratio = f"{seconds(runs) / seconds(base):.2f}" if base else ""
    memory = page.mebibytes(peak) if peak else ""
    return [f"{seconds(runs):.2f}", ratio, memory, f"{runs[0].live_files:,}", ", ".join(steps)]


class Benchmark:
    def __init__(self, options: argparse.Namespace, folder: Path, referee: Referee) -> None:
        self.options, self.folder, self.referee = options, folder, referee
        self.ours: dict[Table, list[Run]] = {}

    def table(self, format: str, times: int = 1) -> Table:
        return tables.made(format, self.options.commits, times * round(FILES * self.options.scale), self.folder)

    def run_ours(self, table: Table) -> None:
        self.ours.setdefault(table, []).append(self.referee.run(self.referee.lakepress, table))

    def runs_of_ours(self, table: Table, rounds: int) -> list[Run]:
        while len(self.ours.get(table, [])) < rounds:
            self.run_ours(table)
        return self.ours[table]

    def against_spark(self) -> list[list[str]]:
        table = self.table(ICEBERG)
        ours, first, warm = self.runs_of_ours(table, self.options.rounds), [], []
        if not self.options.no_peers:
            with jobs.spark(self.referee.catalog, self.folder) as job:
                first, warm = [self.referee.run(job, table)], [self.referee.run(job, table)]
        return self.rows("Iceberg, the whole job", ours, {"Spark, warm": warm, "Spark, first run": first})

    def against_deltalake(self) -> list[list[str]]:
        table, theirs = self.table(DELTA), []
        for _ in range(self.options.rounds):
            self.run_ours(table)
            theirs += [] if self.options.no_peers else [self.referee.run(jobs.deltalake, table)]
        return self.rows("Delta, a vacuum", self.ours[table], {"deltalake": theirs})

    @staticmethod
    def rows(job: str, ours: list[Run], peers: dict[str, list[Run]]) -> list[list[str]]:
        """The first peer is the one to beat."""
        base = next(iter(peers.values()))
        theirs = [["", name, *cells(runs, base)] for name, runs in peers.items() if runs]
        return [[job, "**lakepress**", *cells(ours, base)], *theirs]

    def tenfold(self, format: str) -> list[list[str]]:
        base = self.runs_of_ours(self.table(format), self.options.rounds)
        return [[format.title(), *cells(self.runs_of_ours(self.table(format, 10), 1), base)]]

    def shapes(self) -> str:
        rows = []
        for table in self.ours:
            data = sum(name.endswith(".zstd.parquet") for name in table.fresh)
            counts = [table.commits, data, self.referee.live_before[table], len(table.fresh) - data]
            counts.append(len(self.referee.deleted[table]))
            rows.append([table.format.title(), *(f"{count:,}" for count in counts)])
        titles = ["Table", "Commits", "Data files and orphans", "Live files", "Metadata files", "Files deleted"]
        return page.table(titles, rows)

    def measure(self) -> str:
        growth = ["Ten times the files", "Seconds", "Times as long", *TITLES[-3:]]
        parts = {
            "iceberg": (TITLES, self.against_spark),
            "delta": (TITLES, self.against_deltalake),
            "iceberg-tenfold": (growth, lambda: self.tenfold(ICEBERG)),
            "delta-tenfold": (growth, lambda: self.tenfold(DELTA)),
        }
        results: dict[tuple[str, ...], list[list[str]]] = {}
        for name, (titles, part) in parts.items():
            if name in (self.options.part or PARTS):
                rows = part()
                print(page.table(titles, rows), flush=True)
                results.setdefault(tuple(titles), []).extend(rows)
        notes = [self.shapes(), self.machine()]
        print("\n".join(notes))
        return "\n".join([*(page.table([*titles], rows) for titles, rows in results.items()), *notes])

    def machine(self) -> str:
        cores = f"Measured with {len(os.sched_getaffinity(0))} cores"
        if self.options.no_peers:
            return f"{cores}. Rounds: {self.options.rounds}.\n"
        peers = f"{jobs.spark_version()}, and deltalake {version('deltalake')}"
        return (
            f"{cores}, against {peers}. Rounds: {self.options.rounds}, but one for Spark and for ten times the files.\n"
        )


def main() -> None:
    options = parse()
    is_standard = not (options.part or options.no_peers) and (options.scale, options.commits) == (1, COMMITS)
    docs: Path | None = options.docs or (ROOT / "docs" if is_standard else None)
    folder = options.folder.resolve() / "upkeep"
    folder.mkdir(parents=True, exist_ok=True)
    warm_up()
    with servers.postgresql() as uri:
        text = Benchmark(options, folder, Referee(jobs.Catalog(uri))).measure()
    if docs:
        page.put(docs / "performance.md", "upkeep", text)
    if not options.keep:
        shutil.rmtree(folder)


main()
