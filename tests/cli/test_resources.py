"""Too few descriptors, too little disk, too few rights; and the protection of what is written."""

import os
import resource
import shutil
import subprocess

import pytest
from lakes import as_json, compact, data_files, events, ids, lakepress, make_lake, statuses, write
from places import OnDisk, encoded


def limited(kind, amount):
    return lambda: resource.setrlimit(kind, (amount, amount))


def test_5000_files_under_256_descriptors(tmp_path):
    data = encoded(events(1, 2))
    for number in range(5000):
        (tmp_path / "t" / f"p={number // 100 if number < 4000 else 99}").mkdir(parents=True, exist_ok=True)
        (tmp_path / "t" / f"p={number // 100 if number < 4000 else 99}" / f"{number}.parquet").write_bytes(data)
    few = limited(resource.RLIMIT_NOFILE, 256)
    assert (
        compact(tmp_path / "t", "--sort", "user", preexec_fn=few)["totals"]["rows"]
        == len(ids(tmp_path / "t"))
        == 10_000
    )
    lakepress("undo", tmp_path / "t", preexec_fn=few)
    assert len(data_files(tmp_path / "t")) == 5000


def test_s3_under_256_descriptors(bucket, tmp_path):
    url = bucket.upload(make_lake(tmp_path / "t", [f"p={number}" for number in range(20)], files=20, rows=2), "t")
    assert compact(url, preexec_fn=limited(resource.RLIMIT_NOFILE, 256))["totals"]["files_out"] == 20


def test_no_room_for_the_outputs(place, tmp_path):
    """A limit on the size of files fails a write as a full disk does: in the table, or on S3 in the spill folder."""
    expected = place.fill(make_lake(tmp_path / "source", ["dt=1"], rows=10_000))
    spill = tmp_path / "spill"
    document = compact(place.url, "--spill-dir", spill, preexec_fn=limited(resource.RLIMIT_FSIZE, 100_000), code=1)
    assert statuses(document) == {"dt=1": "failed"}
    assert "cannot write to" in document["errors"][0] and "untouched" in document["errors"][0]
    assert (place.ids(), place.litter(), place.state_files("kept"), list(spill.iterdir())) == (expected, [], [], [])


def as_a_plain_user():
    """Root is bound by file modes too, once it has dropped the rights that override them."""
    if os.geteuid() != 0:
        return []
    if not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to be bound by file modes")
    return ["setpriv", "--bounding-set=-dac_override,-dac_read_search,-fowner"]


def test_folders_that_cannot_be_written(lake, tmp_path):
    place, options = OnDisk(lake.parent), {"wrapper": as_a_plain_user(), "env": {"XDG_CACHE_HOME": str(lake.parent)}}
    before = place.files()
    lake.parent.chmod(0o555)
    (lake / "dt=2025-12-20").chmod(0o555)
    assert compact(lake, "--dry-run", **options)["totals"]["files_in"] == 8
    assert "--state" in lakepress("compact", lake, code=2, **options).stderr
    assert place.files() == before
    document = compact(lake, "--state", tmp_path / "state", code=1, **options)
    assert statuses(document) == {"dt=2025-12-19": "compacted", "dt=2025-12-20": "failed"}
    assert "cannot write in" in document["errors"][0]
    for folder in (lake.parent, lake / "dt=2025-12-20"):
        folder.chmod(0o755)


def test_outputs_get_the_mode_and_owner_of_their_inputs(tmp_path):
    owner = (4321, 8765) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    for number, mode in enumerate([0o640, 0o640, 0o604, 0o604]):
        path = write(tmp_path / "t" / f"part-{number}.parquet", events(number))
        path.chmod(mode)
        os.chown(path, *owner)
    for command, count in (("compact", 1), ("undo", 2)):
        lakepress(command, tmp_path / "t")
        found = [
            (path.stat().st_mode & 0o777, path.stat().st_uid, path.stat().st_gid) for path in data_files(tmp_path / "t")
        ]
        assert sorted(found) == [(0o604, *owner)] * count + [(0o640, *owner)] * count


def test_outputs_and_kept_originals_get_the_encryption_and_tags_of_their_inputs(bucket, tmp_path):
    protection = {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "test-key", "StorageClass": "REDUCED_REDUNDANCY"}
    url = bucket.upload(make_lake(tmp_path / "t", [""]), "t", **protection, Tagging="team=a%20b&pii=yes")

    def protection_of(key):
        head = bucket.client.head_object(Bucket=bucket.name, Key=key)
        tags = bucket.client.get_object_tagging(Bucket=bucket.name, Key=key)["TagSet"]
        return head["SSEKMSKeyId"].split(":")[-1], {tag["Key"]: tag["Value"] for tag in tags}, head.get("StorageClass")

    tags = {"team": "a b", "pii": "yes"}
    compact(url)
    assert [protection_of(key) for key in bucket.objects("t/")] == [("test-key", tags, "REDUCED_REDUNDANCY")]
    assert [protection_of(key) for key in bucket.objects("_lakepress/t/kept/")] == [("test-key", tags, None)]
    lakepress("undo", url)
    assert [protection_of(key) for key in bucket.objects("t/")] == [("test-key", tags, "REDUCED_REDUNDANCY")] * 4


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount a small file system")
def test_a_disk_that_the_outputs_fill_is_left_as_it_was(tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=3m", "none", tmp_path]).returncode != 0:
        pytest.skip("this machine allows no mounts")
    try:
        place = OnDisk(tmp_path)
        expected = ids(make_lake(place.folder, ["dt=1"], rows=18_000))
        assert "before filling the disk" in compact(place.url, code=1)["errors"][0]
        assert (place.ids(), place.litter(), as_json("recover", place.url)["tables"][0]["swaps"]) == (expected, [], [])
    finally:
        subprocess.run(["umount", tmp_path], check=True)
