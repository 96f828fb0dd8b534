"""Current and old readers open our files, and our statistics never hide a row from them."""

import json
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from lakes import compact, events, write
from servers import TOOLS

LONG = "p" * 300
# In SQL, and as Polars and pyarrow spell it.
FILTERS = {
    "real > 5": "col('real') > 5",
    "real < -5": "col('real') < -5",
    "real = 0": "col('real') == 0",
    "real != 1": "col('real') != 1",
    "real > 1e300": "col('real') > 1e300",
    "real = 'nan'::DOUBLE": "col('real').is_nan()",
    "real IS NULL": "col('real').is_null()",
    "zero >= 0": "col('zero') >= 0",
    "zero <= 0": "col('zero') <= 0",
    "never IS NULL": "col('never').is_null()",
    "never > 0": "col('never') > 0",
    "unsigned > 3000000000": "col('unsigned') > 3000000000",
    "unsigned < 5": "col('unsigned') < 5",
    f"text = '{LONG}7'": f"col('text') == '{LONG}7'",
    "text > 'z'": "col('text') > 'z'",
    "text = ''": "col('text') == ''",
    "price < -1.5": "col('price') < -1.5",
    "user = 77": "col('user') == 77",
}


def awkward_lake(folder):
    for number in range(3):
        random, rows = np.random.default_rng(number), 1000
        reals = random.choice([np.nan, -np.nan, 0.0, -0.0, 1.0, 1.0, 1.0, 7.5, -7.5, np.inf, -np.inf], rows)
        columns = {
            "real": pa.array(reals, mask=random.random(rows) < 0.2),
            "zero": pa.array(np.full(rows, -0.0 if number else 0.0, np.float32)),
            "never": pa.nulls(rows, pa.int32()),
            "unsigned": pa.array(random.choice([1, 2**31, 2**32 - 1], rows), pa.uint32()),
            "text": pa.array(random.choice(["", "a", "é", "\U0010ffff" * 80, f"{LONG}7", f"{LONG}8"], rows).tolist()),
            "price": pa.array(
                [Decimal(int(cents)) / 100 for cents in random.integers(-500, 500, rows)], pa.decimal128(25, 2)
            ),
        }
        table = events(number, rows)
        for name, column in columns.items():
            table = table.append_column(name, column)
        write(
            folder / f"part-{number}.parquet", table, bloom_filter_options={"user": {"ndv": 1000}, "text": {"ndv": 10}}
        )
    return folder


def read_back(python, folder):
    command = [python, Path(__file__).with_name("read_back.py"), folder, json.dumps(FILTERS)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("python", [sys.executable, TOOLS / "old-readers/bin/python"], ids=["current", "2024"])
def test_readers_find_the_same_rows_with_pushdown_as_without(tmp_path, python):
    lake = awkward_lake(tmp_path / "t")
    expected = {name: [found[1]] * 2 if ":" in name else found for name, found in read_back(python, lake).items()}
    for key, codec in [
        ("real", "zstd"),
        ("text:desc", "snappy"),
        ("unsigned", "gzip"),
        ("price", "lz4"),
        ("user", "brotli"),
    ]:
        assert compact(lake, "--sort", key, "--codec", codec, "--row-group-rows", "300")["totals"]["files_out"] == 1
        found = read_back(python, lake)
        assert [name for name in found if found[name] != expected[name]] == [], key
