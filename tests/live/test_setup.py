"""`serve --config`, `serve --check`, and the description of the routes."""

import asyncio
import json
import socket
from datetime import UTC

import jsonschema
import pytest
from openapi_spec_validator import validate

from streamdido.live.access import Access, Address
from streamdido.live.feeds.payloads import Payloads
from streamdido.live.server import Listeners
from streamdido.live.service.service import Policy, Service
from streamdido.live.store.folder import ModelChoice, open_folder
from streamdido.stays.events import Timing
from tests.live.running import lines
from tests.support import ROOT

TOKEN = "a-long-enough-secret"


def test_options_come_from_a_file_and_the_command_line_wins(serve, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    config = """
        state = "overruled"
        token-file = "token"
        pipeline = "paper"
        max_beds = 1
        allow = ["127.0.0.1"]
        [map]
        hr = "pulse"
    """
    (tmp_path / "ward.toml").write_text(config, "utf-16")
    service = serve("--config", tmp_path / "ward.toml")
    assert service.get("/v1/predictions").status_code == 401
    service.http.headers["Authorization"] = f"Bearer {TOKEN}"
    assert service.get("/healthz").json()["pipeline"] == "paper"
    assert service.post([{"bed": "a", "time": 1, "pulse": 70}]).json()["unused"] == []
    assert service.post([{"bed": "b", "time": 1, "pulse": 70}]).status_code == 503
    assert not (tmp_path / "overruled").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('timezon = "UTC"', "did you mean timezone?"),
        ("mllp-tls = 'yes'", "true or false"),
        ("keep = 90", "with its unit"),
        ("max-beds = 'many'", "whole number"),
        ("http = ['a', 'b']", "must be one HOST:PORT"),
        ("http = ", "not valid TOML"),
        ("pipeline = 'none.toml'", "none.toml"),
        ("model = 'ward.toml'", "not a model file"),
        ("map = {nothing = 'x'}", "nothing"),
        ("tls-cert = 'ward.toml'", "unencrypted PEM"),
        ("read-token-file = 'token'", "a different token for writing"),
        ("http = '127.0.0.1:9300'\nmllp = 9300", "a port of its own"),
    ],
)
def test_check_refuses_what_a_start_would(cli, tmp_path, text, cause):
    (tmp_path / "token").write_text(TOKEN)
    (tmp_path / "ward.toml").write_text(f'state = "state"\n{text}')
    outcome = cli("serve", "--config", tmp_path / "ward.toml", "--check")
    assert outcome.status == 1
    assert cause in outcome.err
    assert len(outcome.err.splitlines()) == 1


def test_check_changes_nothing_and_works_beside_a_running_service(cli, tmp_path):
    state = tmp_path / "state"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        check = ["serve", "--check", "--state", state, "--http", taken.getsockname()[1]]
        assert cli(*check).status == 0
        assert not state.exists()
        with open_folder(state, ModelChoice("paper")):
            outcome = cli(*check)
            assert outcome.status == 0
            assert "pipeline paper" in outcome.out
            assert "in use at the moment" in outcome.out
            assert "leave out --pipeline" in cli(*check, "--pipeline", "bedside").err


def test_the_description_has_every_route_and_no_other(tmp_path):
    async def routes(opened):
        payloads = Payloads(opened.contents.pipeline, {}, UTC)
        access = Access(Address("127.0.0.1", 0))
        return Listeners(Service(opened, Policy(Timing())), payloads, access).routes()

    with open_folder(tmp_path, ModelChoice()) as opened:
        routed = {
            (
                route.method.lower(),
                "/page/{file}" if route.path.startswith("/page/") else route.path,
            )
            for route in asyncio.run(routes(opened))
        }
    paths = json.loads((ROOT / "streamdido/live/web/openapi.json").read_text())["paths"]
    assert {(method, path) for path in paths for method in paths[path]} == routed


def test_the_description_is_valid_and_replies_keep_to_it(serve):
    service = serve()
    description = service.get("/v1/openapi.json").json()
    validate(description)
    replies = [
        service.post(lines(patient="4711")),
        service.post("{"),
        service.post([{"bed": "none", "co": 5}], "/v1/bolus"),
        service.post([{"patient": "4711"}], "/v1/patients/search"),
        service.get("/v1/predictions"),
        service.get("/healthz"),
    ]
    for reply in replies:
        operation = description["paths"][reply.request.path_url][reply.request.method.lower()]
        content = operation["responses"][str(reply.status_code)]["content"]["application/json"]
        jsonschema.validate(
            reply.json(), content["schema"] | {"components": description["components"]}
        )
    described = description["components"]["schemas"]["Prediction"]["properties"]
    assert {*service.predictions()[0], "quantiles"} == set(described)
