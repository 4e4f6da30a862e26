import json
import threading
from contextlib import ExitStack, closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from avro_resolution import can_read
from intake_rig import BLOCKS, Rig
from live import Live

from modewatch.connectors.kafka.codec import Codec
from modewatch.schemas.settings.kafka import KafkaSettings


class MockRegistry(BaseHTTPRequestHandler):
    """A schema's id is its place in `schemas`, from 1. `subjects` has each one's versions.

    As by Confluent's default, BACKWARD, a new version must be able to read the one before it.
    `refusals` has the answer for an id, and nothing is answered while `awake` is clear.
    """

    def answer(self):
        server, parts = self.server, self.path.split("/")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.requests.append(self.path)
        server.awake.wait()
        if server.outage:
            return server.outage, "<html>"
        if self.headers.get("Authorization") != server.login:
            return 401, {"error_code": 401, "message": "Unauthorized"}
        if self.path == "/schemas/types":
            return 200, ["AVRO"]
        if self.command == "GET":
            if int(parts[3]) in server.refusals:
                return server.refusals[int(parts[3])]
            if 0 < int(parts[3]) <= len(server.schemas):
                return 200, {"schema": server.schemas[int(parts[3]) - 1]}
        elif parts[-1] == "versions":
            return self.register(parts[2], json.loads(body)["schema"])
        elif parts[2] not in server.subjects:
            return 404, {"error_code": 40401, "message": "Subject not found"}
        elif (schema := json.loads(body)["schema"]) in server.subjects[parts[2]]:
            return 200, {"id": server.schemas.index(schema) + 1}
        return 404, {"error_code": 40403, "message": "Schema not found"}

    def register(self, subject, schema):
        server = self.server
        versions = server.subjects.setdefault(subject, [])
        if server.compatibility == "BACKWARD" and versions and not can_read(schema, versions[-1]):
            return 409, {"error_code": 409, "message": "Schema is incompatible with an earlier one"}
        versions.append(schema)
        if schema not in server.schemas:
            server.schemas.append(schema)
        return 200, {"id": server.schemas.index(schema) + 1}

    def do_GET(self):
        status, answer = self.answer()
        self.send_response_only(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_POST = do_GET


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), MockRegistry) as server:
        vars(server).update(schemas=[], subjects={}, requests=[], outage=None, login=None)
        vars(server).update(compatibility="BACKWARD", refusals={}, awake=threading.Event())
        server.awake.set()
        url = f"http://127.0.0.1:{server.server_port}/"
        server.url = url
        server.codec = lambda **more: Codec(KafkaSettings(registry_url=url, **more))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.awake.set()
        server.shutdown()


@pytest.fixture
def rig_on(tmp_path):
    with ExitStack() as stack:

        def build(broker, silence_s=600, partition_wait_s=60, **kafka):
            timing = {"silence_s": silence_s, "partition_wait_s": partition_wait_s}
            sections = {"live": timing, "kafka": kafka}
            live = stack.enter_context(Live(broker.bootstrap, tmp_path, BLOCKS, **sections))
            return stack.enter_context(closing(Rig(live)))

        yield build
