"""Does the History view fit a laptop, a phone and paper?

It serves a synthetic history, and saves a picture or a PDF of each tab, to be looked at. Each is
checked for texts that overlap, and for small print. With --picture it retakes the manual's picture
instead.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("tests", "infra")]

from dashboards import Script, chromium
from history_scenes import TABS, Scene, choose, open_history
from reports import DEVICES, list_layout_faults
from verdicts import judge


def photograph(browser, url, signal, out):
    faults = []
    for device in DEVICES:
        page = open_history(browser, url, device, period="all", signal=signal)
        for tab in TABS:
            choose(page, tab=tab)
            if device == "paper":
                page.pdf(path=out / f"history-{tab}.pdf", format="A4")
                page.evaluate("dispatchEvent(new Event('beforeprint'))")
            elif device == "laptop":
                page.add_style_tag(content="main { height: auto; }")  # so that nothing scrolls
            page.screenshot(path=out / f"history-{tab}-{device}.png", full_page=True)
            faults += [(tab, device, *fault) for fault in list_layout_faults(page, device)]
            page.evaluate("dispatchEvent(new Event('afterprint'))")
        page.close()
    print(*faults, sep="\n")
    return judge("faults of layout", len(faults), most=0)


def take_picture(browser, url, path):
    page = open_history(browser, url, period="week", light="")
    page.set_viewport_size({"width": 1366, "height": 800})
    page.wait_for_timeout(2000)
    page.screenshot(path=path)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--pmus", type=int, default=4)
    parser.add_argument("--picture", type=Path, help="such as docs/history.png")
    parser.add_argument("--out", type=Path, default=Path("modewatch-out/screenshots"))
    options = parser.parse_args()
    scene = Scene(options.days, [f"PMU-{n:03}" for n in range(1, options.pmus + 1)])
    with tempfile.TemporaryDirectory() as scratch:
        folder, signal = Path(scratch), f"{scene.pmus[0]} P"
        scene.write(folder)
        with scene.serve(folder) as (state, url), chromium(shutil.which("chromium")) as browser:
            for record in Script(scene.pmus, time_s=scene.end_s - 1).window():
                state.send(record)
            if options.picture:
                return not take_picture(browser, url, options.picture)
            options.out.mkdir(parents=True, exist_ok=True)
            return not photograph(browser, url, signal, options.out)


if __name__ == "__main__":
    sys.exit(main())
