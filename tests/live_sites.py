"""Drive `modewatch node` processes through a recording in stages, so that no stall matters."""

import re
from itertools import groupby

from live import Live, during

from modewatch.console.commands.init import arrange_in_ring
from modewatch.console.printing.settings_text import settings_text
from modewatch.schemas.reports import LinkStatus

# Sites then keep in step at any speed. A missing neighbour costs the deadline once.
PATIENT = {"live": {"silence_s": 600}, "exchange": {"deadline_s": 10}}


class LiveSites(Live):
    """A ring of `count` sites. Records are read from the broker of the site that wrote them."""

    def __init__(self, bootstrap, folder, blocks, count, **sections):
        super().__init__(bootstrap, folder, blocks, **PATIENT | sections)
        self.blocks, self.running, self.away, self._sent_s = blocks, {}, {}, 0
        self.settings = arrange_in_ring(self.settings, count)
        self.change()

    def __exit__(self, *failure):
        for live in self.away.values():
            live.__exit__(*failure)
        super().__exit__(*failure)

    def change(self, **sections):
        self.settings = self.settings.model_copy(update=sections)
        self.config.write_text(settings_text(self.settings), encoding="utf-8")

    def move(self, name, bootstrap):
        """Give a site a broker of its own."""
        moved = {"kafka": {"bootstrap": bootstrap}}
        sites = self.settings.sites
        self.change(sites=tuple(s.model_copy(update=moved) if s.name == name else s for s in sites))
        self.away[name] = Live(bootstrap, self.folder, topics=dict(self.settings.topics))

    def of(self, name, role, kind=object):
        return [r for r in self.away.get(name, self).read(role, kind) if r.site == name]

    def modes(self, *names):
        return [self.of(name, "modes") for name in names or self.running]

    def link(self, name, other):
        """What `name` has made of `other`, in order."""
        told = (s.status for s in self.of(name, "status", LinkStatus) if s.other == other)
        return [status for status, _ in groupby(told)]  # one is repeated when its cause is found

    def launch(self, *names):
        for name in names:
            self.running[name] = self.start("node", "--site", name, "--state", self.folder)
        self.wait_until(
            lambda: all("Running" in c.stdout for c in self.running.values()), "a start"
        )

    def advance(self, time_s):
        """Publish enough to close the window that ends then, and wait until all have."""
        blocks, self._sent_s = during(self.blocks, self._sent_s, time_s + 2), time_s + 2
        hosts = {pmu: self.away.get(s.name, self) for s in self.settings.sites for pmu in s.pmus}
        for live in {
            hosts[p] for s in self.settings.sites if s.name in self.running for p in s.pmus
        }:
            live.publish([block for block in blocks if hosts[block.pmu] is live], batch=10)
        self.wait_for_sites(time_s)

    def wait_for_sites(self, time_s):
        for name in self.running:
            self.wait_until(
                lambda name=name: any(
                    s.site == name and s.time >= time_s
                    for s in self.away.get(name, self).statuses()
                ),
                f"{name} to reach {time_s} s",
            )

    def kill(self, name):
        """The next window waits out the deadline. Let it, before more are due."""
        self.running.pop(name).kill()
        self.advance(self._sent_s - 1)

    def revive(self, name):
        self.launch(name)
        self.wait_for_sites(self._sent_s - 2)
        for _ in range(2):
            self.advance(self._sent_s - 1)

    def stop_all(self, but_for=""):
        """Each must have said nothing on stderr, but for what matches that pattern."""
        for command in self.running.values():
            command.process.terminate()
        for command in self.running.values():
            assert (command.wait(), re.sub(but_for, "", command.stderr)) == (0, "")
            assert command.stdout.endswith("the state is saved.\n")
