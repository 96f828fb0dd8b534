"""A table that is worth pruning, and what engines read of it."""

from pathlib import Path

import datafusion
import duckdb
import numpy as np
import pyarrow as pa
from lakes import write


def make_visits(folder, files=40, rows=10_000):
    for number in range(files):
        random = np.random.default_rng(number)
        table = {
            "visitor": np.where(random.random(rows) < 0.3, 7, random.integers(0, 50_000, rows)),
            "product": [f"product-{value:06}" for value in random.integers(0, 2000, rows)],
            "day": pa.array(random.integers(20_000, 20_300, rows).astype(np.int32)).cast(pa.date32()),
            "token": pa.array(np.frombuffer(random.bytes(8 * rows).hex().encode(), "S16")).cast(pa.string()),
        }
        write(folder / f"part-{number}.parquet", pa.table(table))
    return folder


def bytes_read(folder, query):
    """By DuckDB, to which the table has its folder's name."""

    def so_far():
        return int(Path("/proc/self/io").read_text().split()[1])

    for _ in range(2):
        db, before = duckdb.connect(config={"enable_external_file_cache": False}), so_far()
        table = f"FROM read_parquet('{folder}/**/*.parquet')"
        db.execute(f"WITH {folder.name} AS NOT MATERIALIZED ({table}) FROM ({query})").fetchall()
    return so_far() - before


def datafusion_rows(folder, query):
    session = datafusion.SessionContext()
    session.register_parquet(folder.name, f"{folder}/")
    return [tuple(row.values()) for row in session.sql(query).to_pylist()]
