"""Wrong calls touch nothing, and bad files stop nothing else."""

import pytest
from lakes import (
    compact,
    damage_a_page,
    data_files,
    events,
    ids,
    lakepress,
    make_lake,
    skipped,
    snapshot,
    statuses,
    write,
)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--sort", "usr"], 'the nearest column to sort on is "user"'),
        (["--sort", "dt"], "it is a partition column"),
        (["--sort", "tags"], "it is a struct, a list or a map"),
        (["--sort", "user:up"], "not asc, desc"),
        (["--partitions", "day=1"], 'the nearest is "dt"'),
        (["--target-size", "big"], "such as 256MiB"),
        (["--target-size", "256"], "is the unit missing?"),
        (["--codec", "zstd:99"], "from 1 to 22"),
        (["--jobs", "0"], "--jobs"),
        (["--memory", "-1"], "--memory"),
        (["--keep", "3"], "with its unit"),
        (["--since", "last week"], "give a date"),
        (["--since", "2025-12-20", "--until", "2025-12-19"], "later than --until"),
        (["--exclude", "a["], "unclosed"),
        (["--spill-dir", "/dev/null/spill"], "--spill-dir"),
        (["--state", "/dev/null/state"], "/dev/null/state"),
    ],
)
def test_a_wrong_flag_gives_one_message_and_touches_nothing(lake, tmp_path, flags, words):
    before = snapshot(tmp_path)
    done = lakepress("compact", lake, *flags, code=2)
    assert (done.stdout, done.stderr.count("error:")) == ("", 1) and words in done.stderr
    (error,) = compact(lake, *flags, code=2)["errors"]
    assert words in error
    assert snapshot(tmp_path) == before


def test_a_wrong_table(lake, tmp_path):
    before = snapshot(tmp_path)
    assert "does not exist" in lakepress("compact", tmp_path / "nowhere", code=2).stderr
    assert "is a file" in lakepress("compact", data_files(lake)[0], code=2).stderr
    assert "not supported" in lakepress("compact", "hdfs://a/b", code=2).stderr
    assert "hunter2" not in lakepress("compact", "s3://key:hunter2@bucket/t", code=2).stderr
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("rows", [200, 60_000], ids=["found by the trial", "found by the rewrite"])
def test_corrupt_files_are_named_and_the_rest_is_compacted(tmp_path, rows):
    lake = make_lake(tmp_path / "t", [""], files=6, rows=rows)
    expected, good = ids(lake), (lake / "part-0.parquet").read_bytes()
    (lake / "empty.parquet").touch()
    (lake / "cut.parquet").write_bytes(good[:-100])
    (lake / "headless.parquet").write_bytes(good[-3000:])
    (lake / "text.parquet").write_text("id,user\n1,2\n3,4\n")
    damage_a_page(write(lake / "part-9.parquet", events(99), write_page_checksum=True))
    bad = {path: path.read_bytes() for path in data_files(lake) if path.stem not in [f"part-{n}" for n in range(6)]}

    for status in ("compacted", "unchanged"):
        document = compact(lake, "--sort", "user", code=1)
        assert statuses(document) == {"": status}
        assert skipped(document) == {path.name: "unreadable" for path in bad}
        assert all(any(str(path) in error for error in document["errors"]) for path in bad)
    for path, data in bad.items():
        assert path.read_bytes() == data
        path.unlink()
    assert (ids(lake), len(data_files(lake))) == (expected, 1)


@pytest.mark.parametrize(
    ("marker", "words"),
    [
        ("metadata/00001-a.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
        ("_spark_metadata/0", "_spark_metadata"),
        ("_symlink_format_manifest/manifest", "manifest"),
        ("_metadata", "_metadata"),
    ],
)
def test_a_table_with_a_log_is_refused_at_under_and_above_the_path(lake, marker, words):
    (lake / marker).parent.mkdir(exist_ok=True)
    (lake / marker).touch()
    before = snapshot(lake)
    for path in (lake, lake / "dt=2025-12-19", lake.parent):
        assert words in lakepress("compact", path, "--all-tables", code=2).stderr
    make_lake(lake.parent / "plain", ["p=1"])
    assert statuses(compact(lake.parent, "--all-tables")) == {"": "skipped", "p=1": "compacted"}
    assert snapshot(lake) == before


@pytest.mark.parametrize("commit", [None, b"", b"{", b'{"add": 7}'])
def test_a_delta_log_that_cannot_be_read_never_makes_a_plain_table(lake, commit):
    (lake / "_delta_log").mkdir()
    if commit is not None:
        (lake / "_delta_log" / f"{0:020}.json").write_bytes(commit)
    before = snapshot(lake.parent)
    for path in (lake, lake / "dt=2025-12-19", lake.parent):
        assert "cannot read the log of" in lakepress("compact", path, "--all-tables", code=1).stderr
    assert snapshot(lake.parent) == before


@pytest.mark.parametrize("name", ["delta_0000001_0000001_0000/bucket_00000", "ducklake-0197.parquet"])
def test_acid_and_ducklake_files_are_refused(lake, name):
    path = write(lake / name, events(50))
    for folder in (lake, path.parent):
        assert "only plain folders" in lakepress("compact", folder, code=2).stderr
