"""The USS endpoints' tokens and answers, and the settings."""

import ssl
import subprocess
import sys
import uuid
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection, HTTPSConnection

import pytest

from airlane.cli.main import app
from core.errors import InvalidInput
from tests.support.dss_geometry import time_json
from tests.support.dss_records import (
    ARBITRATION,
    CONSTRAINT_MANAGEMENT,
    CONSTRAINT_PROCESSING,
    COORDINATION,
    MONITORING,
)
from tests.support.f3548 import SharingUss, call
from tests.support.uss import START_S
from tests.support.uss_calls import booking, city
from tests.support.uss_process import wait_for
from tests.uss_server.test_tls import self_signed
from uss_server.f3548 import endpoints
from uss_server.f3548.allowlist import PeerAllowlist
from uss_server.f3548.settings import DssSettings
from uss_server.settings import Address, ServerSettings, ServerTls

ID = str(uuid.uuid4())
ENDPOINTS = (
    ("GET", f"operational_intents/{ID}", COORDINATION, 404),
    ("GET", f"operational_intents/{ID}/telemetry", MONITORING, 404),
    ("POST", "operational_intents", COORDINATION, 400),
    ("GET", f"constraints/{ID}", CONSTRAINT_PROCESSING, 404),
    ("POST", "constraints", CONSTRAINT_MANAGEMENT, 400),
    ("GET", "operational_intents/not-a-uuid", COORDINATION, 400),
)
LOCAL = "http://127.0.0.1:1"
SETTINGS = DssSettings(LOCAL, LOCAL, "airlane", "secret", "key.pem")
"""It is only checked, never served."""


def test_each_endpoint_needs_a_valid_token_with_its_scope(uss):
    scopes = {ARBITRATION, *(scope for _, _, scope, _ in ENDPOINTS)}
    for method, path, scope, status in ENDPOINTS:
        assert call(method, f"{uss.participant.base_url}/uss/v1/{path}", {})[0] == 401
        assert uss.ask(method, path, scope=scope, audience="elsewhere")[0] == 401
        assert uss.ask(method, path, scope=scope, lifetime_s=-60)[0] == 401
        assert uss.ask(method, path, scope=" ".join(scopes - {scope}))[0] == 403
        answer = uss.ask(method, path, scope=scope)
        assert answer[0] == status and answer[1]["message"]


def test_a_report_is_logged_without_its_headers(uss, caplog):
    exchange = {"url": LOCAL, "method": "GET", "recorder_role": "Client", "request_time": time_json(START_S)}
    exchange |= {"headers": ["Authorization: Bearer secret"], "problem": "no answer"}
    status, answer = uss.ask("POST", "reports", {"exchange": exchange}, scope=ARBITRATION)
    (fields,) = [record.fields for record in caplog.records if record.message == "a peer reports a problem"]
    assert (status, answer["exchange"], answer["report_id"]) == (201, exchange, fields["report_id"])
    assert fields["problem"] == "no answer" and "secret" not in str(fields)
    assert uss.ask("POST", "reports", {"exchange": {}})[0] == 400
    assert uss.ask("POST", "reports", {"exchange": exchange}, scope="rid.display_provider")[0] == 403


def test_the_public_address_sets_the_path_and_the_audience(empty_dss, tmp_path):
    options = {"base_url": "http://localhost:1/utm/"}
    with SharingUss(empty_dss, tmp_path, clock=empty_dss.now, options=options) as uss:
        uss.stub(uss.token("acme")).ComputePath(booking("a"))
        (reference,) = uss.references()
        url = f"http://{uss.participant.address}/utm/uss/v1/operational_intents/{reference['id']}"
        tokens = [empty_dss.headers("peer", COORDINATION, audience=host) for host in ("localhost", "127.0.0.1")]
        assert [call("GET", url, headers)[0] for headers in tokens] == [200, 401]
        assert reference["uss_base_url"] == "http://localhost:1/utm"


