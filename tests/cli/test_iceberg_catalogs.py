"""Each kind of Iceberg catalog; and runs that meet a rival, lose an answer or are killed."""

import json
import os
import random
import sqlite3
import threading
import time
from contextlib import closing
from email.utils import formatdate
from urllib.parse import parse_qs

import psycopg2
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from buckets import Bucket
from catalogs import Postgres, Rest, Seaweed, Sqlite, failure, once, writes
from iceberg_deletes import commit, data_file, equality_deletes, position_deletes, read
from icebergs import visits
from lakes import by_path, lakepress, start, statuses
from proxy import RESET, Answer, Proxy, error
from pyiceberg.catalog.rest import RestCatalog
from pyiceberg.types import StringType
from servers import ACCESS_KEY, SECRET_KEY, free_port, seaweedfs

A = {"region": "a"}
KILLS = int(os.environ.get("LAKEPRESS_KILLS", "5"))
IMPATIENT = {"commit.retry.total-timeout-ms": "1500"}
KINDS = ["rest", "sqlite", "postgres", "glue"]
TOKEN, CLIENT_SECRET = "t0ken-of-the-catalog", "s3cret+of&the:client"


def on(*kinds):
    return pytest.mark.parametrize("each", kinds, indirect=True)


def outputs(table, tmp_path, **options):
    """All that the commands print or write, a real run's last."""
    (tmp_path / "q.sql").write_text("SELECT kind FROM events WHERE id = 5")
    advise = ["advise", "--queries", tmp_path / "q.sql"]
    calls = [["report", "--html", tmp_path / "out.html"], ["report", "--json"], advise, [*advise, "--json"]]
    calls += [["compact", "--dry-run"], ["compact", "--json", "--metrics-file", tmp_path / "out.prom"]]
    runs = [lakepress(command, *table.arguments, *flags, **options) for command, *flags in calls]
    return "".join([run.stdout + run.stderr for run in runs] + [path.read_text() for path in tmp_path.glob("out.*")])


@on(*KINDS)
def test_a_table_is_compacted_and_a_missing_one_is_named(each):
    table = each.filled()
    table.compact()
    assert (len(table.append(visits(4)).rows()), len(table.files())) == (50, 3)
    assert "missing" in lakepress("compact", f"iceberg://{each.namespace}.missing", *table.arguments[1:], code=2).stderr


def test_the_rest_catalog_of_seaweedfs(tmp_path):
    port = free_port()
    with seaweedfs(port) as endpoint:
        table = Seaweed(Bucket(endpoint, tmp_path), port).filled()
        commit(table, equality_deletes(table, {"id": [0]}, A))
        table.compact(read=read)
        assert len(table.append(visits(4)).rows()) == 49


def test_sql_catalogs_that_share_a_database_are_told_apart_by_name(tmp_path):
    ours = Sqlite(tmp_path, name="ours").filled()
    assert ours.run("--dry-run")["totals"]["files_in"] == 4
    theirs = Sqlite(tmp_path, name="theirs").filled(location=f"file://{tmp_path}/theirs")
    message = lakepress("compact", *ours.arguments, code=2).stderr
    assert all(word in message for word in ("ours", "theirs", "--catalog-option"))
    previous = ours.load().metadata_location
    ours.compact("--catalog-option", "name=ours")
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database:
        query = "SELECT previous_metadata_location FROM iceberg_tables WHERE catalog_name = 'ours'"
        assert (database.execute(query).fetchall(), theirs.replaces()) == ([(previous,)], [])


def test_a_sql_catalog_from_before_views(catalog, tmp_path):
    table = catalog.filled()
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database:
        database.execute("ALTER TABLE iceberg_tables DROP COLUMN iceberg_type")
    table.catalog = Sqlite(tmp_path)
    assert table.compact()["totals"]["files_out"] == 2


