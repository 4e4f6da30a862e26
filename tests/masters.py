"""Masters that share no code with our outstations: opendnp3's, and lib60870's through c104."""

import csv
import io
import time
from contextlib import contextmanager
from typing import NamedTuple

import c104
import opendnp3 as dnp

DEADLINE_S = 60  # only a failure takes this long


class Heard(NamedTuple):
    value: float
    is_good: bool
    time: float | None  # an event's


def wait_for(condition, deadline_s=DEADLINE_S):
    deadline = time.monotonic() + deadline_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


class Ems:
    """It is configured from the exported list, and knows a point as "NAME QUANTITY"."""

    def __init__(self):
        self.heard, self.addresses = [], {}

    def configure(self, exported):
        for row in csv.DictReader(io.StringIO(exported)):
            self.addresses[f"{row['name']} {row['quantity']}".strip()] = self.address_of(row)

    def history(self, point):
        return [heard for address, heard in self.heard[:] if address == self.addresses[point]]

    def events(self, point):
        return [heard for heard in self.history(point) if heard.time]

    def __getitem__(self, point):
        """Its value, and whether that is good."""
        return next((heard[:2] for heard in self.history(point)[::-1]), None)

    def sees(self, point, value, is_good=True, deadline_s=DEADLINE_S):
        wait_for(lambda: self[point] == (value, is_good), deadline_s)


class Dnp3Ems(Ems):
    """It reads everything when it connects, and from then on polls only for events."""

    def address_of(self, row):
        return row["dnp3_type"].startswith("binary"), int(row["dnp3_index"])

    @contextmanager
    def connected(self, port, is_listed=True):
        heard = self.heard
        indications = self.indications = []

        class Handler(dnp.ISOEHandler):
            def BeginFragment(self, info):
                pass

            def EndFragment(self, info):
                pass

            def Process(self, info, values):
                for each in values:
                    own, is_binary = each.value, isinstance(each.value, dnp.Binary)
                    stamp = own.time.value / 1000 if info.isEventVariation else None
                    is_good = own.flags.value & 0x7F == 1
                    heard.append(((is_binary, each.index), Heard(own.value, is_good, stamp)))

        class Application(dnp.IMasterApplication):
            def OnReceiveIIN(self, iin):
                bits = dnp.IINBit.__members__.items()
                indications.append({name for name, bit in bits if iin.IsSet(bit)})

        class Listener(dnp.IChannelListener):
            def OnStateChange(self, state):
                pass

        self.handler, application, listener = Handler(), Application(), Listener()
        manager, often = dnp.DNP3Manager(1), dnp.TimeDuration.Milliseconds(100)
        try:
            retry, hosts = dnp.ChannelRetry(often, often), [dnp.IPEndpoint("127.0.0.1", port)]
            quiet = dnp.LogLevels(0)
            channel = manager.AddTCPClient("ems", quiet, retry, hosts, "127.0.0.1", listener)
            config = dnp.MasterStackConfig()
            config.link.LocalAddr, config.link.RemoteAddr = 1, 10
            self.master = channel.AddMaster("ems", self.handler, application, config)
            self.master.AddClassScan(dnp.ClassField.AllEventClasses(), often, self.handler)
            self.master.Enable()
            yield self
        finally:
            manager.Shutdown()

    def try_commands(self):
        """Whether each of its commands was refused in so many words."""
        master = self.master
        clock = dnp.TimeAndInterval(dnp.DNPTime(1), 1, dnp.IntervalUnits.Seconds)
        commands = [
            lambda: master.DirectOperate(dnp.ControlRelayOutputBlock(), 2, lambda _: None),
            lambda: master.SelectAndOperate(dnp.AnalogOutputFloat32(1.0), 1, lambda _: None),
            lambda: master.Restart(dnp.RestartType.COLD, lambda _: None),
            lambda: master.Write(clock, 0),
        ]
        for command in commands:
            self.indications.clear()
            command()
            yield bool(wait_for(lambda: any("FUNC_NOT_SUPPORTED" in i for i in self.indications)))


class Iec104Ems(Ems):
    """It interrogates when it connects, and from then on only listens."""

    def address_of(self, row):
        return int(row["iec104_address"])

    @contextmanager
    def connected(self, port, is_listed=True):
        client = c104.Client(tick_rate_ms=50, command_timeout_ms=5000)
        self.connection = client.add_connection("127.0.0.1", port, c104.Init.MUTED)
        self.station, self.frames = self.connection.add_station(1), []

        def hear(message):
            info, is_event = message.info, message.cot == c104.Cot.SPONTANEOUS
            stamp = info.recorded_at.timestamp() if is_event else None
            self.heard.append(
                (message.io_address, Heard(info.value, info.quality.is_good(), stamp))
            )

        def take(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            hear(message)
            return c104.ResponseState.NONE

        # c104 holds a point to one type, so with and without a time tag are a mismatch to it.
        def take_other(
            connection: c104.Connection, message: c104.IncomingMessage, cause: c104.Umc
        ) -> None:
            if cause == c104.Umc.MISMATCHED_TYPE_ID:
                message.first()
                while message.next():
                    hear(message)

        def add(
            client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type
        ) -> None:
            station.add_point(io_address, point_type).on_receive(take)

        def keep(connection: c104.Connection, data: bytes) -> None:
            self.frames.append(c104.explain_bytes_dict(data))

        client.on_new_point(add)
        self.connection.on_receive_raw(keep)
        self.connection.on_unexpected_message(take_other)
        client.start()
        try:
            if is_listed:  # by hand, since c104's own start is sometimes skipped
                wait_for(lambda: self.connection.is_connected)
                self.connection.unmute()
                wait_for(lambda: self.connection.state == c104.ConnectionState.OPEN)
                self.connection.interrogation(1, wait_for_response=False)
            yield self
        finally:
            client.stop()

    def try_commands(self):
        switch = self.station.add_point(900, c104.Type.C_SC_NA_1)
        setpoint = self.station.add_point(901, c104.Type.C_SE_NC_1)
        commands = [
            lambda: switch.transmit(c104.Cot.ACTIVATION),
            lambda: setpoint.transmit(c104.Cot.ACTIVATION),
            lambda: self.connection.clock_sync(1),
        ]
        for command in commands:
            self.frames.clear()
            is_accepted = command()
            yield not is_accepted and wait_for(lambda: any(f.get("negative") for f in self.frames))
