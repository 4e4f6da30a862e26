"""Synthetic feeds with faults, through a real broker and Prism."""

import random

import numpy as np
import pytest
from confluent_kafka import Producer
from direct import monitor
from live import Live, during, records_of
from msgspec.structs import replace

from modewatch.connectors.kafka.client import ensure_topics
from modewatch.connectors.kafka.codec import Codec
from modewatch.estimation.simulation import Event, Scenario, simulate
from modewatch.schemas.avro.sample_record import MAX_RATE_HZ, MIN_RATE_HZ

NOW = 1_700_000_000
YEAR_2036 = 2_083_000_000
PATIENT = {"silence_s": 600}


def swinging(hz=0.8, **scenario):
    return simulate(Scenario(duration_s=72, events=(Event(hz, 0.0, 10),), **scenario))


def time_of(frames):
    return frames.first_frame / frames.source.rate_hz


def last_states(live, time_s):
    statuses = live.wait_until(
        lambda: [s for s in live.read("pmu_status") if s.time == time_s], "the PMUs' statuses"
    )
    return {status.pmu: status for status in statuses}


def test_lost_repeated_and_delayed_frames_and_a_silent_pmu(kafka, prism, tmp_path):
    blocks, rng = swinging(pmus=10), random.Random(5)
    records = [r for r in records_of(blocks[1:]) if rng.random() > 0.05]
    repeats = [r for r in records if rng.random() < 0.05]
    arrivals = sorted(records + repeats, key=lambda r: time_of(r) + rng.uniform(0, 1))
    with Live(kafka.bootstrap, tmp_path, blocks, live=PATIENT) as live:
        job = live.run("--job-endpoint", prism.endpoint)
        (clean,) = monitor(blocks).alarms
        live.wait_for_heartbeat()
        live.send(arrivals)
        live.wait_for_window(69)
        (alarm,) = live.read("alarms")
        assert abs(alarm.time - clean.time) <= 3
        assert alarm.frequency_hz == pytest.approx(0.8, abs=0.01)
        assert last_states(live, 61)["PMU-001"].status == "silent"

        live.send([r for r in records if 65 <= time_of(r) < 66][:7])
        beat = live.wait_for_heartbeat(lambda beat: beat.late_frames >= 7)
        counts = beat.frames, beat.repeated_frames, beat.late_frames
        assert counts == (len(records), len(repeats), 7)
        assert (job.stop(), job.stderr) == (0, "")


def spoilt(frames):
    """A record of the fleet below, as it is sent on the Unix clock, or None if it is not."""
    pmu, time_s, rate = frames.source.pmu, time_of(frames), frames.source.rate_hz
    frame, shift_s = frames.first_frame, NOW
    if pmu == "PMU-005" and time_s >= 30:
        shift_s = 0 if time_s < 45 else YEAR_2036
    elif pmu == "PMU-006":
        frame = round(frame - 0.76 * (frame % rate))  # within the first 240 ms
    elif pmu == "PMU-007":
        frames = replace(frames, data=np.full(5, 60.0).tobytes())
    elif pmu == "PMU-008" and frame % 3 == 0:
        frames = replace(
            frames, data=np.full(5, [np.inf, -np.inf, 1e300][frame % 9 // 3]).tobytes()
        )
    if pmu.startswith("PMU") and time_s >= 40:
        if frame % 2 and pmu != "PMU-006":
            return None
        frames = replace(frames, source=replace(frames.source, rate_hz=25.0))
        frame, rate = frame // 2, 25
    return replace(frames, first_frame=frame + round(shift_s * rate))


def test_bad_clocks_odd_rates_and_dead_letters_on_one_partition_of_three(kafka, prism, tmp_path):
    blocks = [*swinging(pmus=8, rate_hz=50, channels="phasors")]
    blocks += [replace(swinging(pmus=1, rate_hz=MAX_RATE_HZ)[0], pmu="fast")]
    blocks += [replace(simulate(Scenario(pmus=1, rate_hz=MIN_RATE_HZ))[0], pmu="slow")]
    stranger = replace(blocks[0], pmu="stranger")
    records = filter(None, map(spoilt, records_of(during([*blocks, stranger], 0, 72))))
    with Live(kafka.bootstrap, tmp_path, blocks, live=PATIENT) as live:
        topic, encode = live.settings.topics.samples, Codec(live.settings.kafka).encode_frames
        ensure_topics(live.settings.kafka, [topic], 3)
        job = live.run("--job-endpoint", prism.endpoint)
        sent, bad = [], {}
        for number, frames in enumerate(records):
            key, value = frames.source.pmu.encode(), encode(topic, frames)
            if number % 4 == 0:
                bad[len(sent)] = [(key, b'{"f": 60}'), (key, b""), (None, value)][number % 3]
                sent.append(bad[len(sent)])
            sent.append((key, value))
        with Producer({"bootstrap.servers": kafka.bootstrap, "enable.idempotence": True}) as writer:
            for key, value in sent:
                writer.produce(topic, value, key, partition=1)
        live.wait_for_window(NOW + 70)
        live.wait_for_heartbeat(lambda beat: beat.dead_letters == len(bad))
        assert (job.stop(), job.stderr) == (0, "")

        assert [status.time - NOW for status in live.statuses()] == list(range(1, 71))
        alarms = live.read("alarms")
        assert [alarm.state for alarm in alarms if alarm.state != "updated"] == ["raised"]
        late = [mode for mode in live.read("modes") if mode.time >= NOW + 20]
        modes = [mode for mode in late if mode.frequency_hz >= 0.15]
        assert [mode.frequency_hz for mode in modes] == pytest.approx(51 * [0.8], abs=0.01)
        assert "PMU-001" in {entry.pmu for entry in modes[-1].shape}

        pmus = last_states(live, NOW + 61)
        assert {pmu: s.status for pmu, s in pmus.items() if s.status != "good"} == {
            "PMU-005": "clock-fault",
            "PMU-006": "clock-fault",
            "PMU-007": "frozen",
            "PMU-008": "gappy",
        }
        assert "behind" in last_states(live, NOW + 41)["PMU-005"].detail
        assert "ahead" in pmus["PMU-005"].detail
        assert [pmu for pmu, status in pmus.items() if not status.configured] == ["stranger"]

        letters = live.read("dead_letter")
        assert [(d.offset, (d.key, d.value)) for d in letters] == list(bad.items())
        assert {(letter.topic, letter.partition) for letter in letters} == {(topic, 1)}
        for letter, cause in zip(letters, ["JSON", "no value", "key is null"], strict=False):
            assert cause in letter.reason

        # The frequency's wander may pass for a slow mode, but not for one that is surely growing.
        slow = [mode for mode in late if mode.frequency_hz < 0.15]
        assert not [m for m in slow if m.damping_ratio_pct + 3 * m.damping_ratio_std_pct < 0]