def test_the_password_of_postgres_is_never_shown(postgres, tmp_path):
    table = postgres.filled()
    uri = postgres.uri.replace("://", "+psycopg2://")
    postgres.uri = uri.replace(SECRET_KEY, "wr0ng-password")
    refused = lakepress("compact", *table.arguments, "--json", code=None)
    assert refused.returncode in (1, 2) and "wr0ng" not in refused.stdout + refused.stderr
    postgres.uri = uri.replace(SECRET_KEY, SECRET_KEY.replace("-", "%2D", 1))
    assert "test-secret" not in outputs(table, tmp_path) and len(table.replaces()) == 1


def test_glue_keeps_its_own_facts_and_takes_an_account(glue):
    table = glue.filled()

    def described():
        return glue.glue.get_table(DatabaseName=glue.namespace, Name="events")["Table"]

    facts = {key: described()[key] for key in ("Name", "TableType", "StorageDescriptor", "Parameters")}
    facts |= {"Description": "visits", "Owner": "ann", "Parameters": facts["Parameters"] | {"team": "web"}}
    glue.glue.update_table(DatabaseName=glue.namespace, TableInput=facts)
    version, glue.uri = described()["VersionId"], "glue://123456789012"
    table.compact()
    facts["Parameters"]["previous_metadata_location"] = facts["Parameters"]["metadata_location"]
    facts["Parameters"]["metadata_location"] = table.load().metadata_location
    assert {key: described()[key] for key in facts} == facts
    assert {json.loads(request.body)["CatalogId"] for request in glue.front.requests} == {"123456789012"}
    assert [json.loads(each.body)["VersionId"] for each in glue.front.requests if glue.is_commit(each)] == [version]


def test_a_glue_that_ignores_versions_is_refused(glue):
    table = glue.filled()
    location, glue.front.rule = table.load().metadata_location, lambda request: None
    assert "ignores an update's VersionId" in lakepress("compact", *table.arguments, code=2).stderr
    assert table.load().metadata_location == location


def test_glue_falls_back_on_the_endpoint_of_all_services(glue, monkeypatch):
    table = glue.filled()
    monkeypatch.delenv("AWS_ENDPOINT_URL_GLUE")
    assert table.compact(env={"AWS_ENDPOINT_URL": glue.endpoint})["totals"]["files_out"] == 2


@pytest.mark.parametrize("version", ["1", "2"])
def test_rest_with_a_path_a_prefix_and_a_nested_namespace(rest, version):
    table = rest.filled(name="a.b.events", properties={"format-version": version})
    rest.base, rest.prefix, rest.warehouse = "/api/catalog", "ws/main", "s3://some where/&"
    rest.uri += rest.base
    source = table.head().snapshot_id
    table.compact("--catalog-option", f"warehouse={rest.warehouse}")
    (body,) = (json.loads(request.body) for request in rest.front.requests if rest.is_commit(request))
    assert {"type": "assert-ref-snapshot-id", "ref": "main", "snapshot-id": source} in body["requirements"]
    assert {"type": "assert-table-uuid", "uuid": str(table.load().metadata.table_uuid)} in body["requirements"]
    loaded = RestCatalog("through", uri=rest.uri, warehouse=rest.warehouse).load_table(table.name)
    loaded.append(visits(4))
    assert len(loaded.scan().to_arrow()) == 50


def test_rest_with_a_token(rest, tmp_path):
    table, rest.token = rest.filled(), TOKEN
    for env in ({}, {"LAKEPRESS_CATALOG_TOKEN": "wr0ng-token"}):
        refused = lakepress("compact", *table.arguments, env=env, code=None)
        assert refused.returncode in (1, 2) and "wr0ng" not in refused.stdout + refused.stderr
    assert TOKEN not in outputs(table, tmp_path, env={"LAKEPRESS_CATALOG_TOKEN": TOKEN})
    assert len(table.replaces()) == 1


