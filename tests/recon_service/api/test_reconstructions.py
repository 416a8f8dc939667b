import pytest

from tests.support.scans import reconstruct, relative_difference
from tests.support.service import ANGLES, SPEC, small_scan, small_volume, wait_for

ZOOM = {"volume": {"voxel_mm": 1, "center_mm": {"x": 20}}, "filter": "hann"}


def again(service, session, patch):
    return service.http.post(f"/v1/sessions/{session}/reconstructions", json=patch)


def test_a_patch_gives_what_a_fresh_scan_would(service, complete):
    status = again(service, complete, ZOOM).raise_for_status().json()
    assert (status["source_id"], status["views_received"]) == (complete, 60)
    service.wait_for_state(status["id"], "complete")
    volume = SPEC["volume"] | {"voxel_mm": 1, "center_mm": {"x": 20, "y": -3, "z": 2}}
    assert (
        relative_difference(
            service.volume(status["id"]), reconstruct(SPEC | {"volume": volume, "filter": "hann"}, ANGLES).volume
        )
        < 1e-5
    )


def test_it_follows_views_that_still_arrive_and_outlives_their_session(own_service):
    service, first = own_service, own_service.create()
    service.store(first, small_scan()[:20], 20)
    second, doomed = (again(service, first, {}).json()["id"] for _ in range(2))
    service.http.delete(f"/v1/sessions/{doomed}")
    service.restart()
    with service.stream(second) as stream:
        assert wait_for(stream, "error")["code"] == "views_shared"
    service.store(first, small_scan()[20:], 60)
    service.wait_until(second, lambda status: status["views_reconstructed"] == 60)
    service.http.delete(f"/v1/sessions/{first}")
    service.wait_for_state(second, "complete")
    service.restart()
    third = again(service, second, {}).json()["id"]
    service.http.delete(f"/v1/sessions/{second}")
    service.wait_for_state(third, "complete")
    assert relative_difference(service.volume(third), small_volume()) < 1e-5


def test_a_failed_session_is_mended_from_its_views(service):
    failed = service.create(SPEC | {"signal": {"kind": "intensity"}})
    service.store(failed, small_scan(), 60)
    service.http.post(f"/v1/sessions/{failed}/end")
    service.wait_for_state(failed, "failed")
    mended = again(service, failed, {"signal": None}).json()["id"]
    service.wait_for_state(mended, "complete")
    assert relative_difference(service.volume(mended), small_volume()) < 1e-5


@pytest.mark.parametrize(
    ("patch", "said"),
    [({"scanner": {"detector": {"rows": 9}}}, "cannot change"), ({"fltr": 1}, "filter"), ([], "object")],
)
def test_a_bad_patch_is_refused(service, complete, patch, said):
    assert said in again(service, complete, patch).json()["detail"]


def test_the_offset_route_names_the_opposite_rotation_and_its_patch_mends_it(service, complete):
    found = service.get(complete, "/offset").json()
    assert (found["offset_u_mm"], found["axis_offset_mm"]) == pytest.approx((0, 0), abs=7 / 4)
    assert found["assumed"] == "detector_offset"
    wrong = again(service, complete, {"scanner": {"detector": {"flip_u": True, "offset_u_mm": 30}}}).json()["id"]
    estimate = service.get(wrong, "/offset").json()
    assert estimate["opposite_rotation"]
    assert estimate["patch"]["scanner"]["detector"] == {
        "flip_u": False,
        "offset_u_mm": pytest.approx(0, abs=7 / 4),
        "roll_deg": 0,
    }
