"""What lies in a table's folders besides its data."""

import json
import os
import re

import pyarrow.parquet as pq
import pytest
from lakes import compact, events, ids, make_lake, skipped, statuses, write
from places import encoded


def test_markers_are_not_data_and_a_checksum_goes_with_its_file(place):
    markers = ["_SUCCESS", "._SUCCESS.crc", "_common_metadata", "sub_$folder$", "_hidden/part-7.parquet", "notes.txt"]
    for name in [*markers, ".part-0.parquet.crc", "part-8.parquet.inprogress"]:
        place.put(f"dt=1/{name}", encoded(events(7)))
    for number in range(2):
        place.put(f"dt=1/part-{number}.parquet", encoded(events(number)))
    assert compact(place.url)["totals"]["rows"] == 400
    left = {name.removeprefix("dt=1/") for name in place.files()}
    assert len(left) == len(markers) + 2 and left > {*markers, "part-8.parquet.inprogress"}


def test_keys_that_end_in_a_slash_are_left(bucket, lake):
    for key in ("t/", "t/dt=2025-12-19/", "t/dt=empty/"):
        bucket.put(key, b"")
    assert set(statuses(compact(bucket.upload(lake, "t"))).values()) == {"compacted"}
    assert len(bucket.objects("t/")) == 5


@pytest.mark.parametrize("folder", ["_temporary/0", ".spark-staging-1f", "dt=2025-12-19/.hive-staging_hive_1"])
def test_a_staging_folder_makes_its_partitions_busy_for_a_day(lake, folder):
    staged = write(lake / folder / "part-0.parquet", events(50))
    busy = {"dt=2025-12-19": "busy", "dt=2025-12-20": "planned" if folder.startswith("dt") else "busy"}
    assert statuses(compact(lake, "--dry-run")) == busy
    assert statuses(compact(lake / "dt=2025-12-19")) == {"dt=2025-12-19": "busy"}
    for path in (staged, staged.parent, staged.parent.parent):
        os.utime(path, (0, path.stat().st_mtime - 90_000))
    assert compact(lake)["totals"]["files_in"] == 8 and staged.exists()


def test_files_that_databricks_markers_hide_are_never_merged(tmp_path):
    lake = make_lake(tmp_path / "t", [""], files=2)
    open_job, removed = "part-00000-tid-111-a.c000.parquet", "part-00000-tid-222-b.c000.parquet"
    for number, name in enumerate([open_job, removed, "part-00000-tid-333-c.c000.parquet"]):
        write(lake / name, events(10 + number))
    for name in ("_started_111", "_started_333"):
        (lake / name).touch()
    (lake / "_committed_333").write_text(
        json.dumps({"added": ["part-00000-tid-333-c.c000.parquet"], "removed": [removed]})
    )
    document = compact(lake)
    assert (skipped(document), document["totals"]["files_in"]) == ({open_job: "uncommitted", removed: "uncommitted"}, 3)


@pytest.mark.parametrize("ending", ["", ".parq", ".PARQUET", ".parquet.snappy", ".snappy.parquet", ".gz.parquet"])
def test_data_is_known_by_its_magic_and_outputs_end_as_the_inputs_did(tmp_path, ending):
    for number in range(3):
        write(tmp_path / "t" / f"20251219_00{number}_q7x{ending}", events(number))
    (tmp_path / "t" / "README").write_text("no extension, and no Parquet")
    assert skipped(compact(tmp_path / "t")) == {"README": "not_parquet"}
    (output,) = (path for path in (tmp_path / "t").iterdir() if path.name != "README")
    assert "".join(output.suffixes) == ending and pq.read_metadata(output).num_rows == 600


def test_links_are_not_followed(lake, tmp_path):
    outside = make_lake(tmp_path / "outside", [""], files=2)
    (lake / "dt=2025-12-19" / "link.parquet").symlink_to(outside / "part-0.parquet")
    (lake / "dt=2025-12-21").symlink_to(outside)
    before = ids(outside)
    document = compact(lake)
    assert (skipped(document), document["totals"]["files_in"]) == (
        {"link.parquet": "symlink", "dt=2025-12-21": "symlink"},
        8,
    )
    assert (ids(outside), len(list(outside.iterdir()))) == (before, 2)


@pytest.mark.parametrize(
    ("shape", "bucket_of"),
    [
        ("part-0000{file}-6f1c_0000{bucket}.c000.snappy.parquet", r".*_(\d+)(?:\..*)?$"),
        ("00000{bucket}_0_copy_{file}", r"(\d+)_\d+"),
    ],
    ids=["Spark", "Hive"],
)
def test_bucketed_files_merge_within_their_bucket(tmp_path, shape, bucket_of):
    for bucket in range(2):
        for file in range(1, 3):
            write(tmp_path / "t" / shape.format(bucket=bucket, file=file), events(10 * bucket + file))
    assert compact(tmp_path / "t", "--dry-run", "--not-bucketed")["totals"]["files_out"] == 1
    compact(tmp_path / "t")
    found = {
        int(re.match(bucket_of, path.name)[1]): {id // 100_000_000 for id in pq.read_table(path)["id"].to_pylist()}
        for path in (tmp_path / "t").iterdir()
    }
    assert found == {0: {0}, 1: {1}} and len(list((tmp_path / "t").iterdir())) == 2
