"""What the calls return and raise."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


class Error(Exception):
    """Something failed, or could not be read. The table is intact, unless this is `Unsettled`."""

    def __init__(self, message: str, exit_code: int = 1, document: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.exit_code = exit_code
        self.document = document or {}
        """What `--json` printed, with the work that was done."""


class WrongCall(Error):
    """An option, a column or a path is wrong. Nothing was touched."""


class Unsettled(Error):
    """Rows may show twice, until a later run or `lakepress recover` settles a swap."""


@dataclass(frozen=True)
class Summary:
    """What a compaction did, or would do. The counts cover only files that are rewritten."""

    run_id: str
    dry_run: bool
    files_in: int
    files_out: int
    bytes_in: int
    bytes_out: int
    rows: int
    notices: list[str]
    document: dict[str, Any] = field(repr=False)
    """What `--json` printed, with every partition."""

    @classmethod
    def of(cls, document: dict[str, Any]) -> Summary:
        counts = {name: document["totals"][name] for name in ("files_in", "files_out", "bytes_in", "bytes_out", "rows")}
        return cls(document["run_id"], document["dry_run"], notices=document["notices"], document=document, **counts)


@dataclass(frozen=True)
class Vacuumed:
    """What a vacuum deleted from Delta and Iceberg tables, or would delete."""

    dry_run: bool
    files: int
    bytes: int
    versions_expired: int
    document: dict[str, Any] = field(repr=False)
    """What `--json` printed, with each table and each kind of file."""

    @classmethod
    def of(cls, document: dict[str, Any]) -> Vacuumed:
        names = ("files", "bytes", "versions_expired")
        counts = {name: sum(table.get(name, 0) for table in document["tables"]) for name in names}
        return cls(document["dry_run"], document=document, **counts)


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a layout."""

    kind: str
    """For programs: `small_files`, `skew` and so on."""
    message: str


@dataclass(frozen=True)
class Report:
    """The health of a layout. A healthy one has no findings."""

    files: int
    bytes: int
    partitions: int
    findings: list[Finding]
    document: dict[str, Any] = field(repr=False)
    """What `--json` printed."""

    @classmethod
    def of(cls, document: dict[str, Any]) -> Report:
        totals, findings = document["totals"], [Finding(each["kind"], each["message"]) for each in document["findings"]]
        return cls(totals["files"], totals["bytes"], totals["partitions"], findings, document)
