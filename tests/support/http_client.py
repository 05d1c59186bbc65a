"""The public interface over HTTP, thinly, so that the shared API tests cover it.

Every reply is validated against the description that the server gives, which here may leave out no field.
"""

import dataclasses
import http.client
import json
import re
import time
import typing
from contextlib import closing, contextmanager
from functools import cache, partial
from urllib.parse import urlencode, urlsplit

import jsonschema
import numpy as np

from annsvc import errors, reduce, types
from annsvc.api import Collection, Database, Job
from annsvc.inputs.queries import OPTIONS
from annsvc.inputs.rows import to_json
from tests.support.server import running_server

_OUTCOMES = {
    "index": types.IndexInfo,
    "audit": types.AuditReport,
    "sweep": types.SweepTable,
    "info": types.CollectionInfo,
    "check": types.CheckReport,
}
_VALIDATED_ITEMS = 2  # From each end of a list. jsonschema takes minutes over a million numbers.


@contextmanager
def with_http(start, *args, env=None):
    """The server that `start(*args, env=env)` runs, with the `url` of its HTTP side."""
    with start("--http-listen", "127.0.0.1:0", *args, env=env) as server:
        server.url = server.wait_for("serving")["http"]
        yield server


def http_server(data, *args, env=None):
    return with_http(partial(running_server, data), *args, env=env)


def connection_to(url, context=None):
    address = urlsplit(url).netloc
    if url.startswith("https"):
        return http.client.HTTPSConnection(address, timeout=240, context=context)
    return http.client.HTTPConnection(address, timeout=240)


def _plain(value):
    return vars(value) if dataclasses.is_dataclass(value) else json.loads(to_json(value))


