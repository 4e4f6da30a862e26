"""Open a report as a laptop, a phone or a printer does, and list what is wrong with its layout."""

from pathlib import Path

from dashboards import find_overlaps

DEVICES = {
    "laptop": {"viewport": {"width": 1366, "height": 768}},
    "phone": {"viewport": {"width": 375, "height": 700}, "is_mobile": True, "has_touch": True},
    "paper": {"viewport": {"width": 1366, "height": 768}},
}
LEAST_PRINTED_PX = 12  # 9 points


def open_report(browser, path, device="laptop"):
    page = browser.new_page(**DEVICES[device])
    page.goto(path.resolve().as_uri())
    page.wait_for_selector("main[data-drawn]")
    if device == "paper":
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        page.emulate_media(media="print")
    return page


def list_layout_faults(page, device):
    found = page.evaluate(Path(__file__).with_name("report_layout.js").read_text())
    faults = find_overlaps(page)
    faults += [[label, "is under its legend"] for label in found["covered"]]
    if found["width"] > DEVICES[device]["viewport"]["width"]:
        faults.append(["the page", "is wider than the screen"])
    if device == "paper" and found["smallest"] < LEAST_PRINTED_PX:
        faults.append(["some text", f"prints at {0.75 * found['smallest']:.1f} points"])
    if device == "paper" and found["beyondMain"] > 1:
        faults.append(["some text", "is off the paper"])
    return faults
