"""Wildcards, which name many tables of an Iceberg catalog."""

import json
import shlex
import sqlite3
from contextlib import closing

import lakepress as package
import pytest
from catalogs import Glue, Postgres, Rest, Sqlite, failure, once
from iceberg_deletes import commit, position_deletes
from icebergs import visits
from lakes import BINARY, as_json, compact, lakepress
from proxy import Answer
from servers import moto, postgresql

SHORT_RETENTION = {"history.expire.max-snapshot-age-ms": "1"}


@pytest.fixture
def rest(tmp_path):
    with closing(Rest(tmp_path)) as catalog:
        yield catalog


@pytest.fixture
def postgres(tmp_path):
    with postgresql() as uri:
        catalog = Postgres(uri, tmp_path / "warehouse")
        with catalog.client:
            yield catalog


@pytest.fixture
def glue(tmp_path, monkeypatch):
    with moto() as endpoint:
        catalog = Glue(endpoint, tmp_path / "warehouse")
        monkeypatch.setenv("AWS_ENDPOINT_URL_GLUE", catalog.endpoint)
        with closing(catalog.front):
            yield catalog


def small(catalog, *names, **options):
    """Tables of two small files each."""
    return [catalog.create(name=name, **options).append(visits(0), visits(1)) for name in names]


def empty(catalog, *names):
    for name in names:
        catalog.create(name=name)


def names_in(document):
    return [table["url"].removeprefix("iceberg://") for table in document["tables"]]


def statuses(document):
    return {
        table["url"].removeprefix("iceberg://"): " ".join(each["status"] for each in table["partitions"])
        for table in document["tables"]
    }


def run(catalog, wildcard, *flags, **options):
    return compact(f"iceberg://{wildcard}", "--catalog", catalog.uri, *flags, **options)


def matches(catalog, wildcard, *flags, **options):
    return names_in(run(catalog, wildcard, "--dry-run", *flags, **options))


def change_metadata(table, changes):
    location = table.load().metadata_location
    table.put(location, json.dumps(json.loads(table.get(location)) | changes).encode())


def sql(tmp_path, statement, *values):
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as connection, connection:
        connection.execute(statement, values)


@pytest.mark.parametrize("kind", ["catalog", "rest", "postgres", "glue"])
def test_every_table_of_a_namespace_is_compacted_and_no_other(kind, request):
    catalog = request.getfixturevalue(kind)
    *ours, other = small(catalog, "db.a", "db.b", "db.c", "dbx.a")
    rows = other.rows()
    assert statuses(run(catalog, "db.*")) == dict.fromkeys(["db.a", "db.b", "db.c"], "compacted")
    assert [(len(table.files()), table.rows()) for table in ours] == [(1, rows)] * 3 and len(other.files()) == 2
    document = run(catalog, "*")
    assert statuses(document) == dict.fromkeys(["db.a", "db.b", "db.c"], "unchanged") | {"dbx.a": "compacted"}
    assert {table["format"] for table in document["tables"]} == {"iceberg"}
    for wildcard in ("none.*", "db.x*"):
        assert "no Iceberg table" in run(catalog, wildcard, code=2)["errors"][0]


@pytest.mark.parametrize("kind", ["catalog", "rest"])
def test_what_each_wildcard_and_exclusion_takes(kind, request):
    catalog = request.getfixturevalue(kind)
    everything = ["db.events_1", "db.events_2", "db.sub.deep.t", "db.sub.events_3", "db.users", "dbx.events_4", "z.t"]
    empty(catalog, *everything)
    assert matches(catalog, "*") == everything
    assert matches(catalog, "db.*") == everything[:5]
    assert matches(catalog, "db.?*") == ["db.events_1", "db.events_2", "db.users"]
    assert matches(catalog, "db.events_*") == ["db.events_1", "db.events_2"]
    assert matches(catalog, "*.events_[14]") == ["db.events_1", "dbx.events_4"]
    assert matches(catalog, "db.*.*") == ["db.sub.deep.t", "db.sub.events_3"]
    assert matches(catalog, "{z,dbx}.*") == everything[5:]
    assert matches(catalog, "db.*", "--exclude", "events_*", "--exclude", "iceberg://db.users") == ["db.sub.deep.t"]
    assert matches(catalog, "*", "--exclude", "db.sub", "--exclude", "db.events_?") == everything[4:]
    assert matches(catalog, "db.*", "--exclude", "db.*") == []