def test_rest_with_client_credentials(rest, tmp_path):
    table, rest.token, rest.credential = rest.filled(), TOKEN, f"lakepress:{CLIENT_SECRET}"
    refused = lakepress("compact", *table.arguments, env={"LAKEPRESS_CATALOG_CREDENTIAL": "id:wr0ng"}, code=None)
    assert refused.returncode in (1, 2) and "wr0ng" not in refused.stdout + refused.stderr
    env = {"LAKEPRESS_CATALOG_CREDENTIAL": rest.credential}
    text = outputs(table, tmp_path, env=env)
    assert TOKEN not in text and "s3cret" not in text and len(table.replaces()) == 1
    assert rest.front.requests[0].path == "/v1/oauth/tokens"
    rest.front.requests.clear()
    options = [f"oauth2-server-uri={rest.uri}/other/oauth/tokens", "scope=PRINCIPAL_ROLE:ALL"]
    table.run(*(f"--catalog-option={option}" for option in options), env=env)
    asked = rest.front.requests[0]
    assert (asked.path, parse_qs(asked.body.decode())["scope"]) == ("/other/oauth/tokens", ["PRINCIPAL_ROLE:ALL"])


def test_rest_requests_are_signed_as_botocore_signs_them(rest):
    table = rest.filled(name="a.b.events")
    options = ["rest.sigv4-enabled=true", "rest.signing-name=glue", "rest.signing-region=eu-west-1", "warehouse=1:a/b"]
    table.compact(*(f"--catalog-option={option}" for option in options))
    signer = SigV4Auth(Credentials(ACCESS_KEY, SECRET_KEY), "glue", "eu-west-1")
    for sent in rest.front.requests:
        parts = dict(part.strip(",").split("=") for part in sent.headers["authorization"].split()[1:])
        headers = {name: sent.headers[name] for name in parts["SignedHeaders"].split(";")}
        request = AWSRequest(sent.method, rest.uri + sent.path, headers, sent.body)
        request.context["timestamp"] = headers["x-amz-date"]
        expected = signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request)
        assert parts["Signature"] == expected, sent.path


def race(table, rival):
    """The rival commits just before the run does. The table must read as the rival left it."""
    source, seen = table.head(), []
    table.catalog.before_commit(lambda: (rival(table), seen.append((read(table), table.load()))))
    document = table.run()
    ((rows, theirs),) = seen
    ours = table.load()
    assert (read(table), table.strays(), ours.schema()) == (rows, set(), theirs.schema())
    assert all(ours.refs()[name] == ref for name, ref in theirs.refs().items() if name != "main")
    assert all(snapshot in ours.snapshots() for snapshot in theirs.snapshots())
    if document["tables"][0]["commit"]:
        assert ours.current_snapshot().parent_snapshot_id == theirs.current_snapshot().snapshot_id
        table.check_commit(document, source)
    else:
        assert ours.metadata_location == theirs.metadata_location
    return document


def roll_back(table):
    table.load().manage_snapshots().rollback_to_snapshot(table.head().parent_snapshot_id).commit()


HARMLESS = {
    "append": lambda table: table.append(visits(4)),
    "equality delete": lambda table: commit(table, equality_deletes(table, {"id": [1, 301]}, A)),
    "global delete": lambda table: commit(table, equality_deletes(table, {"id": [1, 101]}, spec=0)),
    "new column": lambda table: table.load().update_schema().add_column("note", StringType()).commit(),
    "new spec": lambda table: table.load().update_spec().add_identity("kind").commit(),
    "branch": lambda table: table.append(visits(4), branch="trial"),
}
CONFLICTING = {
    "delete": lambda table: table.load().delete("id = 1"),
    "file delete": lambda table: table.load().delete("id >= 300"),
    "overwrite": lambda table: table.load().overwrite(visits(5), "region = 'a'"),
    "position delete": lambda table: commit(table, position_deletes(table, {table.files()[-1].path: [1]}, A)),
    "rollback": roll_back,
}


def cases(rivals):
    """The first on every kind of catalog, and the others on two."""
    first, *others = rivals
    pairs = [(kind, first) for kind in KINDS] + [(kind, name) for kind in KINDS[:2] for name in others]
    return pytest.mark.parametrize(("each", "rival"), pairs, indirect=["each"])


@cases(HARMLESS)
def test_a_rival_that_leaves_our_files_alone_is_kept_and_we_commit(each, rival):
    table = each.filled()
    table.load().manage_snapshots().create_branch(table.head().snapshot_id, "trial").commit()
    assert statuses(race(table, HARMLESS[rival])) == {"region=a": "compacted", "region=b": "compacted"}
    assert len(table.replaces()) == 1