def test_peers_are_served_over_tls_without_the_operators_client_certificates(empty_dss, tmp_path):
    cert, key = self_signed(tmp_path, "server")
    with SharingUss(empty_dss, tmp_path, clock=empty_dss.now, tls=ServerTls(cert, key, cert)) as uss:
        assert uss.participant.base_url == f"https://{uss.participant.address}"
        connection = HTTPSConnection(str(uss.participant.address), context=ssl.create_default_context(cafile=cert))
        with closing(connection):
            connection.request("GET", f"/uss/v1/constraints/{ID}", None, empty_dss.headers("a", CONSTRAINT_PROCESSING))
            assert connection.getresponse().status == 404


def test_the_allowlist_goes_by_scheme_host_port_and_path():
    """Only text is compared: nothing is called."""
    allowlist = PeerAllowlist(["https://uss.example/utm", "https://*.peers.example", "http://127.0.0.1:*"])
    allowed = ["https://USS.example:443/utm/", "https://uss.example/utm/a", "https://a.b.peers.example/x"]
    assert all(map(allowlist.allows, [*allowed, "http://127.0.0.1:8/mock/scd"]))
    for url in (
        *("http://uss.example/utm", "https://uss.example:8443/utm", "https://uss.example", "https://uss.example/utm2"),
        *("https://uss.example/utm/../x", "https://uss.example/utm/%2e%2e", "https://uss.example/utm?", ""),
        *("https://uss.example/utm#", "https://uss.example@other.example/utm", "https://uss.example/utm\n"),
        *("https://peers.example", "https://xpeers.example", "https://a.peers.example.org", "https://*.peers.example"),
        *("https://other.example\\.peers.example", "http://127.0.0.1.example", "http://127.0.0.1:*"),
    ):
        assert not allowlist.allows(url), url


@pytest.mark.parametrize(
    ("flag", "changes"),
    [
        ("--dss", {"url": "http://dss.example"}),
        ("--peer", {"peers": ("uss.example",)}),
        ("--peer", {"peers": ("http://uss.example",)}),
        ("--uss-url", {"base_url": "https://uss.example/?a"}),
        ("--uss-listen", {"listen": Address("0.0.0.0", 1), "base_url": "https://uss.example"}),
        ("--dss-poll", {"poll_s": 0}),
        ("--ground-wgs84", {"ground_wgs84_m": float("nan")}),
    ],
)
def test_a_bad_setting_is_named(flag, changes):
    with pytest.raises(InvalidInput) as caught:
        ServerSettings(dss=replace(SETTINGS, **changes)).check()
    assert caught.value.field == flag


def test_listening_on_every_interface_needs_a_public_address():
    with pytest.raises(InvalidInput, match="--uss-url: is needed"):
        replace(SETTINGS, listen=Address("0.0.0.0", 1)).check(allow_plaintext=True)


def test_the_height_of_the_ground_is_never_guessed():
    with pytest.raises(InvalidInput, match="--ground-wgs84: is needed"):
        SETTINGS.ground_of(city())
    assert SETTINGS.ground_of(replace(city(), settings=replace(city().settings, ground_wgs84_m=-27.0))) == -27.0


@pytest.mark.parametrize(("option", "cause"), [("--peer", "--dss: is missing"), ("--dss", "--oauth-url: is needed")])
def test_half_a_configuration_is_refused(tmp_path, option, cause):
    with pytest.raises(InvalidInput, match=cause):
        app(["serve", "--map", str(tmp_path / "city.airlane"), option, LOCAL], standalone_mode=False)


def test_a_server_without_a_dss_imports_none_of_it():
    program = "import sys, airlane.cli.server, uss_server.server; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "uss_server.server" in modules
    assert not [name for name in modules if name.startswith(("uss_server.f3548", "jwt", "uas_standards"))]


def test_one_peer_has_only_so_many_calls_under_way(uss, monkeypatch):
    monkeypatch.setattr(endpoints, "MAX_CALLS_PER_PEER", 1)
    unfinished = HTTPConnection(str(uss.participant.address))
    unfinished.request("POST", "/uss/v1/reports", b"{", uss.dss.headers("peer", ARBITRATION) | {"Content-Length": "2"})
    wait_for(lambda: uss.ask("GET", f"constraints/{ID}")[0] == 429, "the limit")
    assert uss.ask("GET", f"constraints/{ID}", subject="other")[0] == 404
    unfinished.close()
    wait_for(lambda: uss.ask("GET", f"constraints/{ID}")[0] == 404, "the call to end")