def test_wrong_calls_are_refused_with_a_next_step(catalog, tmp_path):
    (table,) = small(catalog, "db.a")
    (tmp_path / "q.sql").write_text("SELECT * FROM a WHERE id = 1")
    arguments = ["iceberg://db.*", "--catalog", catalog.uri]
    plan = ["plan", "--tasks", "1", "--out", tmp_path / "plan.json"]
    for command, *flags in [plan, ["advise", "--queries", tmp_path / "q.sql"], ["undo"], ["clean"], ["history"]]:
        assert "name one table" in lakepress(command, *arguments, *flags, code=2).stderr
    for wildcard in ("events_*", "db..*", "db.**", "db.[", "db/*"):
        assert "iceberg://db.*" in run(catalog, wildcard, code=2)["errors"][0]
    assert "--catalog" in lakepress("compact", "iceberg://*", code=2).stderr
    assert "drop --to" in lakepress("compact", *arguments, "--to", tmp_path / "copy", code=2).stderr
    assert len(table.files()) == 2


def test_a_refused_table_is_skipped_and_a_broken_one_stops_no_other(catalog):
    newer, good = small(catalog, "db.a", "db.c")
    change_metadata(newer, {"format-version": 3, "next-row-id": 0})
    assert statuses(run(catalog, "*", "--dry-run")) == {"db.a": "skipped", "db.c": "planned"}
    (broken,) = small(catalog, "db.b")
    broken.io.delete(broken.head().manifest_list)
    report = as_json("report", "iceberg://*", "--catalog", catalog.uri, code=1)
    assert names_in(report) == ["db.c"] and "v3" in report["notices"][0] and "db.b" in report["errors"][0]
    document = run(catalog, "*", code=1)
    assert statuses(document) == {"db.a": "skipped", "db.b": "failed", "db.c": "compacted"}
    assert len(document["errors"]) == len(good.files()) == 1


def test_a_table_with_only_spent_delete_files_has_work(catalog):
    table = catalog.create(name="db.a").append(visits(0))
    commit(table, position_deletes(table, {"file:///gone.parquet": [0]}, hint="reference"))
    assert run(catalog, "*")["tables"][0]["commit"] and not table.delete_files()


def test_a_name_with_a_dot_is_never_taken_for_another_table(rest, tmp_path):
    _, nested = small(rest, "db.renamed", "db.a.b")
    sql(tmp_path, "UPDATE iceberg_tables SET table_name = 'a.b' WHERE table_name = 'renamed'")
    for uri in (rest.uri, f"sqlite:///{tmp_path}/catalog.db"):
        assert statuses(compact("iceberg://db.a*", "--catalog", uri)) == {'db."a.b"': "skipped"}
    assert len(nested.files()) == 2
    assert statuses(run(rest, "*")) == {'db."a.b"': "skipped", "db.a.b": "compacted"}


def test_a_suggested_command_names_the_one_table_even_if_its_name_looks_like_a_glob(catalog, default_names):
    odd, other = small(catalog, "db.t{1}", "db.t1")
    report = as_json("report", "iceberg://db.*", "--catalog", catalog.uri)
    commands = {each["table"]: shlex.split(each["command"]) for each in report["findings"]}
    assert commands[other.url] == ["lakepress", "compact", *other.arguments]
    lakepress(*commands[odd.url][1:])
    assert (len(odd.files()), len(other.files())) == (1, 2)


