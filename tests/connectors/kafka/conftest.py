import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from modewatch.connectors.kafka.codec import Codec
from modewatch.schemas.settings.kafka import KafkaSettings


class MockRegistry(BaseHTTPRequestHandler):
    """A schema's id is its place in `schemas`, from 1."""

    def answer(self):
        server, parts = self.server, self.path.split("/")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.requests.append(self.path)
        if server.outage:
            return server.outage, "<html>"
        if self.headers.get("Authorization") != server.login:
            return 401, {"error_code": 401, "message": "Unauthorized"}
        if self.command == "GET" and 0 < int(parts[3]) <= len(server.schemas):
            return 200, {"schema": server.schemas[int(parts[3]) - 1]}
        if self.command == "POST":
            schema = json.loads(body)["schema"]
            if parts[-1] == "versions":
                server.subjects[parts[2]] = schema
                server.schemas.append(schema)
            if server.subjects.get(parts[2]) == schema:
                return 200, {"id": server.schemas.index(schema) + 1}
        return 404, {"error_code": 40403, "message": "Schema not found"}

    def do_GET(self):
        status, answer = self.answer()
        self.send_response_only(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_POST = do_GET


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), MockRegistry) as server:
        vars(server).update(schemas=[], subjects={}, requests=[], outage=None, login=None)
        url = f"http://127.0.0.1:{server.server_port}/"
        server.url = url
        server.codec = lambda **more: Codec(KafkaSettings(registry_url=url, **more))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()
