"""Measures `plan`, `work` and `commit` on MinIO, and carries their rates on to far larger lakes."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import servers

from . import lakes, page
from .latency import DELAY, delayed
from .minio import Minio
from .runs import BINARY, measure

GB = 10**9
MEMORY = "1GiB"
LAKES = {"2 TB": (2 * 10**3, 16), "200 TB": (2 * 10**5, 512), "2 PB": (2 * 10**6, 2048)}
"""Each one's gigabytes, and the cores that it is given."""
CORE_HOUR, PER_GET, PER_PUT, KEPT_GB, S3_TABLES_GB = 0.05, 0.0004e-3, 0.005e-3, 0.023 * 3 / 30, 0.01
READS_A_SECOND, WRITES_A_SECOND = 5500, 3500


@dataclass(frozen=True)
class Rates:
    """For a gigabyte of input."""

    files: float
    seconds: float
    reads: float
    writes: float

    @property
    def shape(self) -> str:
        return f"files of {1000 / self.files:.1f} MB"


def rates(source: Path, sort: str, minio: Minio, endpoint: str) -> Rates:
    with minio.holding(source) as url:
        calls = [
            ["plan", url, "--sort", sort, "--tasks", "1", "--out", "plan.json"],
            ["work", "plan.json", "--task", "0", "--jobs", "1", "--memory", MEMORY, "--spill-dir", "spill"],
            ["commit", "plan.json"],
        ]
        flags = ["--endpoint", endpoint, "--json"]
        # Its other threads must not get a second core for nothing.
        _, work, commit = (
            measure(
                [*(["taskset", "-c", "0"] if call[0] == "work" else []), BINARY, *call, *flags],
                minio.scratch,
                minio.environment,
            )
            for call in calls
        )
    document = json.loads(commit.output)
    size, files, sent = (
        document["totals"]["bytes_in"] / GB,
        document["totals"]["files_in"],
        Counter(document["requests"]),
    )
    reads, writes = sent["get"] + sent["head"], sent["put"] + sent["list"]
    return Rates(files / size, work.seconds / size, reads / size, writes / size)


def planning(source: Path, sort: str, minio: Minio, endpoint: str) -> tuple[int, float]:
    """The files, and the seconds for their plan. It takes many, or a trial and the first requests are most of that."""
    with minio.holding(source) as url:
        call = [BINARY, "plan", url, "--sort", sort, "--tasks", "1", "--out", "plan.json", "--endpoint", endpoint]
        plan = measure([*call, "--json"], minio.scratch, minio.environment)
    return json.loads(plan.output)["totals"]["files_in"], plan.seconds


def measured(all_rates: dict[Path, Rates]) -> str:
    def row(source: Path, each: Rates) -> list[str]:
        # S3 counts each key of a batch delete as a write.
        limit = min(READS_A_SECOND / each.reads, WRITES_A_SECOND / (each.writes + each.files)) * each.seconds
        figures = [f"{figure:,.0f}" for figure in (1000 / each.seconds, each.reads, each.writes, limit)]
        return [f"{lakes.size(source) / GB:.1f} GB in {each.shape}", *figures]

    titles = ["Measured on", "MB/s for a core", "GET and HEAD a GB", "PUT and LIST a GB"]
    return page.table([*titles, "Cores that fill a prefix (modelled)"], [row(*each) for each in all_rates.items()])


def modelled(each: Rates, files_a_second: float) -> str:
    def column(size: int, cores: int) -> dict[str, str]:
        core_hours = size * each.seconds / 3600
        costs = [core_hours * CORE_HOUR, size * (each.reads * PER_GET + each.writes * PER_PUT), size * KEPT_GB]
        return {
            "Files": f"{size * each.files:,.0f}",
            "Core hours": f"{core_hours:,.0f}",
            "Cores": f"{cores:,}",
            "Hours of work": f"{core_hours / cores:.1f}",
            "Hours of planning, in one plan": f"{size * each.files / files_a_second / 3600:.2f}",
            "Requests, in millions": f"{size * (each.reads + each.writes) / 1e6:,.1f}",
            "Cores, requests and 3 days of originals": " + ".join(f"${cost:,.0f}" for cost in costs),
            "In all, for a GB": f"${sum(costs) / size:.4f}",
            "S3 Tables' price for the same bytes": f"${size * S3_TABLES_GB:,.0f}",
        }

    columns = [column(*lake) for lake in LAKES.values()]
    rows = [[name, *(figures[name] for figures in columns)] for name in columns[0]]
    return page.table([f"Modelled, for {each.shape}", *LAKES], rows)


def as_text(found: dict[Path, Rates], files: int, seconds: float) -> str:
    """The model is for the last of the lakes."""
    method = (
        f"One task with `--jobs 1 --memory {MEMORY}`, on one core. Requests are {DELAY * 1000:.0f} ms late.\n"
        f"A plan of {files:,} files took {seconds:.1f} s, or {files / seconds:,.0f} a second.\n"
    )
    return "\n".join([measured(found), method, modelled([*found.values()][-1], files / seconds)])


def compare(sources: list[Path], many_files: Path, sort: str, scratch: Path) -> str:
    with servers.minio() as direct, delayed(direct) as distant:
        minio = Minio(direct, scratch)
        found = {source: rates(source, sort, minio, distant) for source in sources}
        return as_text(found, *planning(many_files, sort, minio, distant))
