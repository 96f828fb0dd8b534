"""Optimizes a Delta table with delta-rs. Run as `delta_rs.py TABLE TARGET_BYTES ZSTD_LEVEL [Z_ORDER_COLUMN...]`."""

import os
import sys

from deltalake import DeltaTable, WriterProperties


def optimize(path: str, target: int, level: int, columns: list[str]) -> None:
    optimizer, cores = DeltaTable(path).optimize, len(os.sched_getaffinity(0))
    properties = WriterProperties(compression="ZSTD", compression_level=level)
    if columns:
        optimizer.z_order(columns, target_size=target, max_concurrent_tasks=cores, writer_properties=properties)
    else:
        optimizer.compact(target_size=target, max_concurrent_tasks=cores, writer_properties=properties)


if __name__ == "__main__":
    optimize(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
