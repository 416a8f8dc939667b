import os
import ssl

import httpx
import pytest
import trustme
import zarr
from websockets.exceptions import InvalidStatus

from recon_client import RefusedError, Scan, UnreachableError
from recon_core import InputError
from recon_service.settings import load_settings
from tests.support.service import SPEC, Service, run_command, small_scan

FULL, READ = "w" * 20, "r" * 20
FRIEND = "http://viewer.example"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    with Service(
        tmp_path_factory.mktemp("locked"), token=FULL, read_token=READ, cors_origins=FRIEND, allowed_hosts="ct.example"
    ) as service:
        yield service, service.finish(service.create(), small_scan())
        assert not any(token in service.log.read_text() for token in (FULL, READ))


def test_every_route_needs_a_token_and_every_change_the_full_one(locked):
    service, session = locked
    routes = [
        (method, path)
        for path, methods in service.http.get("/openapi.json").json()["paths"].items()
        for method in methods
    ]
    assert len(routes) > 14
    for method, path in {*routes, ("get", "/docs"), ("get", "/openapi.json")} - {("get", "/healthz")}:
        url = service.url + path.format(session_id=session, key="zarr.json") + "?level=0" * path.endswith("block")
        for headers in ({}, bearer(FULL[:-1]), {"Authorization": "Basic !"}, {"Cookie": f"liverecon={FULL}"}):
            assert httpx.request(method, url, headers=headers, trust_env=False).status_code == 401, path
        found = 404 if "series.zarr" in path else 200  # this scan has no series
        expected = found if method == "get" else 204 if path == "/v1/login" else 403
        assert httpx.request(method, url, headers=bearer(READ), trust_env=False).status_code == expected, path
    assert all(
        httpx.get(service.url + path, trust_env=False).is_success for path in ("/", "/healthz", "/viewer/main.js")
    )


def test_the_clients_and_zarr_readers_use_tokens(locked):
    service, session = locked
    for token, code in ((None, "unauthorized"), (READ, "forbidden")):
        with pytest.raises(RefusedError) as raised:
            Scan(service.url, session_id=session, token=token)
        assert raised.value.code == code
    assert run_command(
        "estimate-offset", session, "--url", service.url, env=os.environ | {"LIVERECON_TOKEN": READ}
    ).stdout
    path = f"127.0.0.1:{service.port}/v1/sessions/{session}/volume.zarr"
    assert zarr.open_group(f"http://{path}", mode="r", storage_options={"headers": bearer(READ)})["0"][33].any()
    assert zarr.open_group(f"http://any:{READ}@{path}", mode="r")["0"][33].any()


def test_the_cookie_is_hidden_from_pages_and_is_not_the_token(locked):
    cookie = httpx.post(f"{locked[0].url}/v1/login", headers=bearer(FULL), trust_env=False).headers["Set-Cookie"]
    assert "HttpOnly" in cookie
    assert "SameSite=strict" in cookie
    assert FULL not in cookie


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "rebound.example"},
        {"Origin": FRIEND},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
    ids=str,
)
def test_by_default_another_site_can_neither_read_nor_push(service, complete, headers):
    assert service.get(complete, "/slice", headers=headers).status_code == 403
    assert service.http.post("/v1/sessions", json=SPEC, headers=headers).status_code == 403
    if "Origin" in headers:
        with pytest.raises(InvalidStatus, match="403"):
            service.stream(complete, origin=headers["Origin"]).close()


def test_a_listed_origin_may_read_and_no_more(locked):
    service, session = locked
    preflight = httpx.options(f"{service.url}/v1/sessions", headers={"Origin": FRIEND}, trust_env=False)
    for answer in (preflight, service.get(session, headers={"Origin": FRIEND, "Host": "ct.example"})):
        assert (answer.is_success, answer.headers["Access-Control-Allow-Origin"]) == (True, FRIEND)
    assert service.http.delete(f"/v1/sessions/{session}", headers={"Origin": FRIEND}).status_code == 403
    with pytest.raises(InvalidStatus, match="403"):
        service.stream(session, origin=FRIEND).close()


@pytest.mark.parametrize(
    "path", ["/viewer/..%2fapp.py", "/v1/sessions/..%2f..", "/v1/sessions/%2e%2e/slice", "/viewer/%00"]
)
def test_no_path_leaves_its_folder(service, path):
    assert service.http.get(path).status_code == 404
    assert service.http.delete(path).is_client_error


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"host": "0.0.0.0"}, "--allow-no-token"),
        ({"token": "hunter2"}, "16 or more"),
        ({"read_token": READ}, "LIVERECON_TOKEN"),
        ({"tls_cert": __file__}, "both"),
    ],
)
def test_unsafe_settings_are_refused_without_showing_a_token(options, said):
    with pytest.raises(InputError, match=said) as raised:
        load_settings(**options)
    assert "hunter2" not in str(raised.value)
    assert load_settings(host="0.0.0.0", allow_no_token=True).host == "0.0.0.0"


def test_tls(tmp_path):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "both.pem")
    service = Service(tmp_path, tls_cert=tmp_path / "both.pem", tls_key=tmp_path / "both.pem")
    service.url = f"https://127.0.0.1:{service.port}"
    service.http = httpx.Client(base_url=service.url, verify=trusting, trust_env=False)
    with service:
        with Scan(service.url, SPEC, tls=trusting) as scan:
            scan.send_view([[0.0] * 64] * 48, 0)
        assert service.status(scan.id)["views_received"] == 1
        with pytest.raises(UnreachableError, match="CERTIFICATE"):
            Scan(service.url, SPEC)