@cases(CONFLICTING)
def test_a_rival_that_changes_a_group_is_never_undone(each, rival):
    partitions = by_path(race(each.filled(), CONFLICTING[rival]))
    assert [(partitions[f"region={region}"]["status"], partitions[f"region={region}"]["code"]) for region in "ab"] == [
        ("deferred", "inputs_changed"),
        ("compacted", "small_files"),
    ]


@pytest.mark.parametrize("kind", ["position", "equality"])
def test_rows_come_back_if_a_delete_that_we_applied_is_rolled_back(rest, kind):
    table = rest.filled()
    by_position = {table.files()[-1].path: [1]}
    commit(
        table,
        position_deletes(table, by_position, A) if kind == "position" else equality_deletes(table, {"id": [1]}, A),
    )
    assert statuses(race(table, roll_back)) == {"region=a": "deferred", "region=b": "compacted"}
    assert len(table.rows()) == 40


def test_nothing_is_committed_if_every_group_is_abandoned(rest):
    document = race(rest.filled(), lambda table: table.load().delete("user = 1"))
    assert (set(statuses(document).values()), document["tables"][0]["commit"]) == ({"deferred"}, None)


def test_a_run_outlasts_several_rivals(rest):
    table, numbers = rest.filled(), [4, 5, 6]
    rest.front.rule = lambda request: (
        rest.is_commit(request) and numbers and table.append(visits(numbers.pop())) and None
    )
    source = table.head()
    table.check_commit(table.run(), source)
    assert (len(table.rows()), len(table.files())) == (70, 5)


@on("rest", "sqlite")
def test_a_table_that_is_made_anew_under_the_name_gets_no_commit(each):
    table = each.filled()
    each.before_commit(lambda: (each.client.drop_table(table.name), each.create(by=["region"]).append(visits(7))))
    assert table.run(code=None)["tables"][0]["commit"] is None
    assert (len(table.rows()), table.replaces()) == (10, [])


@on("rest", "sqlite")
def test_two_runs_at_once_double_no_row(each):
    table, documents = each.filled(), []
    rows = table.rows()
    each.before_commit(lambda: documents.append(table.run()))
    documents.append(table.run())
    assert sorted(bool(document["tables"][0]["commit"]) for document in documents) == [False, True]
    assert (table.rows(), len(table.files()), len(table.replaces()), table.strays()) == (rows, 2, 1, set())


@pytest.mark.parametrize(
    ("each", "answer"),
    [("rest", 500), ("rest", 504), ("rest", 409), ("rest", "cut"), ("glue", 500), ("glue", "cut")],
    indirect=["each"],
)
def test_a_commit_whose_answer_is_lost_counts_once(each, answer):
    table = each.filled()
    source = table.head()

    def lose(request):
        request.forward()
        table.append(visits(4))
        return RESET if answer == "cut" else failure(answer, "CommitStateUnknownException")

    once(each.front, each.is_commit, lose)
    table.check_commit(table.run(), source)
    assert (len(table.rows()), len(table.files()), len(table.replaces()), table.strays()) == (50, 3, 1, set())


def test_outputs_stay_while_the_outcome_is_unknown(rest):
    table, held = rest.filled(properties=IMPATIENT), []
    rows = table.rows()

    def fall_silent(request):
        held.extend([request] * rest.is_commit(request))
        return held and failure(504, "CommitStateUnknownException")

    rest.front.rule = fall_silent
    document = table.run(code=1)
    assert (document["tables"][0]["commit"], bool(document["errors"]), len(table.strays())) == (None, True, 2)
    assert held[0].forward().status == 200
    assert (table.rows(), len(table.files()), table.strays()) == (rows, 2, set())


def test_a_commit_that_timed_out_may_land_after_the_run(rest):
    table = rest.filled()
    rows = table.rows()
    once(rest.front, rest.is_commit, lambda _: failure(504, "CommitStateUnknownException"))
    table.run(code=None)
    next(filter(rest.is_commit, rest.front.requests)).forward()
    assert (table.rows(), len(table.files()), len(table.replaces())) == (rows, 2, 1)


