"""What queries read of each layout: the tables of docs/layout.md."""

import os
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import mean

import datafusion
import duckdb

from . import lakes, rivals
from .page import MIB, table
from .runs import BINARY, Trial, measure

ENGINES = ["DuckDB", "DataFusion"]


def bytes_read(folder: Path, query: str, engine: str = "DuckDB") -> int:
    """From a cold start. The query calls the table `t`."""

    def so_far() -> int:
        return int(Path("/proc/self/io").read_text().split()[1])

    if engine == "DuckDB":
        db, before = duckdb.connect(), so_far()
        db.execute(
            f"WITH t AS NOT MATERIALIZED (FROM read_parquet(?)) FROM ({query})", [f"{folder}/*.parquet"]
        ).fetchall()
    else:
        # Or it reads the last 512 KiB of every file.
        config = datafusion.SessionConfig().set("datafusion.execution.parquet.metadata_size_hint", "8")
        session, before = datafusion.SessionContext(config), so_far()
        session.register_parquet("t", f"{folder}/*.parquet")
        session.sql(query).collect()
    return so_far() - before


def range_queries(folder: Path, column: str, wanted: str) -> list[str]:
    """Each takes a five-hundredth of the column's distinct values, at evenly spaced places."""
    places = [place + width for place in (0.1, 0.3, 0.5, 0.7, 0.9) for width in (0, 0.002)]
    values = f'SELECT DISTINCT "{column}" AS value FROM read_parquet(?)'
    ((ends,),) = duckdb.execute(
        f"SELECT quantile_disc(value, {places}) FROM ({values})", [f"{folder}/*.parquet"]
    ).fetchall()
    spelt = [str(end) if isinstance(end, int) else f"'{end}'" for end in ends]
    pairs = zip(spelt[::2], spelt[1::2], strict=True)
    return [f'SELECT max({wanted}) FROM t WHERE "{column}" BETWEEN {low} AND {high}' for low, high in pairs]


def figures(folder: Path, workloads: list[list[str]], engines: list[str]) -> list[str]:
    """The size, then for each engine what each workload's mean query reads."""
    means = [mean(bytes_read(folder, query, engine) for query in each) for engine in engines for each in workloads]
    return [f"{lakes.size(folder) / MIB:.0f}", *(f"{size / MIB:.1f}" for size in means)]


def orders(trial: Trial, columns: list[str], wanted: str) -> str:
    """A sort, three orders on two columns and on three, and the advice."""
    trial, rows = replace(trial, sort=[]), []
    workloads = [range_queries(trial.source, column, wanted) for column in columns]
    queries = trial.scratch.with_name("queries.sql")
    queries.write_text(";\n".join(query for each in workloads for query in each))

    def add(name: str, folder: Path) -> None:
        rows.append([name, *figures(folder, workloads, ENGINES[:1])])

    def add_ours(*flags: str, name: str = "") -> None:
        trial.lakepress(*flags)
        add(name or f"`{' '.join(flags)}`", trial.result)

    add("small files", trial.source)
    add_ours("--sort", columns[0])
    others: dict[str, Callable[[Path, Path, list[str]], None]] = {
        "delta-rs z-order": rivals.delta_z_order,
        "Hilbert curve": rivals.hilbert,
    }
    for count in range(2, len(columns) + 1):
        for name, write in others.items():
            shutil.rmtree(trial.scratch)
            write(trial.source, trial.result, columns[:count])
            add(f"{name}, {count} columns", trial.result)
        add_ours("--cluster", ",".join(columns[:count]))
    add_ours("--queries", str(queries), name="`--queries`, with these")
    return table([f"`{trial.name}`", "Table", *(f"`{column}`" for column in columns)], rows)


def sizes(trial: Trial, columns: list[str], wanted: str) -> str:
    trial, rows = replace(trial, sort=[]), []
    workloads = [[query for column in columns for query in range_queries(trial.source, column, wanted)]]
    for row_group, page in [(16_384, 16_384), (16_384, 4096), (131_072, 32_768), (131_072, 4096), (131_072, 1024)]:
        trial.lakepress("--cluster", ",".join(columns), "--row-group-rows", str(row_group), "--page-rows", str(page))
        rows.append([f"{row_group:,}", f"{page:,}", *figures(trial.result, workloads, ENGINES)])
    return table(["Rows in a row group", "In a page", "Table", *ENGINES], rows)


def appends(trial: Trial, files: list[Path], lookup: str, rounds: int = 100) -> str:
    """Adds the `files` to the compacted lake, a few in each round."""
    flags = ["--target-size", "16MiB", "--keep", "0"]
    trial.lakepress(*flags)
    written, reads = 0, []
    for number in range(rounds):
        for file in files[number * len(files) // rounds : (number + 1) * len(files) // rounds]:
            os.link(file, trial.result / f"new-{file.name}")
        before = set(trial.result.iterdir())
        measure([BINARY, "compact", "table", *flags], trial.scratch)
        written += sum(path.stat().st_size for path in set(trial.result.iterdir()) - before)
        reads.append(bytes_read(trial.result, lookup))
    size, content = lakes.size(trial.result), lakes.content(trial.result)
    # Any setting that differs has --rewrite-all take in every file.
    measure([BINARY, "compact", "table", *flags, "--rewrite-all", "--bloom", ""], trial.scratch)
    if lakes.content(trial.result) != content:
        raise RuntimeError("the rows have changed")
    whole = bytes_read(trial.result, lookup)
    cells = [f"{size / MIB:.0f}", f"{written / size:.1f}", f"{reads[-1] / whole:.1f}", f"{max(reads) / whole:.1f}"]
    titles = ["Final MiB", "Written, as a multiple of that", "The last lookup, of one after a full sort", "The worst"]
    return table(titles, [cells])
