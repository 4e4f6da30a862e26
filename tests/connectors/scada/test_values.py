"""The points' values and quality, from made-up records and a clock of our own."""

import pytest
from dashboards import WALL_S, Script, ServerRig
from msgspec.structs import replace

from modewatch.connectors.events.log import EventLog
from modewatch.connectors.scada.values import PointAssessor

MODES = [{"name": "Slow", "frequency_hz": 0.3}, {"name": "Fast", "frequency_hz": 0.7}]
QUIET, UNKNOWN, RAISED, HELD = (0, True), (0, False), (1, True), (1, False)
ALARMS = "alarm", "Slow alarm", "Fast alarm", "West alarm", "East alarm"


@pytest.fixture
def start(tmp_path):
    sheet = tmp_path / "terminals.csv"
    sheet.write_text("pmu,area\nA,West\nB,West\nC,East\nD,East\nZ,Far\n")

    def start(log=None, **sections):
        rig = ServerRig(log, known_modes=MODES, grid={"terminals": str(sheet)}, **sections)
        assessor = PointAssessor(rig.store)

        def read(*points):
            with rig.state.look():
                values = {f"{p.name} {p.quantity}".strip(): v for p, v in assessor.assess().items()}
            return [values.get(point) for point in points]

        return rig, Script("ABCD"), read

    return start


def test_no_alarm_is_good_only_where_the_grid_is_watched(start):
    rig, script, read = start()
    assert read(*ALARMS, "watched") == [*[UNKNOWN] * 5, (0, True)]
    rig.run(1, script)
    assert read(*ALARMS, "watched", "Far alarm") == [*[QUIET] * 5, (1, True), UNKNOWN]
    script.faulty = {"D": "silent"}
    rig.run(1, script)
    assert read(*ALARMS, "priority") == [UNKNOWN, UNKNOWN, UNKNOWN, QUIET, UNKNOWN, UNKNOWN]
    rig.state.retire(["D"], "me", "")
    assert read(*ALARMS) == [QUIET] * 5
    script.faulty = {"C": "silent", "D": "silent"}
    rig.run(1, script)
    rig.state.retire(["C"], "me", "")
    assert read("West alarm", "East alarm") == [QUIET, UNKNOWN]


@pytest.mark.parametrize(
    "fault", [{"feed": "silent"}, {"behind_s": 99}, {"faults": ("Lost.",)}, {"verdict": "unknown"}]
)
def test_a_fault_of_the_monitor_is_no_all_clear(start, fault):
    rig, script, read = start()
    vars(script).update(fault)
    rig.run(2, script)
    assert read(*ALARMS, "priority", "watched") == [*[UNKNOWN] * 6, (0, True)]


def test_an_area_misses_a_pmu_whose_device_was_never_heard(start):
    rig, _, read = start()
    rig.state.note_devices({"tcp://127.0.0.1:1/1": "the connection was refused"})
    rig.run(1, Script("ABC"))
    assert read("West alarm", "East alarm") == [QUIET, UNKNOWN]


def test_an_alarm_shows_in_its_mode_and_area_whatever_an_operator_does(start):
    rig, script, read = start()
    script.modes = {0.3: 9.0, 0.7: 1.25}
    rig.take(alarm := script.raise_alarm(0.7, pmus=("A",), priority="low"))
    script.summarise(alarm, 33, 50)
    rig.run(1, script)
    rig.store.act(alarm.alarm_id, "acknowledged", "me", "")
    rig.store.act(alarm.alarm_id, "shelved", "me", "", WALL_S + 999)
    assert read(*ALARMS, "priority") == [RAISED, QUIET, RAISED, RAISED, QUIET, (1, True)]
    for name in "Fast", "West":
        figures = read(f"{name} frequency_hz", f"{name} damping_ratio_pct", f"{name} amplitude_mw")
        assert figures == [(0.7, True), (1.25, True), (33, True)]
    assert read("Slow damping_ratio_pct", "Slow amplitude_mw") == [(9, True), (40, True)]
    assert read("East damping_ratio_pct", "Fast amplitude_mhz") == [None, None]

    script.faulty = {"A": "silent"}
    rig.run(1, script)
    assert read("alarm", "Fast alarm", "West alarm") == [HELD] * 3
    rig.now += 9
    assert read(*ALARMS, "Slow damping_ratio_pct") == [HELD, UNKNOWN, HELD, HELD, UNKNOWN, None]


def test_an_area_that_takes_part_keeps_the_alarm_to_its_end(start):
    rig, script, read = start()
    rig.take(alarm := script.raise_alarm(0.7, pmus=("A",)))
    rig.run(1, script)
    mode = script.mode(0.7, 1.0)
    rig.take(replace(mode, shape=(mode.shape[0], replace(mode.shape[2], amplitude=20))))
    assert read("East alarm", "East amplitude_mw") == [RAISED, (20, True)]
    rig.run(9, script)
    assert read("East alarm", "East amplitude_mw") == [RAISED, None]
    rig.take(script.clear(alarm))
    rig.run(1, script)
    assert read(*ALARMS) == [QUIET] * 5


def test_an_alarm_with_no_mode_gives_its_amplitude_in_the_point_of_its_unit(start):
    rig, script, read = start()
    rig.take(alarm := script.raise_alarm(0.7))
    script.summarise(alarm, 0.012, 0.02, signal=("C", "F", "Hz"))
    rig.run(1, script)
    assert read("Fast amplitude_mhz", "East amplitude_mhz") == [(12, True)] * 2
    assert read("Fast amplitude_mw", "West amplitude_mhz") == [None, None]


def test_an_alarm_whose_record_is_missing_may_be_anywhere(start):
    rig, script, read = start()
    script.raise_alarm()
    rig.run(1, script)
    assert read(*ALARMS) == [RAISED, *[UNKNOWN] * 4]


def test_an_open_alarm_outlasts_a_restart(start, tmp_path):
    rig, script, _ = start(log := EventLog(tmp_path / "events.db"))
    rig.take(script.raise_alarm(0.3, pmus=("C",)))
    rig.run(1, script)
    assert start(log)[2](*ALARMS) == [HELD, HELD, UNKNOWN, UNKNOWN, HELD]
    log.close()
