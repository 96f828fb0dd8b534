"""Measures lakepress, and writes the tables and the chart in docs/. Linux only."""

import argparse
import os
import platform
import shutil
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from . import cluster, convert, delta, lakes, latency, layouts, limits, model, page, race
from .peers import PEERS
from .runs import ROOT, Trial, warm_up

PARTS = [
    "race",
    "memory",
    "scaling",
    "latency",
    "delta",
    "convert",
    "spark",
    "dry-run",
    "model",
    "orders",
    "sizes",
    "appends",
]
PAGES = {"spark": "scaling.md", "model": "scaling.md"} | dict.fromkeys(["orders", "sizes", "appends"], "layout.md")
FILTERED = {
    lakes.ORDERS_LAKE: (["shipped", "part_id", "seller_id"], "price"),
    lakes.CLICKS_LAKE: (["user_id", "url", "event_ts"], "event_id"),
}
"""The columns that queries filter on, and the one that they want."""


def parse() -> argparse.Namespace:
    epilog = "`scripts/bench upkeep` measures a table's nightly job, and has options of its own."
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__, epilog=epilog)
    parser.add_argument("--part", action="append", choices=PARTS, help="default: all")
    parser.add_argument("--peer", action="append", choices=PEERS, help="default: all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of files")
    parser.add_argument(
        "--table",
        type=Path,
        help="a local table of yours, only read: for race, memory, scaling, delta, convert and spark",
    )
    parser.add_argument("--sort", default="", help="the columns to sort or cluster that table on")
    parser.add_argument("--folder", type=Path, default=ROOT / ".tools/bench", help="on the table's file system")
    parser.add_argument("--docs", type=Path, help="where to write; default: docs, unless another job is measured")
    return parser.parse_args()


def machine() -> str:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    engines = ", ".join(f"{name} {version('pyspark' if name == 'Spark' else name)}" for name in PEERS)
    cores = len(os.sched_getaffinity(0))
    return f"Measured with {cores} {platform.machine()} cores and {memory:.0f} GiB, against {engines}.\n"


def main() -> None:
    options = parse()
    # The lakes number their files, and each run has a copy of its own.
    os.environ["LAKEPRESS_ANY_NAMES"] = "true"
    folder, rounds = options.folder.resolve(), options.rounds
    is_standard = not (options.table or options.peer) and options.scale == 1
    docs: Path | None = options.docs or (ROOT / "docs" if is_standard else None)

    def made(lake: lakes.Lake, scale: float = 1) -> Path:
        return lakes.make(lake, folder, scale * options.scale)

    def trials(*chosen: lakes.Lake) -> list[Trial]:
        if options.table:
            sort = [name for name in options.sort.split(",") if name]
            return [Trial(options.table.name, options.table.resolve(), sort, folder / "run")]
        return [Trial(lake.name, made(lake), lake.sort.split(","), folder / "run") for lake in chosen]

    def against_peers() -> str:
        jobs = trials(*lakes.RACED)
        jobs += [] if options.table else [replace(jobs[0], name=f"{jobs[0].name}, unsorted", sort=[])]
        results = {job.name: race.race(job, options.peer or [], rounds) for job in jobs}
        if docs:
            times = {job: {engine: figures[0] for engine, figures in best.items()} for job, best in results.items()}
            (docs / "performance.svg").write_text(page.chart(times))
        rows = [
            [
                f"`{lake.name}`",
                f"{len(list(made(lake).iterdir())):,}",
                page.mebibytes(lakes.size(made(lake))),
                lake.shape,
            ]
            for lake in ([] if options.table else lakes.RACED)
        ]
        shapes = [page.table(["Lake", "Files", "MiB", "Shape"], rows)] if rows else []
        return "\n".join([race.as_table(results), *shapes, machine()])

    def appends() -> str:
        files = sorted(made(clicks, 2).iterdir())
        return layouts.appends(trials(clicks)[0], files[len(files) // 2 :], "SELECT * FROM t WHERE user_id = 123456")

    def by_day() -> Trial:
        return Trial(clicks.name, lakes.in_partitions(made(clicks, 2), 2), clicks.sort.split(","), folder / "run")

    clicks, crumbs = lakes.CLICKS_LAKE, lakes.CRUMBS_LAKE
    parts: dict[str, Callable[[], str]] = {
        "race": against_peers,
        "memory": lambda: limits.memory(trials(*lakes.RACED, lakes.DOCUMENTS_LAKE), rounds),
        "scaling": lambda: limits.scaling(trials(clicks)[0], None if options.table else made(clicks, 10), rounds),
        "latency": lambda: latency.compare(made(crumbs, 0.25), crumbs.sort, folder / "run", rounds),
        "delta": lambda: delta.compare(trials(clicks)[0], rounds),
        "convert": lambda: convert.compare(trials(clicks)[0], round(12_000 * options.scale), rounds),
        "spark": lambda: cluster.compare(trials(clicks)[0] if options.table else by_day(), rounds),
        "model": lambda: model.compare(
            [made(clicks, 4), made(lakes.CHUNKS_LAKE)], made(crumbs), clicks.sort, folder / "run"
        ),
        "dry-run": lambda: limits.dry_runs(made(crumbs), folder / "run", max(2000, round(1e6 * options.scale))),
        "orders": lambda: "\n".join(layouts.orders(trials(lake)[0], *filters) for lake, filters in FILTERED.items()),
        "sizes": lambda: layouts.sizes(trials(lakes.ORDERS_LAKE)[0], ["shipped", "part_id"], "price"),
        "appends": appends,
    }
    warm_up()
    for part in options.part or PARTS[: 3 if options.table else None]:
        text = parts[part]() + (f"\nRounds: {rounds}.\n" if part in PARTS[:7] else "")
        print(text, flush=True)
        if docs:
            page.put(docs / PAGES.get(part, "performance.md"), part, text)
    shutil.rmtree(folder / "run", ignore_errors=True)


main()
