"""The PMUs and signals of an archive that someone should look at are listed here."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from modewatch.estimation.span.background import SpanReading
from modewatch.pipelines.archives.evidence import ArchiveEvidence
from modewatch.pipelines.archives.proposed_limits import name_signal
from modewatch.schemas.samples import GAPPY_BELOW, Channel

_NOTABLE_SHARE = 0.05  # of the time
_NOISY_RATIO = 8.0
_LEAST_FAULT_S = 10
_TROUBLES = {"silent": "silent", "frozen": "frozen", "gappy": "gappy", "sparse": "gappy"}
# A magnitude is line to neutral, and the highest voltage in service is 1,100 kV line to line.
_PLAUSIBLE = {"pu": (0.8, 1.25), "kV": (0.05, 700.0), "MW": (-15e3, 15e3), "Mvar": (-15e3, 15e3)}
_CENTRES_HZ, _MOST_OFF_HZ = (0.0, 50.0, 60.0), 1.0  # a frequency is a deviation, or actual


class Doubt(NamedTuple):
    name: str  # of a PMU or a signal
    reason: str


def list_doubts(evidence: ArchiveEvidence) -> list[Doubt]:
    """A PMU is judged on the whole replay, and a signal on the spans that were measured."""
    doubts = [*_doubt_pmus(evidence), *_doubt_noise(evidence)]
    by_pmu = defaultdict(list)
    for signal, readings in evidence.readings.items():
        by_pmu[signal.pmu].append([reading.present for reading in readings])
    best = {pmu: float(np.max(shares, axis=0).mean()) for pmu, shares in by_pmu.items()}
    for signal, readings in evidence.readings.items():
        reasons = list(_doubt_readings(readings, signal.channel, best[signal.pmu]))
        if not (reasons or evidence.find_background(signal)):
            reasons = ["too little usable data to measure its background"]
        doubts += [Doubt(name_signal(signal), reason) for reason in reasons]
    return sorted(doubts)


def _doubt_pmus(evidence: ArchiveEvidence) -> Iterator[Doubt]:
    for pmu, seconds in evidence.troubles.items():
        for word in dict.fromkeys(_TROUBLES.values()):
            total_s = sum(seconds[own] for own in _TROUBLES if _TROUBLES[own] == word)
            if (share := total_s / evidence.length_s) >= _NOTABLE_SHARE:
                yield Doubt(pmu, f"{word} for {share:.0%} of the time")
        if (fault_s := seconds["measurement-fault"]) >= _LEAST_FAULT_S:
            yield Doubt(
                pmu, f"a likely clock fault: for {fault_s:,} s its frequency oscillated alone"
            )


def _doubt_readings(
    readings: Sequence[SpanReading], channel: Channel, pmu_present: float
) -> Iterator[str]:
    """Gaps that the whole PMU shares are told of the PMU, unless they are too brief for that."""
    if not (heard := [reading for reading in readings if reading.present]):
        yield "dead: it has no data"
        return
    present = float(np.mean([reading.present for reading in readings]))
    in_heard = float(np.median([reading.present for reading in heard]))
    if present < pmu_present - _NOTABLE_SHARE or in_heard < GAPPY_BELOW:
        yield f"gappy: {1 - present:.0%} of its frames are missing"
    constant = [reading for reading in heard if reading.is_constant]
    if len(constant) == len(heard) and not any(reading.level for reading in constant):
        yield "dead: it never changes"
    elif (share := len(constant) / len(heard)) >= _NOTABLE_SHARE:
        yield f"frozen: it does not change in {share:.0%} of the spans"
    odd = [own.level for own in heard if own.rms and not _is_plausible(own.level, channel)]
    if (share := len(odd) / len(heard)) >= _NOTABLE_SHARE:
        level = f"{np.median(odd):.4g} {channel.unit}"
        yield f"an implausible level, {level}, in {share:.0%} of the spans"


def _is_plausible(level: float, channel: Channel) -> bool:
    if channel.unit == "Hz":
        return any(abs(level - centre_hz) <= _MOST_OFF_HZ for centre_hz in _CENTRES_HZ)
    if channel.quantity in ("voltage_magnitude", "active_power", "reactive_power"):
        low, high = _PLAUSIBLE.get(channel.unit, (-np.inf, np.inf))
        return low <= level <= high
    return True


def _doubt_noise(evidence: ArchiveEvidence) -> Iterator[Doubt]:
    alike: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for signal in evidence.signals:
        if signal.channel.quantity != "other" and (own := evidence.find_background(signal)):
            alike[signal.channel.quantity, signal.channel.unit][name_signal(signal)] = own.noise
    for noises in alike.values():
        ordered = sorted(noises.values())
        usual = ordered[(len(ordered) - 1) // 2]
        for name, noise in noises.items():
            if usual and noise >= _NOISY_RATIO * usual:
                yield Doubt(name, f"noisy: {noise / usual:.0f} times the median of its kind")
