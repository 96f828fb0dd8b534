"""DuckDB's partitioned, sorted COPY. Run as `duckdb_copy.py SOURCE TARGET TIME_COLUMN LEVEL SORT_COLUMN...`."""

import sys

import duckdb


def main(source: str, target: str, time: str, level: str, *sort: str) -> None:
    time, *order = ('"' + name.replace('"', '""') + '"' for name in (time, *sort))
    db = duckdb.connect(config={"temp_directory": "spill"})
    db.execute("SET TimeZone = 'UTC'")
    rows = f"SELECT *, {time}::DATE AS dt FROM read_csv($source) ORDER BY {', '.join(order)}"
    options = f"FORMAT parquet, PARTITION_BY (dt), COMPRESSION zstd, COMPRESSION_LEVEL {int(level)}"
    db.execute(f"COPY ({rows}) TO $target ({options})", {"source": f"{source}/*.csv", "target": target})


if __name__ == "__main__":
    main(*sys.argv[1:])