def test_outputs_are_removed_if_the_commit_is_forbidden(rest):
    table = rest.filled()
    rest.front.rule = lambda request: rest.is_commit(request) and failure(403, "ForbiddenException", "read only")
    assert "read only" in json.dumps(table.run(code=1))
    assert (len(table.rows()), table.replaces(), table.strays()) == (40, [], set())


def check_after_a_kill(table, rows):
    assert table.rows() == rows
    table.run()
    assert (table.rows(), len(table.files()), len(table.replaces())) == (rows, 2, 1)


@pytest.mark.parametrize(
    ("each", "moment"),
    [("sqlite", ".parquet"), ("sqlite", ".avro"), ("sqlite", ".metadata.json"), ("rest", "commit"), ("glue", "commit")],
    indirect=["each"],
)
def test_kill_9_after_each_kind_of_write(each, moment):
    table = each.filled()
    rows = table.rows()

    def kill(request):
        request.forward()
        process.kill()
        return RESET

    proxy, is_due = (each.front, each.is_commit) if moment == "commit" else (each.proxy, writes(moment))
    once(proxy, is_due, kill)
    process = start("compact", *table.arguments)
    process.communicate(timeout=120)
    assert (process.returncode, len(table.replaces())) == (-9, moment == "commit")
    check_after_a_kill(table, rows)


def test_kill_9_at_random_moments(catalog):
    table = catalog.filled()
    rows, rng, kills, started = table.rows(), random.Random(7), 0, time.monotonic()
    table.run()
    lasts = time.monotonic() - started
    while kills < KILLS:
        table = catalog.filled(name=f"lake.events_{rng.getrandbits(64)}")
        process = start("compact", *table.arguments)
        time.sleep(rng.random() * lasts)
        process.kill()
        process.communicate()
        kills, lasts = (kills + 1, lasts) if process.returncode == -9 else (kills, lasts * 0.8)
        check_after_a_kill(table, rows)


@pytest.mark.parametrize("status", [409, 400])
def test_a_commit_that_landed_and_was_called_a_failure_keeps_its_files_if_the_catalog_then_fails(rest, status):
    table, sent = rest.filled(), []
    rows = table.rows()

    def rule(request):
        if rest.is_commit(request):
            sent.append(request.forward())
            return failure(status, "CommitFailedException")
        return failure(403, "Forbidden") if sent else None

    rest.front.rule = rule
    assert "may have happened" in table.run(code=1)["errors"][0]
    assert (table.rows(), len(table.replaces())) == (rows, 1)


def test_a_given_prefix_beats_the_servers_default(rest):
    table = rest.filled()
    config = Answer(200, {}, b'{"defaults": {"prefix": "main"}, "overrides": {}}')
    rest.front.rule = lambda request: config if "/config" in request.path else failure(404, "NoSuchTableException")
    lakepress("compact", *table.arguments, "--catalog-option", "prefix=dev", code=2)
    assert rest.front.requests[-1].path.startswith("/v1/dev/")


def test_a_rival_delete_of_its_own_new_rows_is_no_conflict(rest):
    table = rest.create().append(visits(0), visits(1))

    def upsert():
        files = [data_file(table, visits(number)) for number in (2, 3)]
        commit(table, *files, position_deletes(table, {file["file_path"]: [0] for file in files}, hint="bounds"))

    rest.before_commit(upsert)
    assert (table.run()["totals"]["files_in"], len(read(table))) == (2, 38)


def test_an_update_that_the_database_refuses_leaves_no_file(catalog, tmp_path):
    table = catalog.filled()
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database:
        database.execute("CREATE TRIGGER no BEFORE UPDATE ON iceberg_tables BEGIN SELECT raise(ABORT, 'denied'); END")
    assert "denied" in table.run(code=1)["errors"][0]
    assert not table.strays()


def glue_failure(kind):
    return Answer(400, {}, json.dumps({"__type": kind, "message": "injected"}).encode())


