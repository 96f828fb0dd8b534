"""Other ways to order rows on several columns, with the sizes of row groups and pages that lakepress uses."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from deltalake import DeltaTable, WriterProperties, write_deltalake
from numpy.typing import NDArray

ROW_GROUP_ROWS = 131_072
PAGE_ROWS = 4096
BITS = 12


def hilbert_index(axes: list[NDArray[np.uint64]]) -> NDArray[np.uint64]:
    """By Skilling's method: undo the curve's turns, take the Gray code, and interleave the bits."""
    for bit in reversed(range(1, BITS)):
        below = np.uint64((1 << bit) - 1)
        for at in range(len(axes)):
            is_set = (axes[at] >> bit) & 1
            swapped = ((axes[0] ^ axes[at]) & below) * (1 - is_set)
            axes[0] ^= below * is_set | swapped
            axes[at] ^= swapped
    for at in range(1, len(axes)):
        axes[at] ^= axes[at - 1]
    flips, index = np.zeros_like(axes[0]), np.zeros_like(axes[0])
    for bit in range(1, BITS):
        flips ^= ((axes[-1] >> bit) & 1) * np.uint64((1 << bit) - 1)
    for bit in reversed(range(BITS)):
        for axis in axes:
            index <<= 1
            index |= ((axis ^ flips) >> bit) & 1
    return index


def hilbert(source: Path, target: Path, columns: list[str]) -> None:
    """Along a Hilbert curve over the ranks of the values."""
    rows = pq.read_table(source, partitioning=None).combine_chunks()
    ranks = [pc.rank(rows[name], tiebreaker="min").to_numpy() - 1 for name in columns]
    order = np.argsort(hilbert_index([(rank << BITS) // len(rows) for rank in ranks]), kind="stable")
    target.mkdir(parents=True)
    sizes = {"row_group_size": ROW_GROUP_ROWS, "max_rows_per_page": PAGE_ROWS}
    pq.write_table(
        rows.take(pa.array(order)), target / "all.parquet", compression="zstd", write_page_index=True, **sizes
    )


def delta_z_order(source: Path, target: Path, columns: list[str]) -> None:
    write_deltalake(target, pq.read_table(source, partitioning=None))
    properties = WriterProperties(
        compression="ZSTD", max_row_group_size=ROW_GROUP_ROWS, data_page_row_count_limit=PAGE_ROWS
    )
    table = DeltaTable(target)
    table.optimize.z_order(columns, target_size=256 * 2**20, writer_properties=properties)
    table.vacuum(retention_hours=0, dry_run=False, enforce_retention_duration=False)
