"""Times one compaction as a whole process, and checks its rows."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

from . import lakes, peers

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ.get("LAKEPRESS_BINARY") or str(
    Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "release/lakepress"
)

# A child's peak counts its parent's memory at the fork, so a small process stands between. It adopts
# and waits for orphans, as Spark's JVM is one.
LAUNCHER = """
import ctypes, os, resource, subprocess, sys, time
ctypes.CDLL(None).prctl(36, 1)
started = time.perf_counter()
status = subprocess.call(sys.argv[1:])
seconds = time.perf_counter() - started
try:
    while True: os.wait()
except ChildProcessError:
    print(f"\\n{seconds} {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024}")
sys.exit(status != 0)
"""


class Failed(RuntimeError):
    """A program did not finish its job."""


@dataclass(frozen=True)
class Figures:
    seconds: float
    peak_bytes: int
    output: str
    """What it printed."""
    bytes_out: int = 0


def measure(command: list[str], folder: Path, environment: Mapping[str, str] | None = None) -> Figures:
    os.sync()
    launch = [sys.executable, "-IS", "-c", LAUNCHER, *command]
    done = subprocess.run(launch, capture_output=True, text=True, stdin=subprocess.DEVNULL, cwd=folder, env=environment)
    if done.returncode != 0:
        raise Failed(f"{command} failed:\n{done.stderr}")
    output, _, last_line = done.stdout.rstrip().rpartition("\n")
    seconds, peak = last_line.split()
    print(f"{float(seconds):7.1f} s {int(peak) >> 20:6} MiB  {' '.join(command[1:])[-110:]}", file=sys.stderr)
    return Figures(float(seconds), int(peak), output)


def warm_up() -> None:
    """Have Python compile the peers' modules, so that no timed run does."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    imports = "import datafusion, deltalake, duckdb, pandas, polars, pyarrow.dataset, pyspark.sql"
    subprocess.run([sys.executable, "-c", imports], env=environment, check=True)


@dataclass
class Trial:
    """Compacts one table again and again. Each run's files are in `result` until the next."""

    name: str
    source: Path
    sort: list[str]
    scratch: Path

    @property
    def result(self) -> Path:
        return self.scratch / "table"

    @cached_property
    def expected(self) -> object:
        return lakes.content(self.source)

    def lakepress(self, *flags: str) -> Figures:
        self._clear()
        shutil.copytree(self.source, self.result, copy_function=os.link)
        sort = ["--sort", ",".join(self.sort)] if self.sort else []
        return self._checked([BINARY, "compact", "table", *sort, "--spill-dir", "spill", *flags])

    def peer(self, name: str, level: int, memory: str | None = None) -> Figures:
        self._clear()
        folders = []
        for partition in lakes.partitions(self.source):
            (self.result / partition).mkdir(parents=True)
            folders.append((str(self.source / partition), str(self.result / partition)))
        job = peers.Job(name, folders, self.sort, level, memory)
        return self._checked([sys.executable, peers.__file__, json.dumps(asdict(job))])

    def _clear(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(parents=True)

    def _checked(self, command: list[str]) -> Figures:
        figures = measure(command, self.scratch)
        if lakes.content(self.result) != self.expected:
            raise RuntimeError(f"{command} changed the rows")
        return Figures(figures.seconds, figures.peak_bytes, figures.output, lakes.size(self.result))
