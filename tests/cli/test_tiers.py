"""`run` on a folder that grows. LAKEPRESS_RUNS=400 gives the long form, and `-s` shows the figures."""

import os
import random

import numpy as np
import pyarrow as pa
import pytest
from fleets import config, run
from lakes import compact, data_files, ids, read_in_name_order, write

RUNS = int(os.environ.get("LAKEPRESS_RUNS", 40))
HOUR, DAY = 3600, 86_400


class Stream:
    """A table under `run`'s own defaults. Its rows do not compress, so a rewrite costs what it takes in."""

    def __init__(self, folder, **options):
        self.table, self.kept = folder / "lake/readings", folder / "lake/_lakepress/readings/kept"
        self.config = config(folder / "c.toml", {"url": self.table} | options, defaults={})
        self.files = self.rows = self.bytes = self.rows_written = self.bytes_written = 0

    def arrive(self, files=5, rows=500):
        for _ in range(files):
            numbers = np.random.default_rng(self.files).integers(0, 2**63, (5, rows))
            columns = {"id": np.arange(rows) + self.rows} | dict(zip(["key", *"abcd"], numbers, strict=True))
            path = self.table / f"readings+0+{self.rows:010}.parquet"
            write(path, pa.table(columns), use_dictionary=False, store_schema=False)
            self.files, self.rows, self.bytes = self.files + 1, self.rows + rows, self.bytes + path.stat().st_size

    def run_after(self, seconds):
        """Returns the rows that it wrote."""
        for path in data_files(self.table):
            os.utime(path, (path.stat().st_mtime - seconds,) * 2)
        totals = run(self.config)["totals"]
        self.rows_written += totals["rows"]
        self.bytes_written += totals["bytes_out"]
        return totals["rows"]

    def grow(self, runs):
        for _ in range(runs):
            self.arrive()
            self.run_after(HOUR)
        assert 1 < self.count() <= runs
        return self

    def count(self):
        return len(data_files(self.table))

    def multiples(self):
        kept = sum(path.stat().st_size for path in self.kept.rglob("*") if path.is_file())
        found = {"rows": self.rows_written / self.rows, "bytes": self.bytes_written / self.bytes}
        return {name: round(value, 2) for name, value in (found | {"kept": kept / self.bytes}).items()}

    def assert_is_finished(self):
        assert (self.count(), ids(self.table)) == (1, list(range(self.rows)))


@pytest.mark.parametrize("order", [{}, {"sort": ["key"]}], ids=["unsorted", "sorted"])
@pytest.mark.parametrize("arrivals", ["even", "uneven"])
def test_a_growing_folder_is_written_and_kept_at_most_six_times(tmp_path, arrivals, order):
    stream, chance, most_files = Stream(tmp_path, **order), random.Random(3), 0
    for _ in range(RUNS):
        if arrivals == "even":
            stream.arrive()
        else:
            stream.arrive(chance.choice([0, 1, 2, 5, 7, 12]), chance.choice([50, 200, 500, 500, 2000]))
        stream.run_after(HOUR)
        most_files = max(most_files, stream.count())
    growing = stream.multiples()
    stream.run_after(30 * DAY)
    print(f"{RUNS} runs: {growing}, once finished {stream.multiples()}; at most {most_files} of {stream.files} files")
    assert max(*growing.values(), *stream.multiples().values()) <= 6
    assert most_files <= 8 * np.log10(stream.files)
    stream.assert_is_finished()
    assert not order or np.all(np.diff(read_in_name_order(stream.table)["key"].to_numpy()) >= 0)


@pytest.mark.parametrize("idle_runs", [0, 2])
def test_a_partition_that_has_gone_quiet_is_finished_once(tmp_path, idle_runs):
    stream = Stream(tmp_path).grow(3)
    assert [stream.run_after(0) for _ in range(idle_runs)] == [0] * idle_runs
    assert stream.run_after(2 * DAY) == stream.rows
    stream.assert_is_finished()
    assert stream.run_after(30 * DAY) == 0


def test_the_last_few_files_are_finished_too(tmp_path):
    stream = Stream(tmp_path).grow(2)
    stream.arrive(2)
    assert stream.run_after(HOUR) == 0
    stream.run_after(2 * DAY)
    stream.assert_is_finished()


def test_each_partition_goes_quiet_by_itself(tmp_path):
    stream = Stream(tmp_path)
    yesterday, today = stream.table / "dt=1", stream.table / "dt=2"
    for stream.table in (yesterday, today):
        stream.grow(2)
    stream.table = yesterday
    stream.run_after(2 * DAY)
    assert (len(data_files(yesterday)), len(data_files(today))) == (1, 2)


def test_a_pause_of_some_hours_is_not_quiet(tmp_path):
    stream = Stream(tmp_path).grow(3)
    assert (stream.run_after(8 * HOUR), stream.count()) == (0, 3)


@pytest.mark.parametrize(
    ("before", "after"),
    [(HOUR, [23.5 * HOUR]), (25 * HOUR, []), (HOUR, [7 * DAY - HOUR])],
    ids=["daily, and a little late", "daily, with a run a day later", "weekly"],
)
def test_a_slow_writer_is_not_taken_for_one_that_has_stopped(tmp_path, before, after):
    """Rewriting the whole partition for each of 14 deliveries would write it 7.5 times."""
    stream = Stream(tmp_path)
    for _ in range(14):
        stream.arrive()
        for seconds in (before, *after):
            stream.run_after(seconds)
    assert max(stream.multiples().values()) <= 6 and stream.count() < 14
    stream.run_after(60 * DAY)
    stream.assert_is_finished()


def test_a_daily_writer_whose_files_take_two_runs_to_arrive_is_not_taken_for_quiet(tmp_path):
    stream = Stream(tmp_path)
    for _ in range(11):
        for _ in range(2):
            stream.arrive()
            stream.run_after(HOUR)
        stream.run_after(25 * HOUR)
    assert max(stream.multiples().values()) <= 6


def test_tiers_end_in_files_of_the_target_size(tmp_path):
    stream = Stream(tmp_path, **{"target-size": "640KiB"})
    for _ in range(20):
        stream.arrive()
        stream.run_after(HOUR)
    sizes = [path.stat().st_size for path in data_files(stream.table)]
    assert sum(size for size in sizes if 320 << 10 <= size <= 1280 << 10) > sum(sizes) / 2
    assert max(stream.multiples().values()) <= 6 and ids(stream.table) == list(range(stream.rows))


def test_compact_still_merges_everything(tmp_path):
    stream = Stream(tmp_path).grow(3)
    assert stream.run_after(0) == 0
    assert compact(stream.table, "--min-files", 2)["totals"]["rows"] == stream.rows
    stream.assert_is_finished()
