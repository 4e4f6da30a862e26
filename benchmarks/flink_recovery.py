"""Break a job on a standalone Flink cluster during an alarm, and compare its records with replay's.

    python benchmarks/flink_recovery.py [RECORDING]

It starts Kafka and `flink-cluster` on free ports, and plays the recording, or else a synthetic
oscillation. While the alarm is open it kills each TaskManager in turn with SIGKILL, so that one of
the two held the source. Then it stops the job with a savepoint, and resumes with another
parallelism and a changed setting. Last it puts that job under `run --supervise`, and kills the
JobManager. It exits 1 if a record is missing, or differs from replay's or from its own first copy,
or if there is ever a second job.
"""

import argparse
import os
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

sys.path += [str(Path(__file__).resolve().parents[1] / folder) for folder in ("tests", "infra")]

from direct import monitor
from live import Live, during
from services import FlinkApi, Stack
from verdicts import judge

from modewatch.connectors.recordings import read_recording
from modewatch.estimation.simulation import Event, Scenario, simulate

SYNTHETIC = Scenario(pmus=6, duration_s=190, events=(Event(0.8, 0.0, 10, 165),))
STEP_S = 12  # of data, played after a checkpoint and before each blow


class Trial:
    def __init__(self, live, blocks, stack):
        self.live, self.blocks, self.stack = live, blocks, stack
        self.cluster = stack.status("flink-cluster")
        self.api = FlinkApi(self.cluster["rest"])
        self.sent_s = min(block.windows.start for block in blocks)

    def run(self, *flags):
        return self.live.run(
            *("--runner=flink", f"--job-endpoint={self.cluster['endpoint']}"),
            f"--option=flink_master={self.cluster['rest'].removeprefix('http://')}",
            "--option=environment_type=EXTERNAL",
            f"--option=environment_config={self.cluster['worker_pool']}",
            *flags,
        )

    def submit(self, *flags):
        self.submitter = self.run(*flags)
        (self.job,) = self.live.wait_until(self.api.jobs, "the job")
        self.live.wait_for_heartbeat()

    def play_to(self, time_s):
        """Returns once the last window that the grace period lets close has its status."""
        self.live.publish(during(self.blocks, self.sent_s, time_s))
        self.sent_s = time_s
        self.live.wait_for_window(time_s - 2)

    def count(self, kind):
        return self.api.checkpoints(self.job)["counts"][kind]

    def await_checkpoint(self):
        before = self.count("completed")
        self.live.wait_until(lambda: self.count("completed") > before, "a checkpoint")

    def kill(self, name):
        """Just after results that no checkpoint holds, and with more data on its way."""
        self.await_checkpoint()
        restores = self.count("restored")
        self.live.publish(during(self.blocks, self.sent_s, self.sent_s + STEP_S))
        self.live.wait_for_window(self.sent_s + 1)
        self.sent_s += STEP_S
        os.kill(self.stack.status("flink-cluster")[name], signal.SIGKILL)
        killed = time.monotonic()
        self.live.wait_until(lambda: self.count("restored") > restores, "a restore")
        self.play_to(self.sent_s + 3)
        print(f"Killed {name}: new results after {time.monotonic() - killed:.0f} s", flush=True)

    def kill_jobmanager(self):
        """The new one has no jobs, and more data comes while there is none."""
        lost = self.job
        os.kill(self.stack.status("flink-cluster")["jobmanager"], signal.SIGKILL)
        killed = time.monotonic()
        self.live.publish(during(self.blocks, self.sent_s, self.sent_s + STEP_S))
        self.sent_s += STEP_S
        self.stack.up("flink-cluster")
        (self.job,) = self.live.wait_until(self.api.jobs, "the job to come back")
        assert self.job != lost
        self.play_to(self.sent_s + 3)
        print(f"Killed jobmanager: new results after {time.monotonic() - killed:.0f} s", flush=True)

    def stop_with_savepoint(self):
        self.live.publish(during(self.blocks, self.sent_s, self.sent_s + STEP_S))
        self.live.wait_for_window(self.sent_s + 1)
        self.sent_s += STEP_S
        request = self.api.ask(f"/jobs/{self.job}/stop", {"drain": False})["request-id"]
        path = f"/jobs/{self.job}/savepoints/{request}"
        outcome = self.live.wait_until(lambda: self.api.ask(path).get("operation"), "a savepoint")
        assert "location" in outcome, outcome
        self.live.wait_until(lambda: not self.api.jobs(), "the job to stop")
        return outcome["location"]


