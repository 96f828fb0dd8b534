"""What released binaries wrote, put back on disk or in a bucket. scripts/make_released_fixtures.py stores it."""

import json
import os
import re
import tarfile
from datetime import UTC, date, datetime, timedelta

from lakes import ROOT
from places import InBucket, OnDisk
from xxhash import xxh3_128_hexdigest

RELEASED = ROOT / "tests/released"


class Fixture:
    """Its bytes stay as they were written, but for what `changes` maps: the things that its new place sets."""

    def __init__(self, release, name):
        with tarfile.open(RELEASED / release / f"{name}.tar.xz") as tar:
            self.facts = json.load(tar.extractfile("facts.json"))
            members = {each.name.removeprefix("files/"): each for each in tar if each.name.startswith("files/")}
            self.files = {name: tar.extractfile(member).read() for name, member in members.items()}
        self.times = {name: member.mtime for name, member in members.items()}
        self.home, self.run_id, self.changes = self.facts["home"], self.facts.get("run_id"), {}

    def changed(self, data):
        for old, new in self.changes.items():
            data = data.replace(old.encode(), new.encode())
        return data

    def restore_on_disk(self, folder):
        """Inodes are new, as in any copy of a table. Footers still name the folder in which they were written."""
        self.changes[self.home], self.home = str(folder), str(folder)
        owner = f'"owner":{os.geteuid()},"group":{os.getegid()}'.encode()
        for name, data in self.files.items():
            if name.endswith((".json", ".toml")):
                data = re.sub(rb'"owner":\d+,"group":\d+', owner, self.changed(data))
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            path.chmod(0o644)
            os.utime(path, (self.times[name], self.times[name]))
        self.place = OnDisk(folder)

    def redate(self):
        """Moves the run to the day before yesterday, since a plan expires by the time in its run's id."""
        shift = datetime.now(UTC).date() - timedelta(days=2) - date.fromisoformat(self.run_id[:8])

        def moved(found):
            return str(date.fromisoformat(found[0].decode()) + shift).encode()

        old, self.run_id = self.run_id, f"{date.fromisoformat(self.run_id[:8]) + shift:%Y%m%d}{self.run_id[8:]}"
        self.changes[old] = self.run_id
        for name, data in self.files.items():
            if name.endswith(".json"):
                self.files[name] = re.sub(rb'(?<="at":")\d{4}-\d\d-\d\d', moved, data)
            elif old.encode() in data:
                # An output, whose footer has the id too.
                self.files[name] = self.changed(data)
                self.changes[xxh3_128_hexdigest(data)] = xxh3_128_hexdigest(self.files[name])

    def restore_in(self, bucket):
        """It has the name that it had, since Iceberg's manifests and the names of some states depend on that."""
        objects = self.facts["objects"]
        if any(each["version"] for each in objects.values()):
            bucket.enable_versioning()
        # Records come last, since they name the ETags and the versions of the rest.
        for name in sorted(self.files, key=lambda name: name.endswith(".json")):
            key, data, was = self.changed(name.encode()).decode(), self.files[name], objects[name]
            answer = upload(bucket, key, self.changed(data) if name.endswith(".json") else data, was)
            if not name.endswith(".json"):
                self.changes[was["etag"]] = answer["ETag"].strip('"')
                assert key != name or self.changes[was["etag"]] == was["etag"]
            if was["version"]:
                self.changes[was["version"]] = answer["VersionId"]
            if was["is_deleted"]:
                bucket.delete(key)
        self.place = InBucket(bucket)


def upload(bucket, key, data, was):
    """In the way that gave it its ETag."""
    client, target = bucket.client, {"Bucket": bucket.name, "Key": key}
    if "-" not in was["etag"]:
        return client.put_object(**target, Body=data, Metadata=was["metadata"])
    target["UploadId"] = client.create_multipart_upload(**target, Metadata=was["metadata"])["UploadId"]
    part = {"PartNumber": 1, "ETag": client.upload_part(**target, PartNumber=1, Body=data)["ETag"]}
    return client.complete_multipart_upload(**target, MultipartUpload={"Parts": [part]})
