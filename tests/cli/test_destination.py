"""`--to`: the source is only read, and a rerun doubles nothing."""

import shutil

from lakes import (
    by_path,
    compact,
    content,
    damage_a_page,
    data_files,
    events,
    lakepress,
    skipped,
    snapshot,
    statuses,
    write,
)

FLAGS = ["--target-size", "200KiB"]


def test_the_whole_table_is_written_once_and_new_files_are_added(lake, tmp_path):
    good = write(lake / "dt=2025-12-21" / "good.parquet", events(70, 5000))
    out, source = tmp_path / "out" / "events", snapshot(lake.parent)
    compact(lake, "--to", out, "--dry-run", *FLAGS)
    assert not out.parent.exists()
    assert by_path(compact(lake, "--to", out, *FLAGS))["dt=2025-12-21"]["files_copied"] == 1
    assert (content(out), len(data_files(out))) == (content(lake), 3)
    assert (out / "dt=2025-12-21" / "good.parquet").read_bytes() == good.read_bytes()
    assert snapshot(lake.parent) == source

    written = snapshot(out)
    assert set(statuses(compact(lake, "--to", out, *FLAGS)).values()) == {"unchanged"}
    assert snapshot(out) == written
    write(lake / "dt=2025-12-19" / "late.parquet", events(71))
    compact(lake, "--to", out, *FLAGS)
    assert content(out) == content(lake)

    shutil.rmtree(out)
    for _ in range(2):
        compact(lake, "--to", out, *FLAGS)
        assert content(out) == content(lake)


def test_a_source_that_was_compacted_since_is_not_written_again(lake, tmp_path):
    compact(lake, "--to", tmp_path / "out")
    compact(lake)
    assert "afresh" in compact(lake, "--to", tmp_path / "out", code=1)["errors"][0]
    assert content(tmp_path / "out") == content(lake)


def test_a_destination_that_overlaps_or_is_in_use_is_refused(lake, tmp_path):
    write(tmp_path / "used" / "x=1" / "theirs.parquet", events(80))
    before = snapshot(tmp_path)
    for destination in (lake, lake / "inside", lake.parent, lake / ".." / "events"):
        assert "overlaps" in lakepress("compact", lake, "--to", destination, code=2).stderr
    assert "theirs.parquet" in lakepress("compact", lake, "--to", tmp_path / "used", code=2).stderr
    assert snapshot(tmp_path) == before


def test_between_disk_and_s3(lake, bucket, tmp_path):
    write(lake / "dt=2025-12-21" / "good.parquet", events(70, 5000))
    for _ in range(2):
        compact(lake, "--to", bucket.url("events"), *FLAGS)
        compact(bucket.url("events"), "--to", tmp_path / "back", "--sort", "user")
    assert content(bucket.download("events")) == content(tmp_path / "back") == content(lake)


def test_a_renamed_source_partition_is_not_written_twice(lake, tmp_path):
    compact(lake, "--to", tmp_path / "out")
    written = snapshot(tmp_path / "out")
    (lake / "dt=2025-12-20").rename(lake / "dt=20251220")
    assert "has gone since" in lakepress("compact", lake, "--to", tmp_path / "out", code=2).stderr
    assert snapshot(tmp_path / "out") == written


def test_what_is_not_written_is_named_on_every_run(lake, tmp_path):
    (lake / "dt=linked").symlink_to(lake / "dt=2025-12-19")
    damage_a_page(write(lake / "dt=2025-12-20" / "bad.parquet", events(90), write_page_checksum=True))
    for _ in range(2):
        document = compact(lake, "--to", tmp_path / "out", code=1)
        assert skipped(document) == {"dt=linked": "unsupported", "bad.parquet": "unreadable"}
        assert f"{lake}/dt=2025-12-20/bad.parquet" in document["errors"][1]
        assert "not the whole table" in document["notices"][0]
    assert len(data_files(tmp_path / "out")) == 2
