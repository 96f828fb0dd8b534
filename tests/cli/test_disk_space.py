"""A run never fills the table's disk."""

import os
import shutil
import subprocess
import threading
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pytest
from fleets import config, run
from lakes import as_json, compact, content, data_files, lakepress, snapshot, statuses, write
from plans import Plan

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount a small file system")
MIB = 1 << 20


@pytest.fixture
def mount(tmp_path):
    disk = tmp_path / "disk"

    def mount(size):
        disk.mkdir()
        if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}m", "none", disk]).returncode != 0:
            pytest.skip("this machine allows no mounts")
        return disk

    yield mount
    if disk.is_mount():
        subprocess.run(["umount", disk], check=True)


def fill(table, partitions=10, files=4, size=MIB // 4):
    """With rows that do not compress. Returns its content."""
    for number in range(partitions * files):
        rows = pa.table({"key": np.random.default_rng(number).integers(0, 2**63, size // 8)})
        write(table / f"dt={number // files}" / f"{number}.parquet", rows, use_dictionary=False)
    return content(table)


@contextmanager
def never_full(disk):
    """At any moment, another writer has room for a hundredth of the disk."""
    seen, is_over = [], threading.Event()

    def watch():
        while not is_over.wait(0.001):
            seen.append(shutil.disk_usage(disk).free)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        is_over.set()
        watcher.join()
    usage = shutil.disk_usage(disk)
    assert min([usage.free, *seen]) > usage.total / 100


def warnings(document):
    return [notice for notice in document["notices"] if "not fit" in notice]


def assert_stopped_cleanly(document, table):
    assert document["errors"] and not any("os error" in error for error in document["errors"])
    assert all(each["swaps"] == [] for each in as_json("recover", table)["tables"])
    left = [path for path in table.parent.rglob("*") if path.is_file()]
    assert [path for path in left if "staged" in path.parts or "try-again" in path.name] == []


def test_the_dry_run_says_when_kept_originals_will_not_fit(mount):
    table = mount(16) / "lake/meters"
    fill(table)
    before = snapshot(table.parent)
    (warning,) = warnings(compact(table, "--dry-run"))
    assert "--keep 0" in warning and "MiB" in warning
    done = lakepress("compact", table, "--dry-run")
    assert (done.stdout + done.stderr).count("not fit") == 1
    assert warnings(compact(table, "--dry-run", "--keep", "0")) == []
    assert warnings(compact(table, "--dry-run", "--partitions", "dt<2")) == []
    assert snapshot(table.parent) == before


@pytest.mark.parametrize("flags", [["--jobs", 1], ["--jobs", 8, "--sort", "key"]], ids=["one job", "eight, sorted"])
def test_a_run_stops_cleanly_and_its_advice_finishes_the_job(mount, flags):
    disk = mount(16)
    expected = fill(table := disk / "lake/meters")
    with never_full(disk):
        document = compact(table, *flags, code=1)
        (message,) = document["errors"]
        assert "--keep 0" in message and "clean" in message
        assert 2 <= list(statuses(document).values()).count("compacted") < 10 and content(table) == expected
        assert_stopped_cleanly(document, table)
        assert compact(table, *flags, code=1)["totals"]["files_in"] == 0
        for _ in range(4):
            lakepress("clean", table, "--keep", "0")
            document = compact(table, *flags, code=None)
    assert (document["errors"], content(table), len(data_files(table))) == ([], expected, 10)


def test_what_was_done_before_the_stop_can_be_undone(mount):
    disk = mount(16)
    fill(table := disk / "lake/meters")
    before = {path: path.read_bytes() for path in data_files(table)}
    assert compact(table, code=1)["totals"]["files_in"] > 0
    with never_full(disk):
        lakepress("undo", table)
    assert {path: path.read_bytes() for path in data_files(table)} == before


def test_keep_0_needs_room_for_only_the_groups_under_way(mount):
    disk = mount(13)
    expected = fill(table := disk / "lake/meters")
    with never_full(disk):
        assert warnings(compact(table, "--keep", "0", "--jobs", 8)) == []
    assert (content(table), len(data_files(table))) == (expected, 10)


def test_a_run_that_fits_is_neither_warned_nor_stopped(mount):
    disk = mount(24)
    expected = fill(table := disk / "lake/meters")
    assert warnings(compact(table, "--dry-run")) == []
    with never_full(disk):
        compact(table)
    assert (content(table), len(data_files(table))) == (expected, 10)


def test_a_group_that_does_not_fit_is_not_begun_and_the_advice_works(mount):
    disk = mount(16)
    expected = fill(table := disk / "lake/meters", partitions=1, files=40)
    before = snapshot(table)
    assert len(warnings(compact(table, "--keep", "0", "--dry-run"))) == 1
    with never_full(disk):
        document = compact(table, "--keep", "0", code=1)
        assert "--max-group-size" in document["errors"][0] and snapshot(table) == before
        assert_stopped_cleanly(document, table)
        assert compact(table, "--keep", "0", "--max-group-size", "3MiB")["totals"]["files_in"] == 40
    assert content(table) == expected


def test_outputs_that_outgrow_their_inputs(mount):
    disk = mount(16)
    table = disk / "lake/meters"
    for number in range(8):
        texts = [f"{number} {row} " + "ab" * 500 for row in range(3000)]
        write(table / f"dt={number // 2}/{number}.parquet", pa.table({"text": texts}), compression="zstd")
    expected = content(table)
    assert len(warnings(compact(table, "--codec", "none", "--keep", "0", "--dry-run"))) == 1
    with never_full(disk):
        assert_stopped_cleanly(compact(table, "--codec", "none", "--keep", "0", code=1), table)
    assert content(table) == expected


@pytest.mark.parametrize("files", [4, 1], ids=["merged", "copied"])
def test_to_minds_the_destinations_disk(mount, tmp_path, files):
    disk = mount(6)
    expected = fill(source := tmp_path / "lake/meters", files=files, size=MIB // files)
    flags = ["--to", copy := disk / "lake/meters"]
    (warning,) = warnings(compact(source, *flags, "--dry-run"))
    with never_full(disk):
        document = compact(source, *flags, code=1)
    assert_stopped_cleanly(document, copy)
    assert "--keep" not in warning + document["errors"][0]
    assert content(copy) and content(copy).items() < expected.items()
    subprocess.run(["mount", "-o", "remount,size=16m", disk], check=True)
    compact(source, *flags)
    assert content(copy) == content(source) == expected


def test_to_does_not_mind_a_source_whose_disk_is_nearly_full(mount, tmp_path):
    expected = fill(source := mount(11) / "lake/meters")
    assert warnings(compact(source, "--to", tmp_path / "copy/meters")) == []
    assert content(tmp_path / "copy/meters") == expected


def test_the_tables_of_a_run_share_their_disk(mount, tmp_path):
    disk = mount(16)
    expected = {table: fill(table, partitions=4) for table in (disk / "lake/gas", disk / "lake/water")}
    assert [warnings(compact(table, "--dry-run")) for table in expected] == [[], []]
    path = config(tmp_path / "c.toml", *expected)
    assert len(warnings(run(path, "--dry-run"))) == 1
    with never_full(disk):
        assert_stopped_cleanly(run(path, code=1), disk / "lake")
    assert {table: content(table) for table in expected} == expected


def test_tasks_stop_too(mount, tmp_path):
    disk = mount(16)
    expected = fill(table := disk / "lake/meters")
    plan = Plan(table, tmp_path / "plan.json", tasks=1)
    assert len(warnings(plan.document)) == 1
    with never_full(disk):
        assert_stopped_cleanly(plan.work(0, code=1), table)
        assert plan.commit("--partial", code=1)["totals"]["files_in"] > 0
    assert content(table) == expected


@pytest.mark.parametrize(("size", "fits"), [(68, False), (128, True)])
def test_spill_files_on_the_tables_disk_count_too(mount, size, fits):
    """The smaller disk has room for the outputs or for the spill files, and not for both."""
    disk = mount(size)
    expected = fill(table := disk / "lake/meters", partitions=1, files=24, size=MIB)
    flags = ["--sort", "key", "--memory", "128MiB", "--spill-dir", disk / "spill"]
    plan = compact(table, *flags, "--dry-run")
    assert plan["spill_bytes"] > 10 * MIB
    with never_full(disk):
        document = compact(table, *flags, code=0 if fits else 1)
    assert content(table) == expected and list(disk.glob("spill/*")) == []
    assert (document["totals"]["files_in"] == 24) == fits
    if not fits:
        assert_stopped_cleanly(document, table)
    assert len(warnings(plan)) == (0 if fits else 1)
