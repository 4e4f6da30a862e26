"""Times in every form, and the frame grid."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from modewatch.schemas.errors import InputError

START = datetime(2024, 3, 25, 23, 59, 58, tzinfo=UTC)
UNIX_S = int(START.timestamp())


def table(times, header="Time"):
    return [[header, "P [MW]"], *([time, k + 0.5] for k, time in enumerate(times))]


def moments(start=START, count=120):
    return [start + timedelta(seconds=k / 30) for k in range(count)]


def assert_unbroken(recording, rate_hz, first_s, count):
    (block,) = recording.blocks
    assert (block.rate_hz, block.first_frame) == (rate_hz, round(first_s * rate_hz))
    np.testing.assert_array_equal(block.values, [np.arange(count) + 0.5])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Time", "%Y-%m-%dT%H:%M:%S.%fZ"),
        ("Time", "%Y-%m-%d %H:%M:%S.%f"),
        ("", "%Y/%m/%d %H:%M:%S.%f UTC"),
        ("Time", "%d/%m/%Y %H:%M:%S.%f"),
        ("Time", "%m/%d/%y %I:%M:%S.%f %p"),
        ("Zeit", '"%d.%m.%Y %H:%M:%S,%f"'),
        ("Time", "%d-%b-%y %H:%M:%S.%f"),
        ("Time", '"%B %d, %Y %H:%M:%S.%f"'),
        ("Time", "%Y%m%dT%H%M%S.%f"),
        ("Date,Time", "%m/%d/%Y,%H:%M:%S.%f"),
        ("Date,Time", "%Y%m%d,%H:%M:%S.%f"),
        ("TIME,DATE", "%H:%M:%S.%f,%Y-%m-%d"),
        ("Timestamp,Microseconds", "%Y-%m-%d %H:%M:%S,%f"),
    ],
)
def test_dates_as_text(read, header, form):
    recording = read(table([moment.strftime(form) for moment in moments()], header))
    assert recording.dated
    assert_unbroken(recording, 30, UNIX_S, 120)


@pytest.mark.parametrize(
    ("header", "write"),
    [
        ("Time", lambda s: f"{s:.3f}"),
        ("Time", lambda s: round(s * 1e3)),
        ("Time", lambda s: round(s * 1e6)),
        ("", lambda s: round(s * 1e9)),
        ("Time", lambda s: f"{s / 86400 + 25569:.10f}"),
        ("Time", lambda s: f"{s / 86400 + 719529:.9f}"),
        ("Timestamp", lambda s: round((s + 62135596800) * 1e7)),
        ("SOC,FRACSEC", lambda s: f"{int(s)},{round(s % 1 * 2**24)}"),
        ("Time", lambda s: datetime.fromtimestamp(s, ZoneInfo("Asia/Kolkata")).isoformat()),
    ],
)
def test_dates_as_numbers_or_with_offsets(read, header, write):
    recording = read(table([write(UNIX_S + k / 30) for k in range(120)], header))
    assert recording.dated
    assert_unbroken(recording, 30, UNIX_S, 120)


@pytest.mark.parametrize(("form", "first_s"), [("%H:%M:%S.%f", 86398), ("%M:%S.%f", 3598)])
def test_a_time_of_day_runs_on_past_midnight(read, form, first_s):
    recording = read(table([moment.strftime(form) for moment in moments()]))
    assert not recording.dated
    assert_unbroken(recording, 30, first_s, 120)


def test_an_ambiguous_date_needs_the_flag(read):
    start = datetime(2024, 2, 1, 12, tzinfo=UTC)
    rows = table([f"{moment:%d/%m/%Y %H:%M:%S.%f}" for moment in moments(start)])
    with pytest.raises(InputError, match=r"line 2: .*01/02/2024.*input\.date_order=day-first"):
        read(rows)
    assert_unbroken(read(rows, date_order="day-first"), 30, start.timestamp(), 120)


@pytest.mark.parametrize("change", [(2024, 3, 10, 8), (2024, 11, 3, 7)])
def test_a_change_of_daylight_saving_time(read, change):
    start = datetime(*change, tzinfo=UTC) - timedelta(seconds=2)
    local = [moment.astimezone(ZoneInfo("America/Chicago")) for moment in moments(start)]
    rows = table([f"{moment:%Y-%m-%d %H:%M:%S.%f}" for moment in local])
    assert_unbroken(read(rows, time_zone="America/Chicago"), 30, start.timestamp(), 120)
    unzoned = read(rows)
    assert_unbroken(unzoned, 30, local[0].replace(tzinfo=UTC).timestamp(), 120)
    assert "daylight saving" in unzoned.warnings[0]


@pytest.mark.parametrize("rate_hz", [10, 25, 30, 50, 60, 100, 120])
@pytest.mark.parametrize("digits", [0, 1, 2, 3])
@pytest.mark.parametrize("cut", [np.floor, np.round])
def test_rounded_stamps(read, rate_hz, digits, cut):
    times = cut((100 + np.arange(6 * rate_hz) / rate_hz) * 10**digits + 1e-6) / 10**digits
    (block,) = read(table(times)).blocks
    assert block.rate_hz == rate_hz
    assert abs(block.first_frame / rate_hz - 100) <= 10.0**-digits
    np.testing.assert_array_equal(block.values, [np.arange(6 * rate_hz) + 0.5])


def test_whole_second_stamps_keep_their_gaps(read):
    frames = np.r_[10:150, 210:300]
    (block,) = read(table(frames // 30)).blocks
    held = np.flatnonzero(np.isfinite(block.values[0]))
    np.testing.assert_array_equal(block.first_frame + held, frames)


@pytest.mark.parametrize("seed", range(8))
def test_jitter_and_gaps_keep_rows_on_their_frames_however_short_the_file(read, seed):
    random = np.random.default_rng(seed)
    rate_hz = random.choice([25, 30, 50, 60])
    frames = np.flatnonzero(random.random(900) > 0.1)
    rows = table((frames + random.uniform(-0.3, 0.3, len(frames))) / rate_hz)
    for count in len(frames), random.integers(40, 400):
        (block,) = read(rows[: count + 1]).blocks
        assert block.rate_hz == rate_hz
        held = np.flatnonzero(np.isfinite(block.values[0]))
        np.testing.assert_array_equal(block.first_frame + held, frames[:count])


def test_a_drifting_clock_loses_no_frames(read):
    assert_unbroken(read(table(np.round(np.arange(30_000) / 30.002, 3))), 30, 0, 30_000)


def test_a_step_of_33_ms_is_kept_and_flagged(read):
    rows = table(np.round(np.arange(900) * 0.033, 3))
    recording = read(rows)
    assert_unbroken(recording, 1 / 0.033, 0, 900)
    assert "--rate 30" in recording.warnings[0]
    rebuilt = read(rows, rate_hz=30)
    assert_unbroken(rebuilt, 30, 0, 900)
    assert not rebuilt.warnings


def test_a_table_with_no_times_needs_a_rate(read):
    rows = [["P [MW]"], *([k + 0.5] for k in range(50))]
    with pytest.raises(InputError, match="--rate"):
        read(rows)
    assert_unbroken(read(rows, rate_hz=50), 50, 0, 50)


def test_milliseconds_must_be_named(read):
    with pytest.raises(InputError, match=r"input\.time_unit=ms"):
        read(table(range(0, 2000, 40)))
    assert_unbroken(read(table(range(0, 2000, 40)), time_unit="ms"), 25, 0, 50)
    assert_unbroken(read(table(range(0, 2000, 40), "time_ms")), 25, 0, 50)


@pytest.mark.parametrize(
    ("stamp", "cause"),
    [("1970-01-01 00:00:00", "days from the others"), ("2024-13-45 00:00:00", "not a date")],
)
def test_a_stray_stamp_is_named(read, stamp, cause):
    times = [f"{moment:%Y-%m-%d %H:%M:%S.%f}" for moment in moments()]
    times[50] = stamp
    with pytest.raises(InputError, match=f"line 52: .*{cause}"):
        read(table(times))


def test_dates_with_no_steady_rate_are_refused(read):
    with pytest.raises(InputError, match="no steady rate"):
        read(table(1.7e9 + np.cumsum(np.random.default_rng(1).exponential(0.03, 500))))