def test_sql_views_old_schemas_and_several_catalogs(tmp_path):
    ours, theirs = Sqlite(tmp_path, name="ours"), Sqlite(tmp_path, name="theirs")
    empty(ours, "db.a", "db.view", "own.a")
    empty(theirs, "db.b")
    sql(tmp_path, "UPDATE iceberg_tables SET iceberg_type = 'VIEW' WHERE table_name = 'view'")
    assert "ours, theirs" in run(ours, "*", code=2)["errors"][0]
    assert matches(ours, "own.*") == ["own.a"]
    assert matches(ours, "*", "--catalog-option", "name=ours") == ["db.a", "own.a"]
    sql(tmp_path, "ALTER TABLE iceberg_tables DROP COLUMN iceberg_type")
    assert matches(ours, "*", "--catalog-option", "name=theirs") == ["db.b"]


def test_glue_is_paged_and_gives_only_iceberg_tables(glue):
    empty(glue, "a.one", "a.two", "b.one", "c.one")
    view = {"table_type": "ICEBERG", "metadata_location": "file:///view.metadata.json"}
    glue.glue.create_table(DatabaseName="a", TableInput={"Name": "hive", "TableType": "EXTERNAL_TABLE"})
    glue.glue.create_table(DatabaseName="a", TableInput={"Name": "v", "TableType": "VIRTUAL_VIEW", "Parameters": view})

    def one_by_one(request):
        action = request.headers["x-amz-target"].partition(".")[2]
        if key := {"GetDatabases": "DatabaseList", "GetTables": "TableList"}.get(action):
            items, at = json.loads(request.forward().body)[key], int(json.loads(request.body).get("NextToken", 0))
            more = {"NextToken": str(at + 1)} if at + 1 < len(items) else {}
            return Answer(200, {}, json.dumps({key: items[at : at + 1]} | more).encode())

    glue.front.rule = one_by_one
    assert matches(glue, "*") == ["a.one", "a.two", "b.one", "c.one"]
    glue.front.requests.clear()
    assert matches(glue, "a.*") == ["a.one", "a.two"]
    assert "AWSGlue.GetDatabases" not in [request.headers["x-amz-target"] for request in glue.front.requests]


def test_rest_logs_in_once_and_follows_pages(rest):
    everything = [f"db.t{number}" for number in range(5)] + ["x.t", "y.t"]
    empty(rest, *everything)
    rest.prefix, rest.token, rest.credential = "ws/main", "t0ken", "lakepress:s3cret"
    assert matches(rest, "*", env={"LAKEPRESS_CATALOG_CREDENTIAL": rest.credential}) == everything
    paths = [request.path for request in rest.front.requests]
    assert [sum(part in path for path in paths) for part in ("/oauth/", "/config", "/db/tables?")] == [1, 1, 3]


def test_rest_servers_without_nested_namespaces(rest):
    empty(rest, "a.t", "b.t", "c.t")
    rest.ignores_parent = True
    assert (matches(rest, "*"), matches(rest, "a.*")) == (["a.t", "b.t", "c.t"], ["a.t"])
    rest.front.rule = lambda request: "parent" in request.query and failure(400, "BadRequestException")
    assert matches(rest, "*") == ["a.t", "b.t", "c.t"]


def test_a_repeated_page_token_ends_the_listing_and_is_an_error(rest):
    empty(rest, "db.a", "db.b", "db.c")

    def always_the_first_page(request):
        request.path = request.path.partition("pageToken=")[0] + "pageToken=" * ("pageToken" in request.query)

    rest.front.rule = always_the_first_page
    document = run(rest, "db.*", code=1)
    assert names_in(document) == ["db.*", "db.a", "db.b"] and "repeated a page token" in document["errors"][0]


