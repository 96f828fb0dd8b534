"""Made-up lakes of small Snappy files. A row's values depend only on its number, so they repeat exactly."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq


@dataclass(frozen=True)
class Lake:
    name: str
    shape: str
    files: int
    rows_per_file: int
    sort: str
    columns: str
    """SQL over the row's number `i`. `draw(i, k)` is a hash, `unit(i, k)` is below 1, and `word(i, k)` is text."""


CLICKS = """
    md5(i::VARCHAR) AS event_id,
    TIMESTAMP '2025-12-19' + to_microseconds(i * 10000 + draw(i, 1) % 10000) AS event_ts,
    CASE WHEN unit(i, 2) < 0.4 THEN 7 ELSE draw(i, 3) % 500000 END AS user_id,
    ['view', 'scroll', 'click', 'search', 'cart', 'purchase'][1 + floor(6 * unit(i, 4) ** 3)::INT] AS kind,
    'https://shop.example/item/' || floor(50000 * unit(i, 5) ** 3)::INT || '?from=' || draw(i, 6) % 30 AS url,
    'Browser/' || (90 + user_id % 60) || '.0 (platform ' || user_id % 7 || '; mobile; like Gecko)' AS agent,
    'zone-' || user_id % 40 AS zone,
    (20 + 2000 * unit(i, 7) ** 4)::INT AS latency_ms,
    CASE WHEN kind IN ('cart', 'purchase') THEN round(300 * unit(i, 8), 2) END AS amount
"""

FEATURES = "draw(i, 0) % 1000000 AS entity, " + ", ".join(
    [
        f"round(100 * unit(i, {n}), 1) AS score_{n}",
        f"(draw(i, {n}) % 50)::INT AS count_{n}",
        f"CASE WHEN unit(i, {n}) < 0.2 THEN 'label-' || draw(i, -{n}) % 12 END AS label_{n}",
    ][n % 3]
    for n in range(1, 300)
)

READINGS = """
    'sensor-' || draw(i, 1) % 20000 AS sensor,
    TIMESTAMP '2025-12-19' + to_milliseconds(i * 40) AS taken,
    list_transform(range(draw(i, 2) % 12), lambda n: round(40 * unit(i, 10 + n), 2)) AS samples,
    MAP {'firmware': 'v' || draw(i, 3) % 9, 'link': ['wifi', 'lte', 'lora'][1 + draw(i, 4) % 3]} AS labels,
    {'lat': round(90 * unit(i, 5), 4), 'lon': round(180 * unit(i, 6), 4)} AS position
"""

ORDERS = """
    i // 4 AS order_id,
    draw(i, 1) % 400000 AS part_id,
    draw(i, 2) % 20000 AS seller_id,
    (1 + i % 4)::INT AS line,
    (1 + draw(i, 3) % 40)::INT AS units,
    (units * (5 + part_id % 30000 / 100))::DECIMAL(12, 2) AS price,
    (draw(i, 4) % 15 / 100)::DECIMAL(12, 2) AS rebate,
    DATE '2019-01-01' + (draw(order_id, 5) % 2200)::INT AS ordered,
    ordered + (draw(i, 6) % 90)::INT AS shipped,
    shipped + (draw(i, 7) % 20)::INT AS arrived,
    ['air', 'road', 'rail', 'sea', 'courier'][1 + draw(i, 8) % 5] AS carrier,
    CASE WHEN shipped < DATE '2023-06-01' THEN 'closed' ELSE 'open' END AS state,
    concat_ws(' ', word(i, 9), word(i, 10), word(i, 11), CASE WHEN unit(i, 12) < 0.5 THEN word(i, 13) END) AS remark
"""

DOCUMENTS = """
    draw(i, 1) % 100000 AS author,
        array_to_string(list_transform(
        range(CASE WHEN author % 50 = 0 THEN 150000 ELSE 2000 END), lambda n: md5((i * 200000 + n)::VARCHAR)
    ), '') AS body
"""

CLICKS_LAKE = Lake("clicks", "9 columns; one user makes 40% of the rows", 1000, 10_000, "user_id,event_ts", CLICKS)
CRUMBS_LAKE = Lake("crumbs", "the same columns, 50 rows to a file", 20_000, 50, "user_id,event_ts", CLICKS)
CHUNKS_LAKE = Lake("chunks", "the same columns, in files of 10 MB", 400, 200_000, "user_id,event_ts", CLICKS)
ORDERS_LAKE = Lake("orders", "13 columns: numbers, dates and free text", 400, 25_000, "shipped", ORDERS)
RACED = [
    CLICKS_LAKE,
    ORDERS_LAKE,
    Lake("features", "300 columns", 200, 3000, "entity", FEATURES),
    CRUMBS_LAKE,
    Lake("readings", "a list, a map and a struct", 400, 5000, "sensor,taken", READINGS),
]
DOCUMENTS_LAKE = Lake("documents", "values of 64 kB, and a few of 5 MB", 200, 30, "author", DOCUMENTS)


def make(lake: Lake, folder: Path, scale: float) -> Path:
    """Return the lake's folder, which is written unless it is there."""
    files = max(2, round(lake.files * scale))
    done, partial = folder / f"{lake.name}-{files}", folder / "partial"
    if done.exists():
        return done
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    db = duckdb.connect()
    db.execute("CREATE MACRO draw(i, k) AS (hash(hash(i * 1009 + k)) >> 1)::BIGINT")
    db.execute("CREATE MACRO unit(i, k) AS (draw(i, k) % 1000003) / 1000003")
    syllables = "['ba', 'con', 'del', 'est', 'fir', 'gra', 'ing', 'lo', 'ment', 'ply', 'ros', 'ter', 'un']"
    parts = " || ".join(f"{syllables}[1 + draw(floor(500 * unit(i, k) ** 2)::INT, {n}) % 13]" for n in range(3))
    db.execute(f"CREATE MACRO word(i, k) AS {parts}")
    step = 1 if lake is DOCUMENTS_LAKE else max(1, 200_000 // lake.rows_per_file)
    for first in range(0, files, step):
        numbers = range(first, min(files, first + step))
        bounds = [numbers.start * lake.rows_per_file, numbers.stop * lake.rows_per_file]
        rows = pa.table(db.sql(f"SELECT {lake.columns} FROM range(?, ?) AS numbers(i)", params=bounds))
        for index, number in enumerate(numbers):
            part = rows.slice(index * lake.rows_per_file, lake.rows_per_file)
            pq.write_table(part, partial / f"part-{number:06}.parquet", compression="snappy")
    return partial.rename(done)


def in_partitions(source: Path, count: int) -> Path:
    """Return a lake of links to the same files, with an equal run of them in each folder."""
    paths, done = sorted(source.iterdir()), source.with_name(f"{source.name}-in-{count}")
    shutil.rmtree(done, ignore_errors=True)
    for index, path in enumerate(paths):
        folder = done / f"part={index * count // len(paths)}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / path.name).hardlink_to(path)
    return done


def partitions(folder: Path) -> list[Path]:
    return sorted({path.parent.relative_to(folder) for path in folder.rglob("*.parquet")})


def size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*.parquet"))


def content(folder: Path) -> object:
    """Each partition's row count and sum of the rows' hashes."""
    query = "SELECT count(*), sum(hash(*COLUMNS(*))::HUGEINT) FROM read_parquet(?, hive_partitioning = false)"
    with duckdb.connect() as db:
        return {each: db.execute(query, [f"{folder / each}/*.parquet"]).fetchall() for each in partitions(folder)}