def outage(catalog, answer, seconds):
    """Every request gets the answer for so long, from the first commit on. Returns the times at which they came."""
    times, other = [], catalog.front.rule

    def rule(request):
        if catalog.is_commit(request) or times:
            times.append(time.monotonic())
        return answer if times and times[-1] < times[0] + seconds else other(request)

    catalog.front.rule = rule
    return times


@pytest.mark.parametrize(
    ("each", "answer"),
    [
        ("rest", failure(503, "ServiceUnavailableException")),
        ("rest", RESET),
        ("glue", glue_failure("ThrottlingException")),
        ("glue", Answer(400, {"x-amzn-errortype": "OperationTimeoutException:http://internal/"}, b"{}")),
    ],
    indirect=["each"],
)
def test_a_commit_outlasts_an_outage_of_the_catalog(each, answer):
    table = each.filled()
    source, times = table.head(), outage(each, answer, 4)
    table.check_commit(table.run(), source)
    assert (len(table.rows()), len(table.replaces()), table.strays()) == (40, 1, set())
    assert len(times) < 20


@pytest.mark.parametrize(
    "headers",
    [{"retry-after": "2"}, {"retry-after": formatdate(1002, usegmt=True), "date": formatdate(1000, usegmt=True)}],
)
def test_the_catalog_is_left_alone_for_as_long_as_it_asks(rest, headers):
    table = rest.filled()
    times = outage(rest, Answer(429, headers, b"{}"), 1)
    assert table.run()["totals"]["files_out"] == 2
    assert 2 <= times[1] - times[0] < 10


@on("rest", "glue")
def test_a_catalog_that_throttles_past_the_tables_timeout_is_left_with_no_new_file(each):
    table, other = each.filled(properties=IMPATIENT), each.front.rule
    answer = failure(429, "SlowDown") if isinstance(each, Rest) else glue_failure("aws.glue#ThrottlingException")
    each.front.rule = lambda request: answer if each.is_commit(request) else other(request)
    message = table.run(code=1)["errors"][0]
    assert "injected" in message and "may have happened" not in message
    assert (len(table.rows()), table.replaces(), table.strays()) == (40, [], set())


def test_a_commit_waits_for_postgres_to_take_connections_again(postgres, postgres_uri):
    table, role = postgres.filled(), postgres.namespace
    postgres.uri = as_role(postgres_uri, role, "SELECT, UPDATE")
    reopening = threading.Timer(3, administer, [postgres_uri, f"ALTER ROLE {role} CONNECTION LIMIT -1"])
    postgres.before_commit(
        lambda: (administer(postgres_uri, f"ALTER ROLE {role} CONNECTION LIMIT 0"), reopening.start())
    )
    assert table.run()["totals"]["files_out"] == 2 and reopening.finished.is_set()


def test_glue_gets_back_every_field_that_is_not_its_own(glue):
    table, other = glue.filled(), glue.front.rule
    kept = {"FederatedTable": {"Identifier": "far"}, "Retention": 7, "NotYetInvented": {"on": True}}

    def rule(request):
        if glue.is_update(request):
            return other(request)
        body = json.loads(request.forward().body)
        body["Table"] |= kept | {"IsRegisteredWithLakeFormation": False, "CreatedBy": "ann"}
        return Answer(200, {}, json.dumps(body).encode())

    glue.front.rule = rule
    table.run()
    (sent,) = (json.loads(each.body)["TableInput"] for each in glue.front.requests if glue.is_commit(each))
    assert kept.items() <= sent.items()
    assert set(sent) - set(glue.glue.meta.service_model.shape_for("TableInput").members) == {"NotYetInvented"}


