"""Partitions that do not fit in memory: the space that they need, and what is left behind."""

import os
import subprocess
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from lakes import by_path, compact, content, lakepress, read_in_name_order, start, write

TIGHT = ["--sort", "key", "--memory", "128MiB"]


@pytest.fixture
def large(tmp_path):
    random = np.random.default_rng(0)
    for number in range(16):
        keys = np.where(random.random(100_000) < 0.4, 7, random.integers(0, 10**6, 100_000))
        tokens = pa.array(np.frombuffer(random.bytes(1_200_000).hex().encode(), "S24")).cast(pa.string())
        write(tmp_path / "t" / f"{number}.parquet", pa.table({"key": keys, "token": tokens}), compression="zstd")
    return tmp_path / "t"


def test_the_dry_run_states_the_spill_space(large, tmp_path):
    expected, spill = content(large), ["--spill-dir", tmp_path / "spill"]
    assert "It needs no spill space." in lakepress("compact", large, "--sort", "key", "--dry-run").stdout
    assert "of spill space" in lakepress("compact", large, *TIGHT, *spill, "--dry-run").stdout
    stated = compact(large, *TIGHT, *spill, "--dry-run")["spill_bytes"]
    assert not (tmp_path / "spill").exists()
    used = by_path(compact(large, *TIGHT, *spill))[""]["bytes_spilled"]
    assert stated / 3 < used <= stated
    keys = read_in_name_order(large)["key"].to_numpy()
    assert (content(large), bool(np.all(keys[:-1] <= keys[1:]))) == (expected, True)
    assert list((tmp_path / "spill").iterdir()) == []


def test_a_crash_leaves_no_spill_file(large, tmp_path):
    def is_spilling():
        links = subprocess.run(["ls", "-l", f"/proc/{run.pid}/fd"], capture_output=True, text=True).stdout
        opened = [line.split(" -> ")[0].split()[-1] for line in links.splitlines() if f"{tmp_path}/spill/" in line]
        return any(os.path.exists(path := f"/proc/{run.pid}/fd/{fd}") and os.path.getsize(path) for fd in opened)

    if not Path("/proc/self/fd").exists():
        pytest.skip("it looks at the process through /proc")
    expected, run = content(large), start("compact", large, *TIGHT, "--spill-dir", tmp_path / "spill")
    while not is_spilling():
        assert run.poll() is None
        time.sleep(0.005)
    run.kill()
    run.communicate()
    assert (list((tmp_path / "spill").iterdir()), content(large)) == ([], expected)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount a small file system")
def test_a_partition_larger_than_the_spill_disk_is_done_group_by_group(large, tmp_path):
    spill, expected = tmp_path / "spill", content(large)
    spill.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "none", spill]).returncode != 0:
        pytest.skip("this machine allows no mounts")
    try:
        document = compact(large, *TIGHT, "--spill-dir", spill)
        assert document["totals"]["bytes_in"] > 16 << 20 and 1 < document["totals"]["files_out"] < 16
        assert (content(large), compact(large, *TIGHT, "--spill-dir", spill)["totals"]["files_in"]) == (expected, 0)
    finally:
        subprocess.run(["umount", spill], check=True)
