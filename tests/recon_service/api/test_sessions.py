import json
import re

import pytest

from tests.support.scans import make_spec, reconstruct, relative_difference
from tests.support.service import ANGLES, SPEC, small_scan


def test_a_new_session_has_its_defaults_filled_in(service):
    answer = service.http.post("/v1/sessions", json={"scanner": SPEC["scanner"], "name": "<b>é\n"})
    status = answer.json()
    assert service.http.get(answer.headers["Location"]).json() == status
    assert (status["state"], status["algorithm"], status["name"]) == ("waiting", "fdk", "<b>é\n")
    assert (status["revision"], status["final_slices"], status["warnings"], status["error"]) == (0, [0, 0], [], None)
    assert status["spec"]["volume"]["voxel_mm"]["x"] == 4.375


def test_an_idempotency_key_gives_the_same_session(service):
    key = {"Idempotency-Key": "a"}
    assert service.create(headers=key) == service.create(headers=key) != service.create()
    assert service.http.post("/v1/sessions", json=SPEC | {"name": "b"}, headers=key).status_code == 409


def test_the_list_is_paged_newest_first(service):
    made = [service.create() for _ in range(3)]
    first = service.http.get("/v1/sessions?limit=2").json()
    service.http.delete(f"/v1/sessions/{made[1]}")
    second = service.http.get("/v1/sessions", params={"limit": 1, "cursor": first["next"]}).json()
    assert [status["id"] for status in first["sessions"] + second["sessions"]] == made[::-1]
    assert service.http.get("/v1/sessions?limit=1000").json()["next"] is None


def test_a_scan_whose_scanner_is_gone_is_ended_by_route_and_watched_by_events(service):
    session = service.create()
    with service.http.stream("GET", f"/v1/sessions/{session}/events") as events:
        statuses = (json.loads(line[5:]) for line in events.iter_lines() if line.startswith("data:"))
        assert next(statuses)["state"] == "waiting"
        service.store(session, small_scan(), 60)
        assert service.http.post(f"/v1/sessions/{session}/end", json={"views": 3}).status_code == 409
        assert service.http.post(f"/v1/sessions/{session}/end").status_code == 200
        *earlier, last = statuses
    assert (last["state"], last["final_slices"], last["views_reconstructed"]) == ("complete", [0, 66], 60)
    assert all(status["revision"] <= last["revision"] for status in earlier)


def test_a_scan_with_no_views_fails(service):
    session = service.create()
    service.http.post(f"/v1/sessions/{session}/end")
    assert service.wait_for_state(session, "failed")["error"]["code"] == "no_views"


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "code"),
    [
        ("GET", "/v1/sessions/none", None, 404, "no_such_session"),
        ("GET", "/nothing", None, 404, "not_found"),
        ("PUT", "/v1/sessions", None, 405, "method_not_allowed"),
        ("GET", "/v1/sessions?limit=0", None, 422, "invalid_request"),
        ("POST", "/v1/sessions", "{", 400, "invalid_json"),
        ("POST", "/v1/sessions", '{"name": "\\ud800"}', 400, "invalid_json"),
        ("POST", "/v1/sessions", "", 422, "invalid_spec"),
        ("POST", "/v1/sessions", json.dumps(make_spec(size=(10**5,) * 3)), 413, "too_large"),
    ],
)
def test_errors_are_problem_documents(service, method, path, body, status, code):
    answer = service.http.request(method, path, content=body)
    assert (answer.status_code, answer.headers["Content-Type"]) == (status, "application/problem+json")
    assert (answer.json()["code"], answer.json()["status"]) == (code, status)


def test_the_api_docs_need_no_internet(service):
    links = re.findall(r'(?:src|href)="([^"]+)"', service.http.get("/docs").text)
    assert len(links) >= 2
    assert all(link.startswith("/") and service.http.get(link).is_success for link in links)
    document = service.http.get("/openapi.json")
    assert set(re.findall(r'#/components/schemas/([^"]+)', document.text)) <= set(
        document.json()["components"]["schemas"]
    )


def test_a_turn_stopped_early_is_redone_from_the_journal(service):
    session = service.finish(service.create(), small_scan()[:40])
    status = service.status(session)
    assert (status["algorithm"], status["views_reconstructed"]) == ("arc_rows", 40)
    assert [warning["code"] for warning in status["warnings"]] == ["scan_off_plan"]
    planned = reconstruct(SPEC | {"scan": {"arc_deg": 234}}, ANGLES[:40]).volume
    assert relative_difference(service.volume(session), planned) < 1e-5
