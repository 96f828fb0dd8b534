"""Makes a table once, puts it back as it was before each run, and says what a run has done to it."""

import json
import os
import random
import shutil
import sys
import time
from collections import Counter
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import duckdb

from . import delta_log, iceberg_log
from .history import HOUR_MS, QUIET_MS, History

DELTA, ICEBERG = "delta", "iceberg"


def listing(folder: Path) -> dict[str, int]:
    """Returns the inode of each file at any depth, by its path from the folder."""
    found, pending = {}, [""]
    while pending:
        prefix = pending.pop()
        for entry in os.scandir(folder / prefix):
            if entry.is_dir():
                pending.append(f"{prefix}{entry.name}/")
            else:
                found[prefix + entry.name] = entry.inode()
    return found


def content(paths: list[str]) -> tuple[int, int]:
    """Returns the row count and the sum of the rows' hashes. Of the links to one original, only one is read."""
    links, paths_read = Counter[int](), {}
    for path in paths:
        inode = os.stat(path).st_ino
        links[inode] += 1
        paths_read[inode] = path
    query = """
        SELECT filename, count(*), sum(hash(*COLUMNS(* EXCLUDE filename))::HUGEINT)
        FROM read_parquet(?, filename = true, hive_partitioning = false) GROUP BY filename
    """
    with duckdb.connect() as db:
        sums = db.execute(query, [list(paths_read.values())]).fetchall()
    times = {path: links[inode] for inode, path in paths_read.items()}
    return sum(times[path] * rows for path, rows, _ in sums), sum(times[path] * hashes for path, _, hashes in sums)


@dataclass(frozen=True)
class Table:
    """Its folder holds `fresh`, which no run touches, and `run/table`, which is made of links to that."""

    format: str
    commits: int
    files: int
    folder: Path

    @property
    def path(self) -> Path:
        return self.folder / "run/table"

    @cached_property
    def fresh(self) -> dict[str, int]:
        return listing(self.folder / "fresh")

    @cached_property
    def due(self) -> set[str]:
        """The data files and orphans that a vacuum must delete."""
        return set(json.loads((self.folder / "due.json").read_text()))

    @cached_property
    def metadata_files(self) -> list[str]:
        """Iceberg's, with the current one last."""
        return sorted(name for name in self.fresh if name.endswith(".metadata.json"))

    def is_usable(self) -> bool:
        """A table ages, and must not pass a retention between two runs that are compared."""
        made = self.folder / "due.json"
        return made.exists() and (time.time() - made.stat().st_mtime) * 1000 < QUIET_MS - 2 * HOUR_MS

    def make(self) -> None:
        started = time.time()
        shutil.rmtree(self.folder, ignore_errors=True)
        random.seed(0)
        fresh, is_delta = self.folder / "fresh", self.format == DELTA
        rules = delta_log.RULES if is_delta else iceberg_log.RULES
        history = History(fresh, self.folder / "originals", rules, self.commits, self.files, int(started * 1000))
        writer = delta_log.Writer(fresh) if is_delta else iceberg_log.Writer(fresh, f"file://{self.path}")
        for commit in history.commits():
            writer.commit(commit)
        (self.folder / "due.json").write_text(json.dumps(history.due))
        print(f"{time.time() - started:7.1f} s  made {self.folder}", file=sys.stderr)

    def reset(self) -> None:
        table = self.path
        table.mkdir(parents=True, exist_ok=True)
        for beside in set(table.parent.iterdir()) - {table}:
            shutil.rmtree(beside)
        found = listing(table)
        for name, _ in found.items() - self.fresh.items():
            os.unlink(f"{table}/{name}")
        missing = [name for name, inode in self.fresh.items() if found.get(name) != inode]
        for folder in {name.rpartition("/")[0] for name in missing}:
            (table / folder).mkdir(parents=True, exist_ok=True)
        for name in missing:
            os.link(f"{self.folder}/fresh/{name}", f"{table}/{name}")

    def deleted(self) -> set[str]:
        return self.fresh.keys() - listing(self.path).keys()


@cache
def made(format: str, commits: int, files: int, folder: Path) -> Table:
    table = Table(format, commits, files, folder / f"{format}-{commits}-{files}")
    if not table.is_usable():
        table.make()
    return table
