"""Four weeks of commits to a table that is compacted each night and never vacuumed, whatever its format.

Half of each append's files are well-sized, and half are small. A day's first commit replaces the small files of the
day before, so the last day's are left to compact. Data files are hard links to a few originals in each partition.
"""

import os
import random
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

DAYS = 28
HOUR_MS, DAY_MS = 3_600_000, 86_400_000
QUIET_MS = 12 * HOUR_MS
"""No commit falls in this part of each day. So for this long, no file passes a retention of whole days."""
REGIONS = [f"region-{number}" for number in range(8)]
TARGET_BYTES = 2**20
"""The tables' own target size. Well-sized files are never read, so their size does not change the job."""
SMALL_ROWS, WELL_SIZED_ROWS = 100, 28_000
SMALL_ORIGINALS = 8
FILES_FOR_AN_ORPHAN = 100

COLUMNS = {
    "id": pa.int64(),
    "seen": pa.timestamp("us", "UTC"),
    "region": pa.string(),
    "user_id": pa.int64(),
    "kind": pa.string(),
    "session": pa.string(),
    "amount": pa.float64(),
    "quantity": pa.int32(),
}
SCHEMA = pa.schema(
    pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})
    for number, (name, kind) in enumerate(COLUMNS.items(), 1)
)
LOOSE_BOUNDS = "a" + "#" * 15, "z" + "#" * 15
"""These stand for the bounds of `session`, until `loosened` gives each file its own."""


@dataclass(frozen=True, eq=False)
class Original:
    path: Path
    day: date
    region: str
    rows: int
    size: int
    bounds: dict[str, tuple[Any, Any]]


@dataclass(frozen=True, eq=False, slots=True)
class File:
    name: str
    """The path from the table's folder."""
    original: Original


@dataclass(frozen=True)
class Commit:
    time_ms: int
    added: list[File]
    removed: list[File]


@dataclass(frozen=True)
class Rules:
    """What a format does by default."""

    partition_folder: str
    dead_days: int
    """A small file of a day this long ago is past the retention."""
    orphan_days: int


def loosened(metrics: bytes) -> bytes:
    """Links to one original would have the same metrics, which would compress as no real ones do."""
    for _ in LOOSE_BOUNDS:
        metrics = metrics.replace(b"#" * 15, b"%015x" % random.getrandbits(60), 1)
    return metrics


def new_uuid() -> str:
    return str(uuid.UUID(int=random.getrandbits(128), version=4))


def write(path: Path, content: bytes, time_ms: int) -> None:
    path.write_bytes(content)
    backdate(path, time_ms)


def backdate(path: Path, time_ms: int) -> None:
    os.utime(path, ns=(time_ms * 10**6,) * 2)


def events(day: date, region: str) -> pa.Table:
    numbers, rows = np.random.default_rng(random.getrandbits(32)), WELL_SIZED_ROWS
    midnight = (day - date(1970, 1, 1)).days * DAY_MS * 1000
    columns = [
        numbers.integers(0, 2**48, rows),
        midnight + numbers.integers(0, DAY_MS, rows) * 1000,
        pa.repeat(region, rows),
        numbers.integers(0, 10**6, rows),
        pa.array(["view", "click", "buy"]).take(numbers.integers(0, 3, rows)),
        pc.binary_join_element_wise("s", pa.array(numbers.integers(0, 2**60, rows)).cast(pa.string()), ""),
        numbers.random(rows).round(2),
        numbers.integers(1, 20, rows),
    ]
    return pa.table(columns, schema=SCHEMA)


@dataclass
class Partition:
    """One region's files of one day."""

    history: "History"
    day: date
    region: str
    time_ms: int

    @cached_property
    def rows(self) -> pa.Table:
        return events(self.day, self.region)

    @cached_property
    def folder(self) -> str:
        folder = self.history.rules.partition_folder.format(day=self.day, region=self.region)
        (self.history.table / folder).mkdir(parents=True)
        return folder

    @cached_property
    def well_sized(self) -> Original:
        return self.original(self.rows)

    @cached_property
    def small(self) -> list[Original]:
        return [self.original(self.rows.slice(at * SMALL_ROWS, SMALL_ROWS)) for at in range(SMALL_ORIGINALS)]

    def original(self, rows: pa.Table) -> Original:
        path = self.history.originals / f"{new_uuid()}.parquet"
        pq.write_table(rows, path, compression="zstd", store_schema=False)
        backdate(path, self.time_ms)
        bounds = {name: tuple(pc.min_max(rows[name]).as_py().values()) for name in COLUMNS}
        bounds["session"] = LOOSE_BOUNDS
        return Original(path, self.day, self.region, len(rows), path.stat().st_size, bounds)

    def link(self, original: Original) -> File:
        name = f"{self.folder}/part-00000-{new_uuid()}-c000.zstd.parquet"
        os.link(original.path, f"{self.history.table}/{name}")
        return File(name, original)


class History:
    def __init__(self, table: Path, originals: Path, rules: Rules, commits: int, files: int, now_ms: int) -> None:
        self.table, self.originals, self.rules, self.now_ms = table, originals, rules, now_ms
        self.commit_count, self.file_count = commits, files
        self.due: list[str] = []
        """The data files and orphans that a vacuum must delete, of the commits so far."""

    def commits(self) -> Iterator[Commit]:
        """Links each commit's files into the table, and orphans beside them."""
        self.originals.mkdir(parents=True)
        appends, appended, linked = self.commit_count - (DAYS - 1), 0, 0
        small: list[File] = []
        partitions: list[Partition] = []
        for number in range(DAYS):
            age = DAYS - 1 - number
            start = self.now_ms - (age + 1) * DAY_MS + QUIET_MS
            count = (number + 1) * self.commit_count // DAYS - number * self.commit_count // DAYS
            times = [start + at * (DAY_MS - QUIET_MS - HOUR_MS) // count for at in range(count)]
            if partitions:
                yield Commit(times.pop(0), self.replacements(partitions, small), small)
                self.due += [file.name for file in small if age + 1 >= self.rules.dead_days]

            day = datetime.fromtimestamp(self.now_ms / 1000, UTC).date() - timedelta(days=age)
            partitions, small = [Partition(self, day, region, start) for region in REGIONS], []
            for time_ms in times:
                appended += 1
                added = []
                while linked < self.file_count * appended // appends:
                    partition = partitions[linked // 2 % len(partitions)]
                    added.append(partition.link(random.choice(partition.small) if linked % 2 else partition.well_sized))
                    if linked % FILES_FOR_AN_ORPHAN == 0:
                        orphan = partition.link(partition.small[0])
                        self.due += [orphan.name] if age >= self.rules.orphan_days else []
                    linked += 1
                small += [file for file in added if file.original.rows == SMALL_ROWS]
                yield Commit(time_ms, added, [])

    @staticmethod
    def replacements(partitions: list[Partition], small: list[File]) -> list[File]:
        each = -(-len(small) * SMALL_ROWS // (len(partitions) * WELL_SIZED_ROWS))
        return [partition.link(partition.well_sized) for partition in partitions for _ in range(each)]