def _ends(value):
    if isinstance(value, dict):
        return {name: _ends(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_ends(item) for item in value[:_VALIDATED_ITEMS] + value[_VALIDATED_ITEMS:][-_VALIDATED_ITEMS:]]
    return value


class Described:
    """A server's operations by name, found and checked through its OpenAPI description alone."""

    def __init__(self, url):
        self.url = url
        with closing(connection_to(url)) as connection:
            connection.request("GET", "/openapi.json")
            self.description = json.load(connection.getresponse())
        for schema in self.description["components"]["schemas"].values():
            schema["additionalProperties"] = False
        self.operations = {
            operation["operationId"]: (verb.upper(), path, operation)
            for path, verbs in self.description["paths"].items()
            for verb, operation in verbs.items()
        }
        self._validator = cache(self._make_validator)

    def _make_validator(self, name, outcome):
        [(media_type, content)] = self.operations[name][2]["responses"][outcome]["content"].items()
        schema = {**content["schema"], "components": self.description["components"]}
        return media_type, jsonschema.Draft202012Validator(schema)

    def check(self, verb, path, status, reply):
        """Validate the reply to a request that was made by hand."""
        for name, (own_verb, template, _) in self.operations.items():
            if verb == own_verb and re.fullmatch(re.sub(r"{\w+}", "[^/]+", template), path.partition("?")[0]):
                self._validator(name, "200" if status == 200 else "default")[1].validate(_ends(reply))

    def stream(self, name, /, lines=None, **fields):
        """Each line of the reply."""
        verb, template, operation = self.operations[name]
        fields = {field: value for field, value in fields.items() if value is not None}
        path, body, headers = re.sub(r"{(\w+)}", lambda found: fields.pop(found[1]), template), None, {}
        if "requestBody" in operation:
            [headers["Content-Type"]] = operation["requestBody"]["content"]
            body = json.dumps(fields, default=_plain) if lines is None else lines
        elif fields:
            path += "?" + urlencode(fields)
        with closing(connection_to(self.url)) as connection:
            connection.request(verb, path, body, headers)
            response = connection.getresponse()
            media_type, validator = self._validator(name, "200" if response.status == 200 else "default")
            assert response.headers["Content-Type"] == media_type
            for number, line in enumerate(response):
                reply = json.loads(line)
                if number and "error" in reply:
                    raise _error(reply)
                if number < _VALIDATED_ITEMS:
                    validator.validate(_ends(reply))
                if response.status != 200:
                    raise _error(reply)
                yield reply

    def __call__(self, name, /, **fields):
        [reply] = self.stream(name, **fields)
        return reply


def _error(refusal):
    return getattr(errors, refusal["error"])(refusal["message"])


def _value(kind, reply):
    """The dataclass, tuple or plain value of this type that `reply` stands for."""
    if isinstance(reply, list):
        return tuple(_value(typing.get_args(kind)[0], item) for item in reply)
    if not isinstance(reply, dict):
        return reply
    kind = next(iter(typing.get_args(kind)), kind)
    return kind(**{name: _value(kind.__annotations__[name], part) for name, part in reply.items()})


class HttpDatabase(Database):
    def __init__(self, url):
        self._call = Described(url)

    def list_collections(self):
        return self._call("ListCollections")["names"]

    def list_aliases(self):
        return self._call("ListAliases")["aliases"]

    def close(self):
        pass

    def _create_collection(self, schema, shards):
        return _HttpCollection(self._call, self._call("CreateCollection", **vars(schema), shards=shards))

    def _collection(self, name):
        return _HttpCollection(self._call, self._call("GetCollection", name=name))

    def _drop_collection(self, name):
        self._call("DropCollection", name=name)

    def _set_alias(self, alias, name):
        self._call("SetAlias", alias=alias, name=name)

    def _delete_alias(self, alias):
        self._call("DeleteAlias", alias=alias)


class _HttpCollection(Collection):
    def __init__(self, server, described):
        super().__init__(types.Schema(**described["schema"]))
        self._server, self._is_alias = server, described.get("is_alias")

    def _call(self, name, /, **fields):
        return self._server(name, collection=self.name, **fields)

    def _checked(self, check, *arguments):
        if self._is_alias:
            self._schema = types.Schema(**self._server("GetCollection", name=self.name)["schema"])
        return check(self._schema, *arguments)

    def _ids(self, ids):
        return np.array(list(map(int, ids)), np.int64) if self.id_type == "int" else np.array(ids, object)

    def _rows(self, ids, vectors, metadata, include_vectors=True):
        shape = len(ids), self.dim * include_vectors
        return types.Rows(self._ids(ids), np.array(vectors, np.float32).reshape(shape), metadata)

    def info(self):
        return _value(types.CollectionInfo, self._call("Info")["info"])

    def job(self, job_id):
        job = _HttpJob(job_id, self)
        job.status()
        return job

    def _model(self, **cell):
        model = self._call("Model", **cell)["model"]
        while len(model["matrix"]) < len(model["mean"]):
            model["matrix"] += self._call("Model", **cell, first_row=len(model["matrix"]))["model"]["matrix"]
        return types.FittedModel(**model | {name: np.array(model[name], np.float32) for name in ("mean", "matrix")})

    def _configure(self, settings):
        self._call("Configure", **vars(settings))

    def _upsert(self, batch):
        self._call("Upsert", ids=batch.ids, vectors=batch.vectors, metadata=_objects(batch))

    def _bulk_upsert(self, batches, on_stored):
        failures = []

        def lines():
            try:
                for batch in batches:
                    rows = zip(batch.ids.tolist(), batch.vectors.tolist(), _objects(batch), strict=True)
                    yield "".join(json.dumps({"id": i, "vector": v, "metadata": m}) + "\n" for i, v, m in rows).encode()
            except Exception as error:  # End the body in good order, so that the earlier batches stay.
                failures.append(error)

        on_stored(stored := self._call("BulkIndex", lines=lines())["stored"])
        if failures:
            raise failures[0]
        return stored

    def _update(self, request):
        patches = list(map(json.loads, request.patches))
        metadata = patches[0] if len(patches) == 1 else patches
        return self._call("Update", ids=request.ids, where=request.where, metadata=metadata)["updated"]

    def _delete(self, ids, where):
        return self._call("Delete", ids=ids, where=where)["deleted"]

    def _replace(self, request):
        batch = request.batch
        rows = {"ids": batch.ids, "vectors": batch.vectors, "metadata": _objects(batch)}
        return self._call("Replace", where=request.where, **rows)["replaced"]

    def _get(self, ids, parts):
        return self._rows(**self._call("Get", ids=ids, **vars(parts))["rows"], include_vectors=parts.include_vectors)

    def _count(self, where, text):
        return self._call("Count", where=where, text=text)["count"]

    def _facets(self, request):
        return [(facet["value"], facet["count"]) for facet in self._call("Facets", **vars(request))["facets"]]

    def _page(self, request):
        after = str(request.after) if request.order_by and request.after else request.after
        reply = self._call("Page", **vars(request) | vars(request.parts) | {"after": after, "parts": None})
        rows = self._rows(**reply["rows"], include_vectors=request.parts.include_vectors)
        return dataclasses.replace(rows, cursor=reply["cursor"] or next(iter(rows.ids[-1:].tolist()), None))

    def _sample(self, where, count, seed):
        return self._rows(**self._call("Sample", where=where, count=count, seed=seed)["rows"])

    def _scan(self, where, parts):
        for row in self._server.stream("Scan", collection=self.name, where=where, **vars(parts)):
            yield self._rows([row["id"]], [row.get("vector", [])], [row["metadata"]], parts.include_vectors)

    def _query(self, request):
        fields = {name: getattr(request, name) for name in ("vectors", "ids", "k", *OPTIONS)}
        reply = self._call("Query", **fields)
        places = max(map(len, reply["ids"]), default=0) if reply["ids"] else min(request.k, self.count(request.where))

        def padded(name, filler, dtype, *shape):
            if name not in reply:
                return None
            rows = [hits + [filler] * (places - len(hits)) for hits in reply[name]]
            return np.array(rows, dtype).reshape(len(rows), places, *shape)

        return types.Neighbors(
            padded("ids", -1, np.int64) if self.id_type == "int" else padded("ids", "", object),
            padded("distances", np.inf, np.float32),
            reply.get("metadata"),
            reply["partial"],
            padded("vectors", [0] * self.dim, np.float32, self.dim),
            padded("scores", 0, np.float32),
        )

    def _start(self, request):
        name = type(request).__name__.removesuffix("Request")
        return _HttpJob(self._call(name, **vars(request))["job"]["id"], self)


def _objects(batch):
    return [json.loads(text) if text else None for text in batch.metadata or [""] * len(batch)]


class _HttpJob(Job):
    def __init__(self, job_id, collection):
        self.id, self._call, self._model = job_id, collection._call, collection._model

    def status(self):
        return types.JobStatus(**self._call("GetJob", job_id=self.id)["job"])

    def cancel(self):
        self._call("CancelJob", job_id=self.id)

    def _swept_model(self, method, dim):
        model = self._model(job_id=self.id, method=method, dim=dim)
        return reduce.for_metric(model, model.input_metric)

    def wait(self, timeout=None):
        deadline = time.monotonic() + (240 if timeout is None else timeout)
        while True:
            reply = self._call("GetJob", job_id=self.id, wait_seconds=f"{max(0, deadline - time.monotonic()):.3f}")
            if "failure" in reply:
                raise _error(reply["failure"])
            for name in reply.keys() & _OUTCOMES.keys():
                result = _value(_OUTCOMES[name], reply[name])
                if name == "sweep":
                    result._attach(self._swept_model)
                return result
            if time.monotonic() >= deadline:
                raise errors.DeadlineExceeded(f"job {self.id} is still {reply['job']['state']}")