def test_headers_reach_the_catalog_and_no_output(rest, tmp_path):
    table, rest.token, rest.credential = rest.filled(), TOKEN, f"lakepress:{CLIENT_SECRET}"
    rest.flags += ["--catalog-option", "header.X-Api-Key=Key hush-hush", "--catalog-option=header.X-Realm=ours"]
    config = {"defaults": {"header.X-Realm": "theirs", "header.X-Shard": "7"}, "overrides": {}}
    rest.front.rule = lambda request: "/config" in request.path and Answer(200, {}, json.dumps(config).encode())
    env = {"LAKEPRESS_CATALOG_CREDENTIAL": rest.credential}
    planned = lakepress("plan", *table.arguments, "--tasks", 1, "--out", tmp_path / "out.plan", env=env)
    text = planned.stdout + planned.stderr + lakepress("init", *table.arguments, env=env).stdout
    assert "hush" not in text + outputs(table, tmp_path, env=env)
    assert not any(b"hush" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    sent = {(request.headers["x-api-key"], request.headers["x-realm"]) for request in rest.front.requests}
    assert sent == {("Key hush-hush", "ours")} and len(table.replaces()) == 1
    assert [request.headers["x-shard"] for request in rest.front.requests if rest.is_commit(request)] == ["7"]


def test_a_header_reaches_no_message_and_no_other_server(rest):
    table, rest.token, rest.credential = rest.filled(), TOKEN, f"lakepress:{CLIENT_SECRET}"
    arguments = ["compact", *table.arguments, "--catalog-option"]
    for option in ("header.a b=hush-hush", "header.=hush-hush", "header.a=hush\nhush", "header.a:hush-hush"):
        assert "hush" not in lakepress(*arguments, option, code=2).stderr
    rest.front.rule = lambda _: failure(403, "Forbidden", "." * 295 + "hush-hush is wrong")
    with closing(Proxy(f"http://127.0.0.1:{rest.server.server_port}")) as issuer:
        login = f"--catalog-option=oauth2-server-uri=http://127.0.0.1:{issuer.server_port}/oauth/tokens"
        env = {"LAKEPRESS_CATALOG_CREDENTIAL": rest.credential}
        message = lakepress(*arguments, "header.X-Key=Key hush-hush", login, env=env, code=2).stderr
    assert "403" in message and "hush" not in message
    assert ["x-key" in request.headers for request in issuer.requests] == [False]


def administer(uri, statement):
    with closing(psycopg2.connect(uri)) as connection, connection, connection.cursor() as cursor:
        cursor.execute(statement)


def as_role(uri, role, rights):
    administer(uri, f"CREATE ROLE {role} LOGIN PASSWORD 'its-own'; GRANT {rights} ON iceberg_tables TO {role}")
    return f"postgresql://{role}:its-own@{uri.rpartition('@')[2]}"


@on("rest", "glue", "postgres")
def test_a_catalog_that_forbids_commits_stops_the_run_before_it_writes(each, request):
    table = each.filled()
    if isinstance(each, Postgres):
        each.uri = as_role(request.getfixturevalue("postgres_uri"), each.namespace, "SELECT")
    else:
        answer = failure(403, "Forbidden") if isinstance(each, Rest) else glue_failure("AccessDeniedException")
        each.front.rule = lambda request: each.is_update(request) and answer
    stored = each.stored()
    assert table.run("--dry-run")["totals"]["files_in"] == 4
    assert "update" in lakepress("compact", *table.arguments, code=2).stderr
    assert each.stored() == stored


@pytest.mark.parametrize("folder", ["data", "metadata"])
def test_a_store_that_forbids_new_files_stops_the_run_before_it_rewrites(sqlite, proxy, folder):
    table = sqlite.filled()
    stored = sqlite.stored()
    proxy.rule = lambda request: request.method == "PUT" and f"/{folder}/" in request.key and error(403, "AccessDenied")
    refused = lakepress("compact", *table.arguments, code=None)
    assert refused.returncode and f"needs new {folder} files" in refused.stderr
    assert (sqlite.stored(), proxy.count("begin")) == (stored, 0)


@on(*KINDS)
def test_the_preflight_changes_nothing(each, tmp_path):
    table = each.filled()
    location, stored = table.load().metadata_location, each.stored()
    lakepress("plan", *table.arguments, "--tasks", 1, "--state", tmp_path / "state", "--out", tmp_path / "plan.json")
    assert (table.load().metadata_location, each.stored()) == (location, stored)
