"""Behind a reverse proxy."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from recon_client import RefusedError, Scan
from tests.support.needs import need
from tests.support.scans import project
from tests.support.service import ANGLES, SPEC, Service, eventually, free_port

TOKEN = "a-token-of-enough-letters"
PUBLIC = "https://ct.example:8443"


@pytest.fixture(scope="module")
def inner(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("inner"), token=TOKEN, root_path="ct/", allowed_hosts="ct.example") as service:
        yield service


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Origin": PUBLIC, "X-Forwarded-Host": "ct.example:8443"}, None),
        ({"Origin": PUBLIC, "Host": "ct.example", "Sec-Fetch-Site": "same-origin"}, None),
        ({"Origin": PUBLIC, "Host": "ct.example", "Sec-Fetch-Site": "same-site"}, "origin_not_allowed"),
        ({"Origin": PUBLIC, "Host": "ct.example"}, "origin_not_allowed"),
        ({"Origin": "https://other.example", "Sec-Fetch-Site": "same-origin"}, "origin_not_allowed"),
        ({"Origin": "https://other.example", "X-Forwarded-Host": "other.example"}, "host_not_allowed"),
        ({"Host": "other.example", "X-Forwarded-Host": "ct.example"}, "host_not_allowed"),
    ],
)
def test_only_our_own_page_logs_in(headers, code, inner):
    answer = inner.http.post("/v1/login", headers=headers)
    assert (answer.json()["code"] if answer.is_error else None) == code


def test_an_unlisted_proxy_is_not_believed(tmp_path):
    with Service(tmp_path, trusted_proxies="192.0.2.0/24", allowed_hosts="ct.example") as service:
        headers = {"Origin": PUBLIC, "X-Forwarded-Host": "ct.example:8443"}
        assert service.http.post("/v1/login", headers=headers).status_code == 403


@pytest.mark.parametrize("prefix", ["", "/ct"])
def test_the_root_path_may_be_taken_off_or_not_and_opens_nothing(prefix, inner):
    assert inner.http.post(f"{prefix}/v1/sessions", json=SPEC).headers["Location"].startswith("/ct/v1/sessions/")
    with httpx.Client(base_url=inner.url + prefix, trust_env=False) as stranger:
        assert [stranger.head(path).status_code for path in ("/healthz", "/viewer/api.js", "/v1/sessions")] == [
            200,
            200,
            401,
        ]
    assert {"bearer": []} in inner.http.get(f"{prefix}/openapi.json").json()["security"]


def test_the_documented_nginx_block(inner, tmp_path):
    need(nginx := shutil.which("nginx", path=f"{sys.prefix}/nginx/usr/sbin:/usr/sbin"), "nginx")
    block, port = (
        re.search(r"```nginx\n(.*?)```", (Path(__file__).parents[3] / "docs/site.md").read_text(), re.S)[1],
        free_port(),
    )
    block = block.replace("127.0.0.1:8000", f"127.0.0.1:{inner.port}")
    bare = f"location /bare/ {{ proxy_pass {inner.url}/; }}"
    folders = "".join(f"{each}_temp_path {each};" for each in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (tmp_path / "conf").write_text(
        "daemon off; master_process off; pid pid; events {} "
        f"http {{ access_log off; {folders} server {{ listen 127.0.0.1:{port}; {block} {bare} }} }}"
    )
    site = f"http://127.0.0.1:{port}"
    with (
        subprocess.Popen([nginx, "-p", tmp_path, "-c", "conf", "-e", "stderr"]) as proxy,
        httpx.Client(base_url=site, trust_env=False, transport=httpx.HTTPTransport(retries=5)) as browser,
    ):
        try:
            eventually(lambda: browser.get("/ct/healthz").is_success)
            assert browser.post("/ct/v1/login", headers=inner.headers | {"Origin": site}).status_code == 204
            files = re.findall(r"""["'](/ct/[^"']*\.(?:js|css|json))["']""", browser.get("/ct/docs").text)
            assert [browser.get(each).status_code for each in files] == [200] * 3
            with Scan(f"{site}/ct", SPEC, token=TOKEN) as scan:
                for pixels, angle in zip(project(SPEC, ANGLES), ANGLES, strict=True):
                    scan.send_view(pixels, angle)
                assert scan.end()["state"] == "complete"
            link = browser.post(f"/ct/v1/sessions/{scan.id}/links").json()["url"]
            assert link.startswith(f"{site}/ct/v1/links/")
            assert httpx.get(f"{link}/zarr.json", trust_env=False).is_success
            with pytest.raises(RefusedError, match="Upgrade"):
                Scan(f"{site}/bare", SPEC, token=TOKEN)
        finally:
            proxy.kill()
