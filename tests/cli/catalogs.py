"""Iceberg catalogs of each kind behind one face, with ways to come between a run and its commit."""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

import boto3
import pyarrow as pa
from icebergs import SCHEMA, Iceberg, visits
from proxy import Answer, Proxy
from pyiceberg.catalog.glue import GlueCatalog
from pyiceberg.catalog.rest import RestCatalog
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.exceptions import CommitFailedException, NoSuchNamespaceError, NoSuchTableError
from pyiceberg.table import CommitTableRequest
from servers import ACCESS_KEY, SECRET_KEY


def store_properties(endpoint):
    """Without a region, pyiceberg would ask AWS for the bucket's."""
    keys = {"s3.access-key-id": ACCESS_KEY, "s3.secret-access-key": SECRET_KEY}
    return keys | {
        "s3.endpoint": endpoint,
        "s3.region": "us-east-1",
        "py-io-impl": "pyiceberg.io.pyarrow.PyArrowFileIO",
    }


def failure(status, kind, message="injected"):
    body = {"error": {"message": message, "type": kind, "code": status}}
    return Answer(status, {"content-type": "application/json"}, json.dumps(body).encode())


def once(proxy, is_due, act):
    """`act` is the rule for the first request that is due. Returns a lock, which is held from then on."""
    first, other = threading.Lock(), proxy.rule
    proxy.rule = lambda request: (is_due(request) and first.acquire(blocking=False) and act(request)) or other(request)
    return first


def writes(suffix):
    """The preflight's empty files do not count."""
    return lambda request: request.action in ("put", "publish") and request.key.endswith(suffix) and request.body


class Catalog:
    """`client` is pyiceberg's. Its tables lie in a folder, or in a bucket, which runs may reach through a proxy."""

    def __init__(self, home, proxy=None):
        self.home, self.proxy, self.flags = home, proxy, list(proxy.flags) if proxy else []
        self.namespace = "lake"
        if isinstance(home, Path):
            self.properties = {"warehouse": f"file://{home}"}
        else:
            self.properties = {"warehouse": home.url("warehouse")} | store_properties(home.endpoint)

    def create(self, schema=SCHEMA, by=(), name=None, properties=None, **options):
        """`by` holds columns, or pairs of a column and a transform."""
        name = name or f"{self.namespace}.events"
        self.client.create_namespace_if_not_exists(name.rpartition(".")[0])
        table = self.client.create_table(name, schema, properties=properties or {}, **options)
        if by:
            with table.update_spec() as spec:
                for field in by:
                    spec.add_field(*((field, "identity") if isinstance(field, str) else field))
        return Iceberg(self, name)

    def filled(self, **options):
        """Regions a and b have two files each, of 10 rows. The last commit added ids from 300 to a."""
        first = pa.concat_tables([visits(0, "a"), visits(1, "b")])
        return self.create(by=["region"], **options).append(first, visits(2, "b"), visits(3, "a"))

    def stored(self):
        """Every file, with what would show that it was touched."""
        if isinstance(self.home, Path):
            return {str(path): path.stat().st_mtime_ns for path in self.home.rglob("*") if path.is_file()}
        return {self.home.url(key): item["ETag"] for key, item in self.home.objects().items()}

    def before_commit(self, act):
        return once(self.proxy, writes(".metadata.json"), lambda _: act() and None)


class Sqlite(Catalog):
    def __init__(self, folder, bucket=None, proxy=None, name="default"):
        super().__init__(bucket or folder / "warehouse", proxy)
        self.uri = f"sqlite:///{folder}/catalog.db"
        self.client = SqlCatalog(name, uri=self.uri, **self.properties)


class Postgres(Catalog):
    def __init__(self, uri, home, proxy=None):
        super().__init__(home, proxy)
        self.uri, self.namespace = uri, f"lake_{uuid.uuid4().hex}"
        self.client = SqlCatalog("default", uri=uri.replace("://", "+psycopg2://"), **self.properties)


class Glue(Catalog):
    """Runs reach moto through `front`, which checks the VersionId of an update as Glue does and moto does not."""

    def __init__(self, endpoint, home, proxy=None):
        super().__init__(home, proxy)
        self.uri, self.namespace = "glue://", f"lake_{uuid.uuid4().hex}"
        keys = {"aws_access_key_id": ACCESS_KEY, "aws_secret_access_key": SECRET_KEY}
        self.glue = boto3.client("glue", "us-east-1", endpoint_url=endpoint, **keys)
        self.client = GlueCatalog("default", self.glue, **self.properties)
        self.front = Proxy(endpoint)
        self.front.rule = self.check_version
        self.endpoint = f"http://127.0.0.1:{self.front.server_port}"

    @staticmethod
    def is_update(request):
        return request.headers["x-amz-target"].endswith(".UpdateTable")

    def is_commit(self, request):
        """The preflight's update leaves the metadata as it is. That is judged when the request is first seen."""
        if not hasattr(request, "is_commit"):
            request.is_commit = self.is_update(request) and self.moves_table(json.loads(request.body))
        return request.is_commit

    def moves_table(self, body):
        new, old = (table["Parameters"]["metadata_location"] for table in (body["TableInput"], self.current(body)))
        return new != old

    def current(self, body):
        return self.glue.get_table(DatabaseName=body["DatabaseName"], Name=body["TableInput"]["Name"])["Table"]

    def check_version(self, request):
        if not self.is_update(request):
            return None
        self.is_commit(request)
        body = json.loads(request.body)
        current = self.current(body)
        if body.get("VersionId", current["VersionId"]) == current["VersionId"]:
            return None
        refusal = {"__type": "ConcurrentModificationException", "Message": "Update table failed"}
        return Answer(400, {"content-type": "application/x-amz-json-1.1"}, json.dumps(refusal).encode())


