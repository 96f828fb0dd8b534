"""The same job as a user would script it. Run as `peers.py ENGINE SOURCE TARGET SORT LEVEL`."""

import sys
from collections.abc import Callable


def with_duckdb(source: str, target: str, sort: list[str], level: int) -> None:
    import duckdb

    rows = duckdb.read_parquet(f"{source}/*.parquet").order(", ".join(sort))  # noqa: F841 - the query reads it
    options = f"FORMAT parquet, COMPRESSION zstd, COMPRESSION_LEVEL {level}, FILE_SIZE_BYTES '256MiB'"
    duckdb.execute(f"COPY rows TO ? ({options})", [target])


def with_polars(source: str, target: str, sort: list[str], level: int) -> None:
    import polars

    rows = polars.scan_parquet(f"{source}/*.parquet").sort(sort)
    rows.sink_parquet(f"{target}/all.parquet", compression="zstd", compression_level=level, mkdir=True)


PEERS: dict[str, Callable[[str, str, list[str], int], None]] = {"DuckDB": with_duckdb, "Polars": with_polars}

if __name__ == "__main__":
    engine, source, target, sort, level = sys.argv[1:]
    PEERS[engine](source, target, sort.split(","), int(level))
