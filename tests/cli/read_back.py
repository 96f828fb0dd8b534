"""Prints what pyarrow, DuckDB and Polars find in a folder. Old releases of them run it too.

Each filter is counted twice: pushed down into the scan, and over rows that were all read first.
"""

import json
import sys

import duckdb
import polars as pl
import pyarrow.compute as pc
import pyarrow.dataset as ds

folder, conditions = sys.argv[1], json.loads(sys.argv[2])
files = f"{folder}/*.parquet"
duckdb.execute(f"CREATE TABLE whole AS FROM '{files}'")
found = {}
for sql, python in conditions.items():
    counts = [
        duckdb.sql(f"SELECT count(*) FROM {rows} WHERE {sql}").fetchall()[0][0] for rows in (f"'{files}'", "whole")
    ]
    found[f"DuckDB: {sql}"] = counts
    condition = eval(python, {"col": pl.col})
    found[f"Polars: {sql}"] = [
        len(pl.scan_parquet(files).filter(condition).collect()),
        len(pl.read_parquet(files).filter(condition)),
    ]
    condition = eval(python, {"col": pc.field})
    found[f"pyarrow: {sql}"] = [
        ds.dataset(folder).count_rows(filter=condition),
        len(ds.dataset(folder).to_table().filter(condition)),
    ]
found["DuckDB"] = duckdb.sql("SELECT sum(hash(*COLUMNS(*)))::VARCHAR FROM whole").fetchall()[0][0]
found["Polars"] = pl.read_parquet(files).sort("id").write_json()
found["pyarrow"] = repr(ds.dataset(folder).to_table().sort_by("id").to_pylist())
print(json.dumps(found))
