"""Run a command beside a fresh MinIO, Azurite and mock of GCS."""

import subprocess
import sys

import gcs_mock
from servers import azurite, client_environment, minio

if __name__ == "__main__":
    with minio() as s3, azurite() as azure, gcs_mock.serving() as gcs:
        code = subprocess.run(sys.argv[1:], env=client_environment(s3, azure, gcs), check=False).returncode
    sys.exit(code)
