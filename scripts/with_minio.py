"""Run a command beside a fresh MinIO."""

import subprocess
import sys

from servers import client_environment, minio

if __name__ == "__main__":
    with minio() as url:
        code = subprocess.run(sys.argv[1:], env=client_environment(url), check=False).returncode
    sys.exit(code)
