"""The real server in a real browser, from login to a PDF that verifies."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.web.visitors import COMPARISON, PASSWORD, served, stock

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(
    not (CHROMIUM or os.environ.get("CI")), reason="Chromium is not on PATH"
)
DROP = """(bytes) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([new Uint8Array(bytes)], "dropped.pdf"));
  const drop = new DragEvent("drop", {dataTransfer, bubbles: true});
  document.querySelector(".drop").dispatchEvent(drop);
}"""


def log_in(page, name):
    """By keyboard alone."""
    expect(page.get_by_label("Name")).to_be_focused()
    page.keyboard.type(name)
    page.keyboard.press("Tab")
    page.keyboard.type(PASSWORD)
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="Dashboard")).to_be_visible()


def calibrate(page):
    page.get_by_role("link", name="New calibration").click()
    page.locator("a[href$='procedure=comparison']").click()
    page.get_by_label("Item (needed)").fill("RT-0")
    expect(page.locator("#tags option")).to_have_attribute("value", "RT-01")
    page.get_by_label("Item (needed)").fill("RT-01")
    page.get_by_label("Date of calibration").fill("2026-09-14")
    page.get_by_label("Reference", exact=True).fill("CAV-01")
    page.get_by_label("Upload", exact=True).set_input_files(COMPARISON / "readings.csv")
    page.get_by_label("Tolerance", exact=True).fill("-1.5")
    page.get_by_text("Further uncertainty components").click()
    budget = page.locator("details.card", has_text="Further uncertainty components")
    for _ in range(2):
        budget.get_by_role("button", name="Add a row").click()
    budget.get_by_role("button", name="Remove this row").nth(1).click()
    for label, text in (("Quantity", "error"), ("Name", "Aim <b>by eye</b>")):
        budget.get_by_label(label).last.fill(text)
    budget.get_by_label("u", exact=True).last.fill("0.05")
    page.get_by_role("button", name="Solve and draft").click()

    expect(page.get_by_role("alert")).to_be_focused()
    tolerance = page.get_by_label("Tolerance", exact=True)
    expect(tolerance).to_have_attribute("aria-invalid", "true")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(tolerance).to_be_focused()
    tolerance.fill("1.5")
    outlast_the_login(page)
    tolerance.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_contain_text("Draft")


def outlast_the_login(page):
    page.context.clear_cookies()
    page.evaluate("dispatchEvent(new Event('focus'))")
    with page.expect_popup() as tab:
        page.get_by_role("link", name="log in again").click()
    log_in(tab.value, "technician")
    tab.value.close()
    old = page.locator("[name=csrf]").last.input_value()
    page.evaluate("dispatchEvent(new Event('focus'))")
    expect(page.locator("[name=csrf]").last).not_to_have_value(old)
    expect(page.get_by_text("Your login has ended")).to_be_hidden()


def review_and_sign(page, saved):
    page.get_by_role("link", name="Draft").click()
    expect(page.get_by_role("cell", name="Aim <b>by eye</b>").first).to_be_visible()
    assert page.locator("figure img").first.evaluate("image => image.decode().then(() => true)")
    page.get_by_role("button", name="Sign and issue").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="Download PDF").click()
    download.value.save_as(saved)


def test_from_login_to_a_pdf_that_verifies(lab, tmp_path):
    pdf, complaints, asked = tmp_path / "downloaded.pdf", [], []
    expect.set_options(timeout=60_000)
    with served(stock(lab).folder) as address, sync_playwright() as playwright:
        assert address.startswith("http://127.0.0.1:")
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address)
        log_in(page, "technician")
        calibrate(page)
        expect(page.get_by_role("button", name="Sign and issue")).to_have_count(0)
        page.get_by_role("button", name="Log out").click()
        log_in(page, "signatory")
        review_and_sign(page, pdf)

        page.get_by_role("link", name="Chain").click()
        page.locator(".graph a", has_text="CAV-01").click()
        expect(page.get_by_role("heading", level=1)).to_contain_text("ENI-T-25-0412")
        page.get_by_role("link", name="Verify").click()
        page.wait_for_url("**/verify")
        page.evaluate(DROP, list(pdf.read_bytes()))
        expect(page.get_by_role("status")).to_contain_text("Valid: signed by this lab")

    assert [each for each in complaints if "422" not in each] == []
    assert all(each.startswith((address, "data:")) for each in asked)
    checked = lab.verify(pdf, recompute=True)
    assert (checked.ok, checked.state, checked.reproduced) == (True, "issued", True)
    assert [line.actor for line in lab.show(checked.certificate).history] == [
        "technician",
        "signatory",
    ]
