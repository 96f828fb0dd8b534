"""Vacuums with deltalake, and prints the seconds without Python's start. Run as `delta_vacuum.py TABLE`."""

import sys
import time

from deltalake import DeltaTable

if __name__ == "__main__":
    started = time.perf_counter()
    DeltaTable(sys.argv[1]).vacuum(dry_run=False, full=True)
    print(time.perf_counter() - started)
