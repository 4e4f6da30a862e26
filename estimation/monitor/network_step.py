"""A network's step turns its merged view of a window into the records that are published."""

from msgspec import Struct

from modewatch.estimation.alarms.alerts import (
    Alert,
    assess_ambient_modes,
    assess_bands,
    step_alerts,
)
from modewatch.estimation.alarms.oscillations import NetworkAlarms, step_alarms
from modewatch.estimation.monitor.records import make_mode_record, make_network_status
from modewatch.estimation.network.meter import Meter, step_meter
from modewatch.estimation.network.tracking import Track, track_ambient, track_modes
from modewatch.schemas.estimates import NetworkView
from modewatch.schemas.records import AlarmRecord, BandRecord, ModeRecord, NetworkStatus
from modewatch.schemas.settings import Settings


class NetworkState(Struct, frozen=True, array_like=True):
    tracks: tuple[Track, ...] = ()
    book: NetworkAlarms = NetworkAlarms()
    meter: Meter | None = None
    alerts: dict[str, Alert] = {}


class WindowRecords(Struct, frozen=True, array_like=True):
    """These are one network's records for one window."""

    modes: list[ModeRecord]
    alarms: list[AlarmRecord]
    status: NetworkStatus
    bands: tuple[BandRecord, ...] = ()

    def records(self) -> list[Struct]:
        """List them with the status after the modes and alarms, so whoever has it has those too."""
        return [*self.modes, *self.alarms, self.status, *self.bands]


def step_network(
    state: NetworkState | None, view: NetworkView, settings: Settings
) -> tuple[NetworkState, WindowRecords]:
    state = state or NetworkState()
    tracks, view = track_modes(state.tracks, view, settings)
    book, alarms = step_alarms(state.book, view, settings)
    modes = [make_mode_record(mode, view, settings) for mode in view.modes]

    readings = assess_bands(view, state.alerts, settings)
    meter, ambient = step_meter(state.meter, view, settings, alarmed=bool(book.alarms))
    if ambient is not None:
        tracks, ambient = track_ambient(tracks, ambient, view, settings)
        # A mode has one record in a window, and the filters' is the fresher.
        ringing = {mode.mode_id for mode in view.modes}
        unseen = (mode for mode in ambient if mode.mode_id not in ringing)
        modes += [make_mode_record(mode, view, settings, ambient=True) for mode in unseen]
        alarmed = (alarm.record.mode_id for alarm in book.alarms)
        known = (track.mode_id for track in tracks if track.ambient)
        readings += assess_ambient_modes(ambient, state.alerts, alarmed, known, settings)
    alerts, records = step_alerts(state.alerts, readings, view)

    open_alarms = [alarm.record for alarm in book.alarms]
    open_alarms += [alert.record for alert in alerts.values() if alert.record]
    window = WindowRecords(
        modes, alarms + records, make_network_status(open_alarms, view), view.bands
    )
    return NetworkState(tracks, book, meter, alerts), window
