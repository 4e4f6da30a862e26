"""Does one gateway on one core carry 500 PMUs at 60 frames/s, with nothing lost?

Synthetic devices in another process send ready-made frames in real time, on loopback. Each PMU has
four phasors in floats. `modewatch gateway` is pinned to one core, with librdkafka's threads, and
writes to a real Kafka. Afterwards every frame is looked for on the topic. Linux only.
"""

import argparse
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import time
from pathlib import Path

sys.path += [str(Path(__file__).resolve().parents[1] / name) for name in ("tests", "infra")]

import numpy as np
from live import Live
from services import Stack
from verdicts import judge

from modewatch.connectors.c37118.config import Config, Phasor, Station, encode_config
from modewatch.connectors.c37118.data import BlockCodec, data_frame
from modewatch.connectors.kafka.client import new_consumer
from modewatch.connectors.kafka.codec import Codec
from modewatch.connectors.kafka.offsets import extents, read_range

RATE_HZ = 60
PHASORS = Phasor("BUS V1"), *(Phasor(f"LINE{n} I1", current=True) for n in (1, 2, 3))
VALUES = [2e5, 0.1, 500, 0.2, 300, -1, 100, 2, 60.01, 0]
MOST_DELAY_S = 1  # at p99: the monitor's grace period


def devices(pmus, connections, seconds, pipe):
    """Answer each connection's two commands, then send every frame when it is stamped."""
    servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(connections)]
    pipe.send([server.getsockname()[1] for server in servers])
    streams = []
    for idcode, share in enumerate(np.array_split(np.arange(pmus), connections), start=1):
        stations = tuple(Station(f"PMU {n}", n + 1, PHASORS) for n in share.tolist())
        link, _ = servers[idcode - 1].accept()
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        config = Config(idcode, stations, RATE_HZ)
        link.recv(18)
        link.sendall(encode_config(config))
        link.recv(18)
        streams.append((link, config, BlockCodec(stations[0]).encode(VALUES) * len(stations)))
    ticks = [
        [data_frame(config, index, blocks) for _, config, blocks in streams]
        for index in range(seconds * RATE_HZ)
    ]
    pipe.send("started")
    began, behind_s = time.time(), 0
    for index, frames in enumerate(ticks):
        time.sleep(max(began + index / RATE_HZ - time.time(), 0))
        for (link, *_), frame in zip(streams, frames, strict=True):
            link.sendall(frame)
        behind_s = max(behind_s, time.time() - began - index / RATE_HZ)
    pipe.send((began, behind_s))
    pipe.recv()


def usage(pid):
    """CPU seconds of all its threads, and peak memory in MB."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    peak_kb = Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(peak_kb) / 1000


def on_topic(settings, pmus, began, count):
    """How often each frame is there, each record's delay from its first stamp, and the bytes."""
    consumer, decode = new_consumer(settings.kafka), Codec(settings.kafka).decode_frames
    topic, seen, delays_s = settings.topics.samples, np.zeros((pmus, count), int), []
    size = 0
    for number, offsets in extents(consumer, topic).items():
        for message in read_range(consumer, topic, number, offsets):
            frames = decode(message.key(), message.value())
            start, end = frames.first_frame, frames.first_frame + frames.count
            seen[int(frames.source.pmu[4:]), start:end] += 1
            size += len(message.value())
            delays_s.append(message.timestamp()[1] / 1000 - began - start / RATE_HZ)
    consumer.close()
    return seen, delays_s, size


def trial(bootstrap, folder, pmus, connections, seconds, batch_s):
    ours, theirs = multiprocessing.Pipe()
    sender = multiprocessing.get_context("spawn").Process(
        target=devices, args=(pmus, connections, seconds, theirs), daemon=True
    )
    sender.start()
    addresses = [f"tcp://127.0.0.1:{port}/{n}" for n, port in enumerate(ours.recv(), start=1)]
    gateway = {"devices": addresses, "batch_s": batch_s, "silence_s": 600, "request_s": 60}
    with Live(bootstrap, folder, gateway=gateway) as live:
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {max(cores)})
        command = live.start("gateway")
        os.sched_setaffinity(0, cores)
        ours.recv()
        before_s, _ = usage(command.process.pid)
        began, behind_s = ours.recv()
        time.sleep(MOST_DELAY_S)  # whatever it has not read by now counts as lost
        after_s, peak_mb = usage(command.process.pid)
        command.stop(signal.SIGINT)
        ours.send("done")
        seen, delays_s, size = on_topic(live.settings, pmus, began, seconds * RATE_HZ)
    print(
        f"{pmus} PMUs on {connections} TCP connections, batch_s {batch_s:g}, {seconds} s:"
        f" {np.count_nonzero(seen):,} of {seen.size:,} frames at the broker; peak {peak_mb:.0f} MB;"
        f" {size / seconds / 1e6:.1f} MB/s of records; the devices ran up to {behind_s:.2f} s late"
    )
    return all(
        [
            judge("frames lost or repeated", np.count_nonzero(seen != 1), most=0),
            judge("share of its core", (after_s - before_s) / seconds, most=1),
            judge(
                "p99 delay, stamp to producer, s", np.quantile(delays_s, 0.99), most=MOST_DELAY_S
            ),
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pmus", type=int, default=500)
    parser.add_argument("--connections", type=int, nargs="+", default=[10, 500])
    parser.add_argument("--batch-s", type=float, nargs="+", default=[0.1, 0])
    parser.add_argument("--seconds", type=int, default=30)
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        stack = Stack(Path(folder))
        with stack.kept():
            bootstrap = stack.up("kafka")["bootstrap"]
            met = [
                trial(bootstrap, Path(folder), flags.pmus, connections, flags.seconds, batch_s)
                for connections in flags.connections
                for batch_s in flags.batch_s
            ]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
