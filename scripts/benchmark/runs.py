"""Times one compaction as a whole process, and checks its rows."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from . import lakes, peers

ROOT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release/lakepress"


@dataclass(frozen=True)
class Figures:
    seconds: float
    peak_bytes: int
    bytes_out: int


class Trial:
    """Compacts one lake again and again. Each run's files are in `result` until the next."""

    def __init__(self, lake: lakes.Lake, source: Path, scratch: Path) -> None:
        self.lake, self.source, self.scratch = lake, source, scratch
        self.result = scratch / "table"
        self.expected = lakes.content(source)

    def lakepress(self, *flags: str) -> Figures:
        self._clear()
        shutil.copytree(self.source, self.result, copy_function=os.link)
        return self._measure([str(BINARY), "compact", str(self.result), "--sort", self.lake.sort, *flags])

    def peer(self, name: str, level: int) -> Figures:
        self._clear()
        arguments = [name, str(self.source), str(self.result), self.lake.sort, str(level)]
        return self._measure([sys.executable, peers.__file__, *arguments])

    def _clear(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(parents=True)

    def _measure(self, command: list[str]) -> Figures:
        os.sync()
        # A child's peak counts its parent's memory at the fork, so a small process stands between.
        launcher = (
            "import os, subprocess as s, sys; _, status, usage = os.wait4(s.Popen(sys.argv[1:], stdout=2).pid, 0); "
        )
        launcher += "print(usage.ru_maxrss); sys.exit(status != 0)"
        started = time.perf_counter()
        done = subprocess.run([sys.executable, "-IS", "-c", launcher, *command], capture_output=True, text=True)
        seconds = time.perf_counter() - started
        if done.returncode != 0:
            raise RuntimeError(f"{command} failed:\n{done.stderr}")
        if lakes.content(self.result) != self.expected:
            raise RuntimeError(f"{command} changed the rows")
        return Figures(seconds, int(done.stdout) * 1024, lakes.size(self.result))
