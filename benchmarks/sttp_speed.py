"""How many PMUs can one `watch` follow by STTP, for over 65,536 packets?

Each synthetic PMU has a frequency and six phasors, which is 13 signals, at 30 frames/s. Each of its
frames is one packet, which sttpapi's encoder has made beforehand, and they are sent in real time on
loopback. The process keeps up if it takes every frame with at most 0.8 of a core, since decoding
and monitoring share one interpreter. Each trial's CPU time gives the size of the next. Linux only.
"""

import argparse
import socket
import sys
import tempfile
import time
from pathlib import Path

sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("tests", "infra")]

import numpy as np
from dashboards import address_of
from gateway_speed import usage
from live import Live
from msgspec.structs import replace
from publishers import Grid, Sender, fleet
from verdicts import judge
from watch_speed import read_metric

from modewatch.schemas.samples import Channel

RATE_HZ, SIGNALS, LEAST_PACKETS, LEAST_S = 30, 13, 66_000, 20
MOST_CORES, SETTLING_S = 0.8, 5
AIM = 0.95  # of the limit, for the next trial


def add_lines(block, rng):
    """Give a PMU four more currents, each with noise of its own."""
    rows = [i for i, channel in enumerate(block.channels) if channel.quantity.startswith("current")]
    channels, values = list(block.channels), [block.values]
    for line in "ASH", "ELM", "FIR", "OAK":
        channels += (
            Channel(f"{line} {c.name}", c.quantity, c.unit, line)
            for c in (block.channels[i] for i in rows)
        )
        values.append(block.values[rows] + rng.normal(0, 0.02, block.values[rows].shape))
    return replace(block, channels=tuple(channels), values=np.vstack(values))


def encode(pmus, seconds):
    """Return the greeting, and the bytes for each frame time."""
    rng = np.random.default_rng(0)
    sender = Sender(grid := Grid.of([add_lines(block, rng) for block in fleet(pmus, seconds)]))
    assert len(grid.guids) == pmus * SIGNALS
    starts = range(0, pmus * SIGNALS, SIGNALS)
    chunks = [sender.packets(f[at : at + SIGNALS] for at in starts) for f in grid.list_frames()]
    return sender.greet(), chunks


def try_fleet(pmus):
    """Return the cores that it took, and the frames that were lost."""
    seconds = max(LEAST_S, -(-LEAST_PACKETS // (pmus * RATE_HZ)))
    greeting, chunks = encode(pmus, seconds)
    with (
        tempfile.TemporaryDirectory() as folder,
        Live("127.0.0.1:1", Path(folder)) as live,
        socket.create_server(("127.0.0.1", 0)) as server,
    ):
        address = f"sttp://127.0.0.1:{server.getsockname()[1]}"
        watch = live.start("watch", address, "--port", 0, "--state", Path(folder, "state"))
        url, pid = address_of(live, watch), watch.process.pid
        server.settimeout(120)
        with server.accept()[0] as link:
            link.sendall(greeting)
            live.wait_until(lambda: "subscribed to" in watch.stdout, "the subscription")
            began = time.monotonic()
            for k, chunk in enumerate(chunks):
                time.sleep(max(began + k / RATE_HZ - time.monotonic(), 0))
                if k == SETTLING_S * RATE_HZ:
                    before_s = usage(pid)[0]
                link.sendall(chunk)
            sent, deadline = pmus * len(chunks), time.monotonic() + 12
            while (lost := sent - read_metric(url, "frames_total")) and time.monotonic() < deadline:
                time.sleep(0.5)
            cpu_s, peak_mb = usage(pid)
    cores = (cpu_s - before_s) / (seconds - SETTLING_S)
    print(
        f"{pmus} PMUs, {pmus * SIGNALS * RATE_HZ:,} measurements/s, {sent:,} packets:"
        f" {cores:.2f} cores, {peak_mb:.0f} MB, {lost:,.0f} frames lost",
        flush=True,
    )
    return cores, lost


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pmus", type=int, default=80, help="in the first trial")
    parser.add_argument("--trials", type=int, default=3)
    options = parser.parse_args()
    pmus, tried, largest = options.pmus, set(), 0
    while len(tried) < options.trials and pmus not in tried:
        tried.add(pmus)
        cores, lost = try_fleet(pmus)
        if cores <= MOST_CORES and not lost:
            largest = max(largest, pmus)
        pmus = max(5, int(pmus * AIM * MOST_CORES / cores) // 5 * 5)
    return not judge("the largest fleet that was kept up with, PMUs", largest, least=1)


if __name__ == "__main__":
    sys.exit(main())
