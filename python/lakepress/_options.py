"""The flags of the commands, as keyword arguments. Only type checkers import this."""

from __future__ import annotations

import datetime
import os
from collections.abc import Sequence
from typing import Literal, TypedDict

from typing_extensions import TypeAlias

Path: TypeAlias = "str | os.PathLike[str]"
Size: TypeAlias = "int | str"
Duration: TypeAlias = "datetime.timedelta | str"
When: TypeAlias = "datetime.date | datetime.timedelta | str"
Texts: TypeAlias = "str | Sequence[str]"


class _OfEveryCommand(TypedDict, total=False):
    state: Path
    endpoint: str
    region: str
    profile: str
    virtual_hosted: bool
    anonymous: bool
    requester_pays: bool
    billing_project: str
    sse: str
    catalog: str
    catalog_option: Texts
    quiet: bool
    verbose: bool
    log_format: Literal["text", "json"]


class _Options(_OfEveryCommand, total=False):
    sort: Texts
    cluster: Texts
    bloom: Texts
    bloom_fpp: float
    target_size: Size
    codec: str
    row_group_rows: int
    row_group_size: Size
    page_rows: int
    queries: Path | Sequence[Path]
    table_name: str
    encoding: str
    partitions: Texts
    since: When
    until: When
    exclude: Texts
    min_age: Duration
    idle_for: Duration
    min_files: int
    max_deleted: float
    rewrite_all: bool
    any_names: bool
    not_in_a_table: bool
    allow_cold: bool
    allow_replicated: bool
    not_bucketed: bool
    merge_schema: bool
    verify: Literal["full", "counts"]
    keep: Duration | Literal[0]
    no_marker: bool
    max_group_size: Size
    max_bytes: Size
    memory: Size
    jobs: int
    spill_dir: Path


class _OnOneMachine(TypedDict, total=False):
    to: Path
    all_tables: bool
    max_duration: Duration
    commit_every: Duration | Literal[0]


class SparkOptions(_Options, total=False):
    dry_run: bool
    metrics_file: Path
    webhook: str


class CompactOptions(SparkOptions, _OnOneMachine, total=False):
    pass


class ReportOptions(_Options, _OnOneMachine, total=False):
    html: Path
    exact: bool
    price_storage: float
    price_get: float
    price_put: float
    scans_per_day: float


class VacuumOptions(_OfEveryCommand, total=False):
    retain: Duration | Literal[0]
    force: bool
    orphan_age: Duration
    retired_writer: Texts
    all_tables: bool
    exclude: Texts
    dry_run: bool
