import base64
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from modewatch.connectors.kafka.codec import Codec
from modewatch.connectors.kafka.follow import follow
from modewatch.connectors.kafka.publisher import Publisher
from modewatch.connectors.recordings import read_recording
from modewatch.console.cli import build_app
from modewatch.schemas.errors import InputError
from modewatch.schemas.records import DeadLetter, PmuStatus
from modewatch.schemas.settings.kafka import KafkaSettings

ROOT = Path(__file__).parents[2]
MODEWATCH = [sys.executable, "-c", "from modewatch.console.cli import main; main()"]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(words):
    result = CliRunner().invoke(build_app(), words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def tail(topic, broker):
    lines = run(f"tail {topic} --idle 0 --bootstrap {broker.bootstrap}").splitlines()
    return [json.loads(line) for line in lines]


def test_publish_then_tail_gives_the_recording_back(mock_kafka):
    run("simulate --pmus 3 --duration 4")
    said = run(f"publish simulated.csv --speed 0 --batch 30 --bootstrap {mock_kafka.bootstrap}")
    assert "Delivered 360 frames in 12 records" in said
    samples = tail("pmu.samples", mock_kafka)
    for block in read_recording([Path("simulated.csv")]).blocks:
        own = [sample for sample in samples if sample["pmu"] == block.pmu]
        assert [sample["time"] for sample in own] == [0, 1, 2, 3]
        assert np.array_equal(np.ravel([s["values"] for s in own]), block.values.T.ravel())


def test_simulate_streams_to_a_topic_and_writes_no_file(mock_kafka):
    said = run(f"simulate --duration 2 --speed 0 --topic made --bootstrap {mock_kafka.bootstrap}")
    assert "Synthetic stream" in said and "0.650 Hz" in said and not list(Path().iterdir())
    assert len(tail("made", mock_kafka)) == 600


@pytest.mark.parametrize(
    ("words", "fault"),
    [
        ("simulate --now", "for a stream"),
        ("publish a.csv --speed -1", "--speed -1"),
        ("publish a.csv --speed nan", "--speed nan"),
        ("publish a.csv --batch 0", "--batch 0"),
        ("publish a.csv --topic a/b", "no topic name"),
        ("tail a/b", "no topic name"),
        ("tail a --idle -1", "--idle -1"),
    ],
)
def test_bad_flags_are_named(mock_kafka, words, fault):
    stream = "" if words.startswith("simulate") else f" --bootstrap {mock_kafka.bootstrap}"
    with pytest.raises(InputError, match=fault):
        run(words + stream)


def test_tail_shows_every_type_and_says_what_it_cannot_decode(mock_kafka):
    publisher = Publisher(KafkaSettings(bootstrap=mock_kafka.bootstrap))
    counts = {"late_frames": 0, "repeated_frames": 0}
    status = PmuStatus(time=1.5, pmu="A", status="clock-fault", configured=True, **counts)
    letter = DeadLetter(topic="t", partition=0, offset=1, reason="r", key=None, value=b"\xff")
    publisher.send("mixed", "k", status)
    publisher.send_bytes("mixed", "k", b"{}")
    publisher.send_bytes("mixed", "k", None)
    publisher.send("mixed", "k", letter)
    publisher.flush()
    first, text, empty, last = tail("mixed", mock_kafka)
    assert (first["time"], first["status"]) == (1.5, "clock-fault")
    assert "JSON" in text["undecodable"] and text["offset"] == 1
    assert "no value" in empty["undecodable"]
    assert base64.b64decode(last["value"]) == b"\xff"


def test_tail_names_a_topic_that_never_appears(kafka):
    with pytest.raises(InputError, match="there is no topic misspelt"):
        tail("misspelt", kafka)


def test_sigterm_flushes_and_exits_cleanly(mock_kafka):
    words = [*MODEWATCH, "simulate", "--duration", "600", "--bootstrap", mock_kafka.bootstrap]
    settings = KafkaSettings(bootstrap=mock_kafka.bootstrap)
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            next(follow(settings, "pmu.samples", idle_s=60))
        finally:
            process.send_signal(signal.SIGTERM)
        said = process.communicate(timeout=60)[0]
    assert process.returncode == 0
    delivered = re.search(r"Stopped early. Delivered ([\d,]+) frames", said)[1]
    assert len(tail("pmu.samples", mock_kafka)) == int(delivered.replace(",", "")) > 0


def test_the_example_produces_usable_records_without_modewatch(mock_kafka):
    example = ROOT / "examples/produce_samples.py"
    assert not re.search(r"^(from|import) modewatch", example.read_text(), flags=re.M)
    subprocess.run([sys.executable, example, mock_kafka.bootstrap, "0.5"], check=True)
    settings = KafkaSettings(bootstrap=mock_kafka.bootstrap)
    decode = Codec(settings).decode_frames
    records = [decode(m.key(), m.value()) for ms in follow(settings, "pmu.samples", 0) for m in ms]
    assert np.diff([frames.first_frame for frames in records]).tolist() == 14 * [1]
    assert np.frombuffer(records[0].data) == pytest.approx([60, 400], rel=0.06)