class Seaweed(Catalog):
    """SeaweedFS's own REST catalog. With no prefix, it serves the table bucket that is called "warehouse"."""

    def __init__(self, bucket, port):
        super().__init__(bucket)
        bucket.name = "warehouse"
        boto3.client("s3tables", "us-east-1", endpoint_url=bucket.endpoint).create_table_bucket(name=bucket.name)
        self.uri, self.flags = f"http://127.0.0.1:{port}", ["--endpoint", bucket.endpoint]
        self.client = RestCatalog("default", uri=self.uri, **store_properties(bucket.endpoint))


class Rest(Sqlite):
    """A REST server over pyiceberg's SQL catalog. Runs reach it through `front`, and `client` goes round it."""

    def __init__(self, folder):
        super().__init__(folder)
        self.base, self.prefix, self.warehouse, self.token, self.credential = "", None, None, None, None
        self.page_size, self.ignores_parent = 2, False
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), RestHandler)
        self.server.catalog, self.committing = self, threading.Lock()
        threading.Thread(target=self.server.serve_forever, args=[0.05], daemon=True).start()
        self.front = Proxy(f"http://127.0.0.1:{self.server.server_port}")
        self.uri = f"http://127.0.0.1:{self.front.server_port}"

    def close(self):
        self.front.close()
        self.server.shutdown()
        self.server.server_close()

    @staticmethod
    def is_update(request):
        return request.method == "POST" and "/tables/" in request.path

    def is_commit(self, request):
        """The preflight's update is empty."""
        return self.is_update(request) and bool(json.loads(request.body)["updates"])

    def before_commit(self, act):
        return once(self.front, self.is_commit, lambda _: act() and None)

    def answer(self, method, target, headers, body):
        """Gives a JSON document, or a failure."""
        path, query = urlsplit(target).path, parse_qs(urlsplit(target).query, keep_blank_values=True)
        if method == "POST" and path.endswith("/oauth/tokens"):
            return self.grant({key: value for key, (value,) in parse_qs(body.decode()).items()})
        if self.token and headers["authorization"] != f"Bearer {self.token}":
            return failure(401, "NotAuthorizedException", "not authorized")
        if path == f"{self.base}/v1/config":
            if self.warehouse and query.get("warehouse") != [self.warehouse]:
                return failure(404, "NoSuchWarehouseException", "no such warehouse")
            return json.dumps({"defaults": {}, "overrides": {"prefix": self.prefix} if self.prefix else {}})
        start = "/".join(filter(None, [f"{self.base}/v1", self.prefix, "namespaces/"]))
        if f"{path}/" == start:
            parent = () if self.ignores_parent or "parent" not in query else tuple(query["parent"][0].split("\x1f"))
            return self.page("namespaces", lambda: self.client.list_namespaces(parent), query)
        if path.startswith(start) and path.endswith("/tables"):
            return self.page("identifiers", lambda: self.identifiers(path[len(start) : -len("/tables")]), query)
        namespace, _, table = path.removeprefix(start).partition("/tables/")
        if not path.startswith(start) or not table or "." in namespace:
            return failure(400, "BadRequestException", f"no route to {path}")
        name = (*unquote(namespace).split("\x1f"), unquote(table))
        try:
            return self.commit(name, json.loads(body)) if method == "POST" else self.describe(name)
        except NoSuchTableError as error:
            return failure(404, "NoSuchTableException", str(error))
        except CommitFailedException as error:
            return failure(409, "CommitFailedException", str(error))
        except ValueError as error:
            if "older than last sequence number" in str(error):
                return failure(409, "CommitFailedException", str(error))
            return failure(400, "BadRequestException", str(error))

    def identifiers(self, namespace):
        levels = unquote(namespace).split("\x1f")
        # pyiceberg splits a table's own name at its dots too.
        names = [".".join(name[len(levels) :]) for name in self.client.list_tables(tuple(levels))]
        return [{"namespace": levels, "name": name} for name in sorted(names)]

    def page(self, key, listed, query):
        """Only a request with a token is paged, as the spec says. A token has characters that a query must escape."""
        try:
            items = sorted(listed(), key=str)
        except NoSuchNamespaceError as error:
            return failure(404, "NoSuchNamespaceException", str(error))
        if "pageToken" not in query:
            return json.dumps({key: items})
        start = int(query["pageToken"][0].removeprefix("a+b&c=") or 0)
        end = start + self.page_size
        return json.dumps({key: items[start:end], "next-page-token": f"a+b&c={end}" if end < len(items) else None})

    def grant(self, form):
        given = f"{form.get('client_id')}:{form.get('client_secret')}"
        if (form.get("grant_type"), given) != ("client_credentials", self.credential):
            return Answer(401, {}, b'{"error": "invalid_client"}')
        return json.dumps({"access_token": self.token, "token_type": "bearer", "expires_in": 3600})

    def describe(self, name):
        table = self.client.load_table(name)
        metadata = json.loads(table.metadata.model_dump_json())
        return json.dumps({"metadata-location": table.metadata_location, "metadata": metadata, "config": {}})

    def commit(self, name, body):
        request = CommitTableRequest.model_validate({"identifier": {"namespace": name[:-1], "name": name[-1]}} | body)
        with self.committing:
            table = self.client.load_table(name)
            return self.client.commit_table(table, request.requirements, request.updates).model_dump_json()


class RestHandler(BaseHTTPRequestHandler):
    def serve(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        answer = self.server.catalog.answer(self.command, self.path, self.headers, body)
        status, body = (answer.status, answer.body) if isinstance(answer, Answer) else (200, answer.encode())
        self.send_response_only(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", len(body))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = serve