def compare(live, expected, end_s):
    """A record that differs from its first copy counts as unexpected."""
    met = []
    found = {
        "alarms": live.read("alarms"),
        "modes": live.read("modes"),
        "statuses": live.statuses(),
    }
    for name, records in found.items():
        copies = Counter(record for record in records if record.time <= end_s)
        wanted = {record for record in getattr(expected, name) if record.time <= end_s}
        print(f"{name}: {len(wanted)} in replay, {copies.total() - len(copies)} repeats")
        met.append(judge("missing", len(wanted - copies.keys()), most=0))
        met.append(judge("unexpected", len(copies.keys() - wanted), most=0))
    for role, name in (("node_estimates", "node"), ("pmu_status", "pmu")):
        copies = Counter(live.read(role))
        places = {(getattr(record, name), record.time) for record in copies}
        print(f"{role}: {len(places)} written, {copies.total() - len(copies)} repeats")
        met.append(judge("unlike their first copies", len(copies) - len(places), most=0))
    views = {(view.node, view.time) for view in live.read("node_estimates")}
    due = {(estimate.node, estimate.window + 1) for estimate in expected.diffused}
    missing = [place for place in due - views if place[1] <= end_s]
    met.append(judge("node estimates missing", len(missing), most=0))
    repeats = len(found["statuses"]) - len(set(found["statuses"]))
    return all([*met, judge("windows done twice, which shows a rewind", repeats, least=1)])


def assert_open(live, alarm):
    states = {record.state for record in live.read("alarms") if record.alarm_id == alarm.alarm_id}
    assert "raised" in states and "cleared" not in states, "the alarm must still be open"


def run(stack, folder, blocks):
    bootstrap = stack.up("kafka")["bootstrap"]
    stack.up("flink-cluster")
    with Live(bootstrap, folder, blocks, live={"silence_s": 600}) as live:
        expected, trial = monitor(blocks, live.settings), Trial(live, blocks, stack)
        alarm = expected.raised[0]
        trial.submit("--parallelism=2")
        assert trial.submitter.stop() == 0, "the job must not need its submitter"
        assert trial.run().wait() == 2, "a second job must be refused"
        trial.play_to(int(alarm.time) + 3)
        trial.kill("taskmanager-1")
        stack.up("flink-cluster")
        trial.kill("taskmanager-2")

        savepoint = trial.stop_with_savepoint()
        assert_open(live, alarm)
        # With --fresh the state topic is ignored, so only the savepoint can hold the alarm.
        changes = "--parallelism=1", "--set=live.save_every_s=20", "--fresh"
        trial.submit(f"--savepoint={savepoint}", *changes)
        assert trial.api.checkpoints(trial.job)["latest"]["restored"]["is_savepoint"]
        print("Resumed from the savepoint", flush=True)

        # Two more saves, since --fresh has told the state topic to forget the earlier ones.
        trial.play_to(trial.sent_s + 42)
        assert trial.submitter.stop() == 0
        supervisor = trial.run("--supervise", "--parallelism=2")
        live.wait_until(lambda: trial.job in supervisor.stdout, "the supervisor to find the job")
        assert_open(live, alarm)
        trial.kill_jobmanager()
        end_s = max(block.windows.stop for block in blocks)
        trial.play_to(end_s)
        trial.await_checkpoint()
        assert [job["id"] for job in trial.api.ask("/jobs")["jobs"]] == [trial.job]
        assert supervisor.stop() == 0 and not trial.api.jobs(), "SIGTERM must cancel the job"
        return compare(live, expected, end_s - 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording", nargs="?", type=Path, help="its first alarm must last 105 s")
    path = parser.parse_args().recording
    blocks = read_recording([path]).blocks if path else simulate(SYNTHETIC)
    folder = Path(tempfile.mkdtemp(prefix="flink-recovery-"))
    print(f"Logs are in {folder}", flush=True)
    stack = Stack(folder)
    with stack.kept():
        return run(stack, folder, blocks)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
