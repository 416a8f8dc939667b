import re

import pytest
import tifffile
from playwright.sync_api import expect

from recon_client import Scan
from recon_client.simulator.motion import steady
from tests.support.browser import chromium, chromium_path
from tests.support.helical import helical_spec, shots, turned
from tests.support.needs import need
from tests.support.service import SPEC, Service, eventually, small_scan, small_volume

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    need(chromium_path(), "Chromium on PATH (Debian: apt-get install chromium), or LIVERECON_CHROMIUM")
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    with browser.new_context(
        viewport={"width": 1280, "height": 680}, permissions=["clipboard-read", "clipboard-write"]
    ) as context:
        page, errors, addresses = context.new_page(), [], set()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: addresses.add(re.search(r"//([^:/]+)", request.url)[1]))
        yield page
        assert (errors, addresses) == ([], {"127.0.0.1"})


def axial(page):
    return page.get_by_label("Axial plane")


def picture(page):
    return axial(page).evaluate("canvas => canvas.toDataURL()")


def changes(page, action):
    before = picture(page)
    action()
    eventually(lambda: picture(page) != before, 30)


def open_scan(page, service, session, views=60):
    page.goto(f"{service.url}/#{session}")
    expect(axial(page)).to_have_attribute("data-views", str(views))


def drag(page, start, stop, **button):
    box = axial(page).bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x + start[0], y + start[1])
    page.mouse.down(**button)
    page.mouse.move(x + stop[0], y + stop[1], steps=3)
    page.mouse.up(**button)


def test_from_an_empty_list_through_a_growing_scan_and_a_restart(page, own_service):
    service, name = own_service, '<img src=x onerror="alert(1)"> é'
    page.goto(service.url)
    expect(page.get_by_text("liverecon simulate")).to_be_visible()
    session = service.create(SPEC | {"name": name})
    page.get_by_text(name).click()
    expect(page.get_by_role("heading", name=name)).to_be_visible()
    assert page.locator("img[src=x]").count() == 0
    for stop in (15, 30):
        changes(page, lambda stop=stop: service.store(session, small_scan()[:stop], stop))
        expect(axial(page)).to_have_attribute("data-views", str(stop))
    expect(page.get_by_alt_text("The latest projection")).to_be_visible()
    service.kill()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    service.start()
    changes(page, lambda: service.finish(session, small_scan()[:50]))
    expect(page.get_by_role("alert")).to_be_hidden()
    expect(page.get_by_text("reconstructed again")).to_be_visible()


def test_the_pointer_reads_true_positions_and_values(page, service, complete):
    open_scan(page, service, complete)
    drag(page, (0, 0), (40, -25))
    x, y, z, value = map(float, re.findall(r"-?[\d.]+(?:e-\d+)?", page.locator(".readout").inner_text()))
    assert (x - 4) / (y + 3) == pytest.approx(40 / 25, rel=0.05)
    assert x > 4
    k, j, i = (round((at - first) / 3) for at, first in ((z, -95.5), (y, -102), (x, -99.5)))
    assert value == pytest.approx(small_volume()[k, j, i], rel=1e-3)
    expect(page.get_by_label("Sagittal slice")).to_have_value(str(i))
    expect(page.get_by_label("Coronal slice")).to_have_value(str(j))


def test_scrolling_windowing_zooming_and_the_keyboard(page, service, complete):
    open_scan(page, service, complete)
    axial(page).hover()
    changes(page, lambda: page.mouse.wheel(0, -100))
    expect(page.get_by_label("Axial slice")).to_have_value("34")
    changes(page, lambda: axial(page).press("Shift+PageDown"))
    expect(page.get_by_label("Axial slice")).to_have_value("24")
    changes(page, lambda: drag(page, (0, 0), (-60, 20), button="right"))
    expect(page.get_by_role("button", name="Auto")).to_have_attribute("aria-pressed", "false")
    for key in ("+", "Shift+ArrowLeft", "ArrowUp", "0"):
        changes(page, lambda key=key: axial(page).press(key))
    with page.expect_response(lambda answer: "center_mm" in answer.url and answer.ok):
        page.get_by_label("Oblique tilt").press("ArrowRight")


def test_a_box_is_reconstructed_finer_and_downloaded(page, service, complete):
    open_scan(page, service, complete)
    page.get_by_role("button", name="Box").click()
    drag(page, (10, -10), (40, -40))
    page.get_by_role("button", name="Reconstruct finer").click()
    expect(page.get_by_role("heading", name="(detail)")).to_be_visible()
    detail = page.url.split("#")[1]
    volume = service.wait_for_state(detail, "complete")["spec"]["volume"]
    assert volume["voxel_mm"]["x"] <= 1.5
    assert volume["center_mm"]["x"] - 4 == pytest.approx(volume["center_mm"]["y"] + 3, abs=1.5)
    assert volume["center_mm"]["x"] > 15
    with page.expect_download() as download:
        page.get_by_role("link", name="TIFF").click()
    assert (tifffile.imread(download.value.path()) == service.volume(detail)).all()
    page.get_by_role("button", name="Copy Zarr URL").click()
    assert page.evaluate("navigator.clipboard.readText()") == f"{service.url}/v1/sessions/{detail}/volume.zarr"


def test_a_helical_scan_is_followed(page, service):
    spec = helical_spec("assrv", size=(48, 48, "open"))
    with Scan(service.url, spec) as scan:
        page.goto(f"{service.url}/#{scan.id}")
        expect(page.get_by_text("No slice is final yet")).to_be_visible()
        for pixels, angle, z_mm in shots(spec, turned(0, 896), steady(30, 0)):
            scan.send_view(pixels, angle, table_mm=z_mm)
        stop = service.wait_until(scan.id, lambda status: status["views_reconstructed"] == 448)["final_slices"][1]
        expect(page.get_by_text(f"Slices 0 to {stop - 1} are final")).to_be_visible()
        expect(page.get_by_label("Axial slice")).to_have_value(str(stop - 1))
        axial(page).press("PageDown")
        expect(page.get_by_label("Follow the newest slice")).not_to_be_checked()


def test_an_unknown_scan_shows_an_error(page, service):
    page.goto(f"{service.url}/#none")
    expect(page.get_by_role("alert")).to_contain_text("no session")


def test_a_token_is_traded_for_a_cookie(page, tmp_path):
    with Service(tmp_path, token="w" * 16, read_token="r" * 16) as service:
        page.goto(f"{service.url}/#{service.finish(service.create(), small_scan())}")
        for token, alert in (("x" * 16, "missing or wrong"), ("r" * 16, "")):
            page.get_by_label("Token").fill(token)
            page.keyboard.press("Enter")
            expect(page.locator("#banner")).to_contain_text(alert)
        expect(axial(page)).to_have_attribute("data-views", "60")
        assert page.evaluate("document.cookie + Object.keys(localStorage)") == ""
        axial(page).press("+")
        page.get_by_role("button", name="Reconstruct finer").click()
        expect(page.get_by_role("alert")).to_contain_text("reading token")
