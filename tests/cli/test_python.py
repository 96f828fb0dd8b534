"""The Python package."""

import ast
import datetime
import pickle
import re

import lakepress
import lakes
import pytest
from lakes import BINARY, ROOT, data_files, ids, make_lake


@pytest.fixture(autouse=True)
def binary(monkeypatch):
    monkeypatch.setenv("LAKEPRESS_BINARY", BINARY)


def test_report_plan_and_compact(lake):
    before, report = ids(lake), lakepress.report(lake, exact=True)
    assert (report.files, report.partitions) == (8, 2) and "small_files" in [each.kind for each in report.findings]
    assert lakepress.compact(lake, dry_run=True).files_out == 2 and len(data_files(lake)) == 8
    assert lakepress.compact(lake, min_age=datetime.timedelta(hours=1)).files_in == 0
    options = {"since": datetime.date(2025, 12, 20), "exclude": ["part-4*", "--dry-run"], "rewrite_all": False}
    summary = lakepress.compact(lake, sort=["user:desc", "id"], target_size=2**20, keep=0, codec=None, **options)
    (partition,) = summary.document["tables"][0]["partitions"]
    assert (summary.files_in, summary.rows, summary.dry_run, partition["sort"]) == (4, 800, False, "user:desc,id")
    assert ids(lake) == before


def test_vacuum(catalog):
    table = catalog.filled()
    lakepress.compact(table.url, catalog=catalog.uri)
    with pytest.raises(lakepress.WrongCall, match="--force"):
        lakepress.vacuum(table.url, catalog=catalog.uri, retain=0)
    vacuumed = lakepress.vacuum("iceberg://*", catalog=catalog.uri, retain=datetime.timedelta(0), force=True)
    assert (vacuumed.files, vacuumed.versions_expired, vacuumed.dry_run, len(table.rows())) == (10, 3, False, 40)


def test_a_path_is_never_a_flag(tmp_path, monkeypatch):
    make_lake(tmp_path / "--help")
    monkeypatch.chdir(tmp_path)
    assert lakepress.compact("--help").files_in == 8


def test_errors(lake, monkeypatch):
    for options, cause in [({"sort": "usr"}, '"user"'), ({"colour": "red"}, "--colour"), ({"partitions": []}, "empty")]:
        with pytest.raises(lakepress.WrongCall, match=cause):
            lakepress.compact(lake, **options)
    (lake / "dt=2025-12-19/cut.parquet").write_bytes(b"PAR1")
    with pytest.raises(lakepress.Error, match="cut.parquet") as raised:
        lakepress.compact(lake)
    error = pickle.loads(pickle.dumps(raised.value))
    assert (type(error), error.exit_code, error.document["totals"]["files_in"]) == (lakepress.Error, 1, 8)
    monkeypatch.setenv("LAKEPRESS_BINARY", str(lake / "none"))
    with pytest.raises(lakepress.WrongCall, match="cannot run"):
        lakepress.report(lake)


@pytest.mark.parametrize(
    ("kind", "commands", "left_out"),
    [
        ("CompactOptions", ["compact"], set()),
        ("ReportOptions", ["report"], {"dry_run"}),
        ("VacuumOptions", ["vacuum"], set()),
        ("SparkOptions", ["plan", "commit"], {"out", "tasks", "max_task_size", "partial"}),
    ],
)
def test_the_typed_options_are_the_flags(kind, commands, left_out):
    tree = ast.parse((ROOT / "python/lakepress/_options.py").read_text())
    classes = {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}

    def keys(name):
        own = {field.target.id for field in classes[name].body if isinstance(field, ast.AnnAssign)}
        return own.union(*(keys(base.id) for base in classes[name].bases if base.id in classes))

    text = "".join(lakes.lakepress(command, "--help").stdout for command in commands)
    flags = {flag.replace("-", "_") for flag in re.findall(r"^ {2,6}(?:-\w, )?--([\w-]+)", text, re.MULTILINE)}
    assert keys(kind) == flags - left_out - {"help", "json", "yes"}
