"""Run a command beside a fresh MinIO, Azurite and mock of GCS. It can reach no other store."""

import argparse
import subprocess
import sys
from contextlib import ExitStack

from servers import STORES, client_environment, nowhere


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=str.split, default=list(STORES), help=f"some or none of '{' '.join(STORES)}'")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    if not arguments.command or set(arguments.only) - set(STORES):
        parser.error(f"give a command, and for --only some of '{' '.join(STORES)}'")
    with ExitStack() as running:
        absent = running.enter_context(nowhere())
        environment = client_environment(absent, absent, absent)
        for name, store in STORES.items():
            if name in arguments.only:
                environment |= store.variables(running.enter_context(store.serving()))
        return subprocess.run(arguments.command, env=environment, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
