"""Files from many writers, as in Apache Parquet's parquet-testing. `LAKEPRESS_CORPUS` names their folder."""

import os
import shutil
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lakes import ROOT, compact, data_files, lakepress, skipped

CORPUS = Path(os.environ.get("LAKEPRESS_CORPUS", ROOT.parent / "shared/parquet-testing"))
FILES = sorted(path for path in CORPUS.rglob("*.parquet*") if path.suffix != ".json" and path.parent.name != "bad_data")
ABSENT = pytest.param(None, marks=pytest.mark.skip(reason="no corpus: set LAKEPRESS_CORPUS to a folder of files"))


def thrice(source, folder):
    folder.mkdir()
    for number in range(3):
        shutil.copy(source, folder / f"part-{number}.parquet")
    return folder


def schema_text(path):
    return str(pq.read_metadata(path).schema).splitlines()[2:]


def rows_of(path):
    """As text, so that NaN equals itself, and with times as numbers, which have no limits."""

    def plain(kind):
        if pa.types.is_struct(kind):
            return pa.struct([field.with_type(plain(field.type)) for field in kind])
        if isinstance(kind, pa.BaseExtensionType):
            return plain(kind.storage_type)
        return pa.int64() if pa.types.is_timestamp(kind) or pa.types.is_time64(kind) else kind

    try:
        table = pq.ParquetFile(path).read()
    except pa.ArrowInvalid as error:
        if "Map keys must be annotated as required" not in str(error):
            raise
        return list(map(repr, duckdb.read_parquet(str(path)).fetchall()))
    columns = [column.cast(plain(column.type)).to_pylist() for column in table.columns]
    return list(map(repr, zip(*columns, strict=True)))


def sortable(folder):
    for column in pq.read_metadata(data_files(folder)[0]).schema:
        quoted = '"{}"'.format(column.path.replace('"', '""'))
        if lakepress("compact", folder, "--sort", quoted, "--dry-run", code=None).returncode == 0:
            return quoted


@pytest.mark.parametrize("is_sorted", [False, True], ids=["unsorted", "sorted"])
@pytest.mark.parametrize("source", FILES or [ABSENT], ids=lambda path: path and path.name)
def test_three_copies_become_one_file(source, is_sorted, tmp_path):
    lake = thrice(source, tmp_path / "t")
    # One row of the last takes 1 GiB, which is past the limit for the default --memory.
    if any(word in source.name for word in ("encrypt", "corrupt", "large_string_map")):
        document = compact(lake, code=1)
        assert len(skipped(document)) == len(document["errors"]) == 3
        assert [path.read_bytes() for path in data_files(lake)] == [source.read_bytes()] * 3
        return
    key = is_sorted and sortable(lake)
    compact(lake, "--not-in-a-table", *(["--sort", key] if key else []))
    (output,) = data_files(lake)
    assert schema_text(output) == schema_text(source)
    arrange = sorted if key else list
    assert arrange(rows_of(output)) == arrange(rows_of(source) * 3)
