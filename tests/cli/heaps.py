"""Sources for `convert`, and ways to read what it wrote."""

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from lakes import as_json, data_files


def convert(*arguments, **options):
    return as_json("convert", *arguments, **options)


def conversion(document):
    return document["tables"][0]["conversion"]


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder):
    """The files' own columns, in the order of their paths."""
    tables = [pq.ParquetFile(path).read() for path in data_files(folder)]
    return pa.concat_tables(tables, promote_options="default")


def query(folder, sql):
    """With `t` for the table, its folders included."""
    with duckdb.connect() as db:
        db.execute("SET TimeZone = 'UTC'")
        db.read_parquet(f"{folder}/**/*.parquet", hive_partitioning=True, union_by_name=True).to_view("t")
        return db.execute(sql).fetchall()


def orders(number, rows=30):
    """CSV whose ids no other number gives, spread over three days."""
    lines = (f"{number * 10_000 + row},2025-12-{19 + row % 3} 10:00:00,u{row % 7}\n" for row in range(rows))
    return "id,at,user\n" + "".join(lines)


def order_ids(numbers, rows=30):
    return sorted(number * 10_000 + row for number in numbers for row in range(rows))


BY_DAY = ["--partition-by", "dt=day(at)"]
