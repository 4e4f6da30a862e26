"""Does the page fit 3, 35 and 1,000 PMUs, on a laptop and on a wall?

`modewatch watch` follows synthetic devices into an alarm. Each view is saved as a picture, to be
looked at, and is checked for texts that overlap. The fleets have made-up coordinates with --map.

With --reports, the reports in those output folders of `modewatch replay` are looked at instead,
with their first events' pages: on a laptop, on a phone and as PDF.
"""

import argparse
import re
import shutil
import sys
import tempfile
from pathlib import Path

sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("tests", "infra")]

import numpy as np
from dashboards import SCREENS, address_of, chromium, find_overlaps
from live import Live
from reports import DEVICES, list_layout_faults, open_report
from verdicts import judge


def photograph(browser, folder, pmus, options):
    places = np.random.default_rng(0).uniform((41, -76), (45, -67), (pmus, 2)).tolist()
    places.sort(key=lambda place: place[1])  # PMUs of near numbers oscillate together
    coordinates = {f"PMU-{n:03}": p for n, p in enumerate(places, start=1)}
    scenario = "--pmus", pmus, "--signals", "phasors", "--mode", "0.62:-0.3:25", "--duration", 200
    devices = "--serve", "tcp", "--port", 0, "--now", "--devices", 1 + pmus // 100
    faults = []
    with Live(
        "127.0.0.1:1", folder, dashboard={"coordinates": coordinates if options.map else {}}
    ) as live:
        device = live.start("simulate", *scenario, *devices)
        addresses = live.wait_until(lambda: re.findall(r"tcp://\S+", device.stdout), "devices")
        watch = live.start("watch", *addresses, "--port", 0, "--state", folder / live.name)
        page = browser.new_page()
        page.goto(address_of(live, watch))
        page.wait_for_selector("#alarm-list .open", timeout=120_000)
        page.wait_for_timeout(20_000)
        for screen, (width, height) in SCREENS.items():
            page.set_viewport_size({"width": width, "height": height})
            for view in ("now", "modes", "log"):
                page.click(f"#views [value={view}]")
                page.wait_for_timeout(4000)
                name = f"{pmus}{'-map' * options.map}-{screen}-{view}"
                page.screenshot(path=options.out / f"{name}.png")
                faults += [(name, *fault) for fault in find_overlaps(page)]
        page.close()
    print(f"{pmus} PMUs", *faults, sep="\n  ")
    return judge("texts that overlap or are cut", len(faults), most=0)


def photograph_reports(browser, folder, out):
    faults = []
    for path in [folder / "report.html", *folder.glob("event-pages/1.html")]:
        for device in DEVICES:
            name, page = f"{folder.name}-{path.stem}-{device}", open_report(browser, path, device)
            page.screenshot(path=out / f"{name}.png", full_page=True)
            faults += [(name, *fault) for fault in list_layout_faults(page, device)]
            page.close()
        page = open_report(browser, path)
        page.pdf(path=out / f"{folder.name}-{path.stem}.pdf", format="A4")
        page.close()
    print(folder, *faults, sep="\n  ")
    return judge("faults of layout", len(faults), most=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pmus", type=int, nargs="+", default=[3, 35, 1000])
    parser.add_argument("--map", action="store_true")
    parser.add_argument("--reports", type=Path, nargs="+", metavar="DIR")
    parser.add_argument("--out", type=Path, default=Path("modewatch-out/screenshots"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, chromium(shutil.which("chromium")) as browser:
        if options.reports:
            met = [photograph_reports(browser, own, options.out) for own in options.reports]
        else:
            met = [photograph(browser, Path(folder), pmus, options) for pmus in options.pmus]
    return not all(met)


if __name__ == "__main__":
    sys.exit(main())
