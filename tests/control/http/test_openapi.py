"""The OpenAPI document describes the daemon that serves it."""

import sys

import pytest
import schemathesis

from tests.control.http.web import ask, served
from tests.control.server import TOKEN, Server
from tests.docs.pages import ROOT
from tests.support import Daemon, Process

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance,unsupported_method,negative_data_rejection,ignored_auth"
)


def test_every_method_of_the_table_is_described_from_its_signature():
    with served() as server:
        document = ask(server.address, "GET", "/v1/openapi.json").json
    schemathesis.openapi.from_dict(document).validate()
    names = {name for name in vars(Server) if name[0] != "_"} | {"events", "messages"}
    assert {p for p in document["paths"] if "methods" in p} == {f"/v1/methods/{n}" for n in names}
    body = document["paths"]["/v1/methods/zeros"]["post"]["requestBody"]
    by_name, in_order = body["content"]["application/json"]["schema"]["oneOf"]
    assert in_order["prefixItems"] == [{"type": "integer"}]
    assert by_name == {
        "type": "object",
        "properties": {"size": {"type": "integer"}},
        "required": ["size"],
        "additionalProperties": False,
    }


def test_schemathesis_finds_no_fault(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # It keeps caches where it runs.
    (tmp_path / "token").write_text(TOKEN)
    apps = ("--app", "pubsub", "--app", "external", "--app", "share", "--share-folder", "files")
    with Daemon(*apps, "--peers", 2, "--http", ":0", "--control-token-file", "token") as daemon:
        arguments = (
            *("run", f"http://{daemon.started['http']}/v1/openapi.json", "--checks", CHECKS),
            *("--header", f"Authorization: Bearer {TOKEN}", "--exclude-operation-id", "leave"),
            *("--phases", "fuzzing", "--max-examples", 6, "--seed", 1),
        )
        env = {
            "SCHEMATHESIS_HOOKS": "tests.control.http.fuzz_hooks",
            "PYTHONPATH": ROOT,
            "PYTHONIOENCODING": "utf-8",  # Its output does not fit Windows's code page.
            "no_proxy": "*",
        }
        command = (sys.executable, "-c", "from schemathesis.cli import schemathesis as run; run()")
        with Process(*arguments, command=command, env=env) as fuzzer:
            assert fuzzer.wait() == 0, fuzzer.stdout[-6000:]
            assert " passed" in fuzzer.stdout
        assert [line for line in daemon.logs() if line["level"] == "error"] == []


@pytest.mark.parametrize("flags", [(), ("--http", ":0")], ids=["without", "with"])
def test_h11_is_imported_only_for_http(flags):
    with Daemon(*flags, env={"PYTHONPROFILEIMPORTTIME": 1}) as daemon:
        assert ("h11" in daemon.stderr) == bool(flags)
        assert "prometheus_client" not in daemon.stderr
