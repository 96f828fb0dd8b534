"""A bucket on a loopback server, filled from a folder and mirrored back to one."""

import tempfile
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError
from lakes import data_files


class Bucket:
    def __init__(self, endpoint, scratch, name=None):
        assert endpoint.startswith("http://127.0.0.1:")
        config = Config(s3={"addressing_style": "path"}, request_checksum_calculation="when_required")
        self.client = boto3.client("s3", endpoint_url=endpoint, config=config)
        self.endpoint = endpoint
        self.name = name or f"test-{uuid.uuid4().hex[:12]}"
        self.scratch = scratch
        self.client.create_bucket(Bucket=self.name)

    def url(self, prefix):
        return f"s3://{self.name}/{prefix}"

    def put(self, key, body, **options):
        self.client.put_object(Bucket=self.name, Key=key, Body=body, **options)

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def delete(self, key):
        self.client.delete_object(Bucket=self.name, Key=key)

    def upload(self, folder, prefix, **options):
        def put(path):
            self.put(f"{prefix}/{path.relative_to(folder)}".lstrip("/"), path.read_bytes(), **options)

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(put, data_files(folder)))
        return self.url(prefix)

    def objects(self, prefix=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix)
        return {item["Key"]: item for page in pages for item in page.get("Contents", [])}

    def download(self, prefix):
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        for key in self.objects(f"{prefix}/".lstrip("/")):
            path = folder / key.removeprefix(prefix).lstrip("/")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self.get(key))
        return folder

    def open_uploads(self):
        def is_here(upload):
            """MinIO lists the uploads of all its buckets."""
            try:
                return self.client.list_parts(Bucket=self.name, Key=upload["Key"], UploadId=upload["UploadId"])
            except ClientError:
                return False

        uploads = self.client.list_multipart_uploads(Bucket=self.name).get("Uploads", [])
        return [upload["Key"] for upload in uploads if is_here(upload)]

    def enable_versioning(self):
        self.client.put_bucket_versioning(Bucket=self.name, VersioningConfiguration={"Status": "Enabled"})

    def remove(self):
        listed = self.client.list_object_versions(Bucket=self.name)
        for item in listed.get("Versions", []) + listed.get("DeleteMarkers", []):
            self.client.delete_object(Bucket=self.name, Key=item["Key"], VersionId=item["VersionId"])
        self.client.delete_bucket(Bucket=self.name)