def test_what_the_catalog_forbids_is_an_error_and_stops_no_other_table(rest):
    small(rest, "db.a", "db.b", "db.c", "secret.t")

    def forbid(request):
        is_forbidden = "secret" in request.path or request.path.endswith("/tables/a")
        is_read_only = rest.is_update(request) and request.path.endswith("/tables/b")
        return (is_forbidden or is_read_only) and failure(403, "ForbiddenException")

    rest.front.rule = forbid
    expected = {"db.a": "failed", "db.b": "failed", "db.c": "compacted", "secret.*": "failed"}
    assert statuses(run(rest, "*", code=1)) == expected
    assert matches(rest, "*", "--exclude", "secret.*", "--exclude", "db.a") == ["db.b", "db.c"]
    assert len(as_json("vacuum", "iceberg://*", "--catalog", rest.uri, code=1)["errors"]) == 2


@pytest.mark.parametrize("moment", ["load", "commit"])
def test_a_table_that_is_dropped_meanwhile_is_no_error(rest, moment):
    small(rest, "db.a", "db.b")

    def is_due(request):
        return request.path.endswith("/tables/a") and (moment == "load" or rest.is_commit(request))

    once(rest.front, is_due, lambda _: rest.client.drop_table("db.a"))
    assert statuses(run(rest, "db.*")) == {"db.a": "skipped", "db.b": "compacted"}


def test_vacuum_takes_every_match_that_is_not_excluded_or_refused(catalog):
    tables = small(catalog, "db.a", "db.b", "other.a", properties=SHORT_RETENTION)
    tables += small(catalog, "db.shared", properties=SHORT_RETENTION | {"gc.enabled": "false"})
    document = as_json("vacuum", "iceberg://db.*", "--catalog", catalog.uri, "--exclude", "b")
    assert names_in(document) == ["db.a", "db.shared"] and "gc.enabled" in document["tables"][1]["skipped"]
    assert [(len(table.load().snapshots()), len(table.rows())) for table in tables] == [(1, 20)] + [(2, 20)] * 3


@pytest.mark.parametrize("order", [1, -1])
def test_in_a_config_a_named_table_beats_a_wildcard(rest, tmp_path, order):
    matched, named = small(rest, "db.a", "db.b", properties=SHORT_RETENTION)
    idle = rest.create(name="db.idle", properties=SHORT_RETENTION).append(visits(0))
    idle.load().overwrite(visits(1))
    sections = [
        f'url = "iceberg://db.*"\ncatalog = "{rest.uri}"\nmin-files = 2\nvacuum = true',
        f'url = "iceberg://db.b"\ncatalog = "{rest.uri}/"\ncatalog-option = "header.x-team=b"',
    ]
    config = tmp_path / "config.toml"
    config.write_text('[defaults]\nmin-age = "0s"\n' + "".join(f"[[table]]\n{each}\n" for each in sections[::order]))
    assert statuses(as_json("run", "--config", config)) == {"db.a": "compacted"} | dict.fromkeys(
        ["db.b", "db.idle"], "unchanged"
    )
    assert [len(table.load().snapshots()) for table in (matched, named, idle)] == [1, 2, 1]


def test_init_prints_a_config_that_runs(catalog, tmp_path):
    empty(catalog, "db.a", "db.b")
    text = lakepress("init", "iceberg://db.*", "--catalog", catalog.uri).stdout
    assert 'url = "iceberg://db.*"' in text and "2 tables" in text
    config = tmp_path / "config.toml"
    config.write_text(text + f'[[table]]\nurl = "iceberg://none.*"\ncatalog = "{catalog.uri}"\n')
    assert statuses(as_json("run", "--config", config, code=1)) == {"db.a": "", "db.b": "", "none.*": "failed"}


def test_the_tables_share_the_budget_and_the_python_package_takes_a_wildcard(catalog, monkeypatch):
    monkeypatch.setenv("LAKEPRESS_BINARY", BINARY)
    small(catalog, "db.a", "db.b")
    assert package.report("iceberg://*", catalog=catalog.uri).files == 4
    for _ in range(2):
        assert package.compact("iceberg://*", catalog=catalog.uri, max_bytes=1024).files_in == 2
