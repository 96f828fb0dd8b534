"""Compact a data lake's Parquet files, and report on their layout. Each call runs the `lakepress` binary.

    >>> import lakepress
    >>> lakepress.compact("s3://lake/events", sort=["user_id", "event_ts"]).files_out

`lakepress.spark.compact` does the same on a Spark cluster.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from . import _command, spark
from ._results import Error, Finding, Report, Summary, Unsettled, Vacuumed, WrongCall

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._options import CompactOptions, Path, ReportOptions, VacuumOptions

__all__ = [
    "Error",
    "Finding",
    "Report",
    "Summary",
    "Unsettled",
    "Vacuumed",
    "WrongCall",
    "compact",
    "report",
    "spark",
    "vacuum",
]


def compact(table: Path, **options: Unpack[CompactOptions]) -> Summary:
    """Do as `lakepress compact` does, without asking. The options are its flags, with `_` for `-`.

    Raises:
        Error: something failed. The rest of the work was done, and is in the error's `document`.
    """
    return Summary.of(_command.run("compact", table, {**options, "yes": True}))


def vacuum(table: Path, **options: Unpack[VacuumOptions]) -> Vacuumed:
    """Do as `lakepress vacuum` does, without asking. It deletes files for good.

    Raises:
        Error: a table was stopped. Every version that is kept is whole.
    """
    return Vacuumed.of(_command.run("vacuum", table, {**options, "yes": True}))


def report(table: Path, **options: Unpack[ReportOptions]) -> Report:
    """Do as `lakepress report` does. It only reads.

    Raises:
        Error: something could not be read.
    """
    return Report.of(_command.run("report", table, options))
