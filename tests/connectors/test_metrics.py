import random

import pytest
from dashboards import Script
from msgspec.structs import replace
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from modewatch.connectors.status.metrics import Metrics
from modewatch.schemas.settings import Settings


class Scraper:
    def __init__(self):
        self.now = 0.0
        self.metrics = Metrics(Settings(), lambda: self.now)

    def show(self, *records):
        for record in records:
            self.metrics.witness(record)

    def __call__(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"modewatch_{name}", {"site": "a"} | labels)

    def series(self):
        families = text_string_to_metric_families(generate_latest(self.metrics.registry).decode())
        return [sample for family in families for sample in family.samples]


@pytest.fixture
def scrape():
    return Scraper()


def test_the_metrics_follow_the_records_and_a_repeat_counts_once(scrape):
    script = Script("ABC", "a")
    script.modes, script.faulty = {0.7: 1.0, 0.72: 9.0, 0.3: 8.0}, {"B": "silent", "C": "gappy"}
    alarm = script.raise_alarm(severity="critical")
    scrape.show(*[alarm, *script.window()] * 2)
    counts = "frames", "late_frames", "repeated_frames", "dead_letters"
    assert [scrape(f"{name}_total") for name in counts] == [90, 3, 2, 1]
    assert (scrape("silent_pmus"), scrape("pmus", status="good"), scrape("fresh")) == (1, 1, 1)
    assert scrape("mode_damping_ratio_percent", network="a", mode="0.7 Hz") == 1.0
    assert scrape("open_alarms", severity="critical") == 1

    scrape.show(script.clear(alarm), *script.window(), alarm)
    assert scrape("open_alarms", severity="critical") == 0


def test_a_dead_monitor_keeps_its_alarm_and_loses_its_estimates(scrape):
    script = Script(site="a")
    script.modes = {0.7: 1.0}
    scrape.show(script.raise_alarm(), *script.window())
    scrape.now += 60
    assert (scrape("fresh"), scrape("heartbeat_age_seconds")) == (0, 60)
    assert scrape("open_alarms", severity="alarm") == 1
    assert scrape("mode_damping_ratio_percent", network="a", mode="0.7 Hz") is None


@pytest.mark.parametrize(("start_s", "usual_s"), [(1_800_000_000, 2), (100, 0), (1_500_000_000, 0)])
def test_lag_is_against_the_wall_clock_or_a_recordings_own(scrape, start_s, usual_s):
    beat = replace(Script(site="a").beat(), time=start_s, wall_time=1_800_000_002)
    scrape.show(beat)
    assert scrape("lag_seconds") == usual_s
    scrape.show(replace(beat, time=start_s + 10, wall_time=beat.wall_time + 50, backlog_records=9))
    assert (scrape("lag_seconds"), scrape("backlog_records")) == (usual_s + 40, 9)


def test_series_and_memory_do_not_grow_with_time(scrape):
    script, rng = Script(['a"b\\c\n', "B"], "a"), random.Random(0)
    old = script.raise_alarm()
    scrape.show(old)
    for _ in range(2500):
        hz = rng.uniform(0.2, 2)
        script.modes = {hz: 1.0, 0.1: 9.0}
        alarm = script.raise_alarm(hz)
        scrape.show(alarm, *script.window(), script.clear(alarm))
    latest = scrape.metrics.latest
    amplitudes = [own for own in scrape.series() if own.name == "modewatch_mode_amplitude"]
    frequencies = [own for own in scrape.series() if own.name == "modewatch_mode_frequency_hertz"]
    assert len(scrape.series()) - len(amplitudes) < 40 and len(amplitudes) == len(frequencies)
    assert len(latest.modes) <= 200 and len(latest.alarms.ended()) <= 1000
    assert max(len(tracked.past) for tracked in latest.modes.values()) == 300
    assert [alarm.published for alarm in latest.alarms.open()] == [old]
