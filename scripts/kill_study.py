"""Kill the service at random moments, and check that no record is lost, doubled or changed.

    python scripts/kill_study.py [KILLS] [SEED]

Simulated beds are sent over HTTP and MLLP in turn, with boluses, new patients, withdrawals, moves
and resumes. Whatever was not acknowledged is sent again. A second service gets the same steps and
is never stopped. In the end both must hold the same records and boluses, and every record that a
client saw between two kills must be there unchanged.

Each start is a fork of this process, which saves the imports and so needs a Unix. Checkpoints are
made frequent and cut into small parts, so that kills land in them too. A kill does not lose what
the kernel holds, so this says nothing about a power cut.
"""

import json
import os
import random
import signal
import socket
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from datetime import UTC, datetime
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import requests

from streamdido import simulate
from streamdido.cli import main as command_line
from streamdido.live.player.feeder import hl7_message
from streamdido.live.player.playlist import Reading
from streamdido.live.service import applier
from streamdido.live.store import writer

BEDS, START, SECONDS_APART = ("a", "b", "c"), 1_766_199_900, 20
STAY_MINUTES, BOLUS_MINUTES = 180, 15
# At these minutes of each stay, the first patient leaves for the spare bed, and comes back.
SPARE, MOVES, MINUTES_AWAY = "d", (47, 107), 8
LONGEST_LIFE = 0.25  # in seconds, once it is ready; one kill in ten comes before that


class Service:
    """A child of this process. A second child kills it, wherever both it and the sender are."""

    def __init__(self, state: Path) -> None:
        self._log = state.with_suffix(".log")
        self._log.write_text("")
        self._killer = None
        self._process = os.fork()
        if not self._process:
            try:
                os.dup2(os.open(self._log, os.O_WRONLY), sys.stderr.fileno())
                sys.argv[1:] = ["serve", "--state", str(state), "--http", "0", "--mllp", "0"]
                command_line()
            finally:
                os._exit(1)

    def wait_until_ready(self) -> None:
        while not (found := [entry for entry in self._logged() if entry["event"] == "ready"]):
            assert os.waitpid(self._process, os.WNOHANG) == (0, 0), self._log.read_text()
            time.sleep(0.002)
        self._url, self._port = found[0]["http"], int(found[0]["mllp"].rpartition(":")[2])
        self._http = requests.Session()
        self._http.trust_env = False

    def kill_after(self, seconds: float) -> None:
        self._killer = os.fork()
        if not self._killer:
            time.sleep(seconds)
            os.kill(self._process, signal.SIGKILL)
            os._exit(0)

    def wait_for_death(self) -> None:
        os.waitpid(self._killer, 0)
        _, status = os.waitpid(self._process, 0)
        assert os.waitstatus_to_exitcode(status) == -signal.SIGKILL, self._log.read_text()
        assert all(entry["level"] != "error" for entry in self._logged()), self._log.read_text()

    def ask(self, method: str, path: str, body: str = "") -> dict:
        reply = self._http.request(method, self._url + path, data=body, timeout=60)
        assert reply.ok, reply.text
        return reply.json()

    def send(self, step: dict) -> None:
        if step["kind"] == "http":
            self.ask("POST", "/v1/samples", "\n".join(map(json.dumps, step["lines"])))
        elif step["kind"] == "mllp":
            self._send_hl7(list(map(as_hl7, step["lines"])))
        elif step["kind"] == "transfer":
            self._send_hl7([step["message"]])
        elif step["kind"] == "resume":
            self.ask("POST", "/v1/stays/resume", json.dumps({"bed": step["bed"]}))
        else:
            self.ask("DELETE", f"/v1/measurements/{step['id']}")

    def records(self, after: int = 0) -> list[dict]:
        found = []
        while after is not None:
            page = self.ask("GET", f"/v1/predictions?after={after}")
            found, after = found + page["predictions"], page["next"]
        return found

    def boluses(self, bed: str) -> list[dict]:
        return self.ask("GET", f"/v1/measurements?bed={bed}")["measurements"]

    def _send_hl7(self, messages: list[str]) -> None:
        with socket.create_connection(("127.0.0.1", self._port), timeout=60) as link:
            for message in messages:
                link.sendall(b"\x0b" + message.encode() + b"\x1c\r")
            answers = b""
            while answers.count(b"\x1c\r") < len(messages):
                if not (piece := link.recv(65536)):
                    raise ConnectionResetError
                answers += piece
        assert answers.count(b"MSA|AA") == len(messages), answers

    def _logged(self) -> list[dict]:
        return [json.loads(line) for line in self._log.read_text().split("\n")[:-1]]


def as_hl7(line: dict) -> str:
    values = {k: v for k, v in line.items() if k not in ("bed", "patient", "time", "simulated")}
    return hl7_message(Reading(0, line["bed"], line["patient"], line["time"], values, True), 1)


def place_of(bed: str, minute: int) -> str | None:
    """Of the patient who began in that bed."""
    if bed != BEDS[0]:
        return bed
    if any(0 <= minute - moved < MINUTES_AWAY for moved in MOVES):
        return None
    return SPARE if MOVES[0] < minute < MOVES[1] else bed


def moves(minute: int) -> Iterator[dict]:
    """Nobody vouches for the way out until a person does. ADT reports the way back."""
    stay, of_stay = divmod(minute, STAY_MINUTES)
    if of_stay == MOVES[0] + MINUTES_AWAY + 4:
        yield {"kind": "resume", "bed": SPARE}
    if of_stay == MOVES[1] + 2:
        time = f"{datetime.fromtimestamp(START + 60 * minute, UTC):%Y%m%d%H%M%S}+0000"
        header = f"MSH|^~\\&|HIS||||{time}||ADT^A02|1|P|2.6"
        visit = f"PID|||{BEDS[0]}{stay}\rPV1||I|{BEDS[0]}|||{SPARE}"
        yield {"kind": "transfer", "message": f"{header}\r{visit}"}


def minutes() -> Iterator[list[dict]]:
    """The lines of each minute, for ever."""
    for stay in range(sys.maxsize):
        patients = [simulate(seed=3 * stay + n, hours=STAY_MINUTES / 60) for n in range(len(BEDS))]
        for minute in range(STAY_MINUTES):
            lines = []
            for second in range(60 * minute, 60 * minute + 60, SECONDS_APART):
                for bed, columns in zip(BEDS, patients, strict=True):
                    line = {name: float(column[second // 2]) for name, column in columns.items()}
                    if second % (60 * BOLUS_MINUTES) != 60:
                        del line["co"]
                    line = {name: value for name, value in line.items() if value == value}
                    line["time"] = START + 60 * STAY_MINUTES * stay + second
                    if place := place_of(bed, minute):
                        names = {"bed": place, "patient": f"{bed}{stay}", "simulated": True}
                        lines.append(line | names)
            yield lines


def steps(calm: Service, chance: random.Random) -> Iterator[dict]:
    """Each has been sent to the calm service, which also names the boluses to withdraw."""
    for minute, lines in enumerate(minutes()):
        step = {"kind": "mllp" if minute % 2 else "http", "lines": lines}
        calm.send(step)
        yield step
        for move in moves(minute):
            calm.send(move)
            yield move
        if step["kind"] == "http" and chance.random() < 0.1:
            bed = chance.choice(BEDS)
            stay_began = START + 60 * (minute - minute % STAY_MINUTES)
            standing = [
                bolus
                for bolus in calm.boluses(bed)
                if bolus["time"] >= stay_began and bolus["state"] != "withdrawn"
            ]
            if standing:
                step = {"kind": "withdrawal", "id": chance.choice(standing)["id"]}
                calm.send(step)
                yield step


def main(kills: int = 1000, seed: int = 1) -> None:
    chance, began = random.Random(seed), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = ["serve", "--state", folder, "--http", "0", "--check"]
        with suppress(SystemExit), redirect_stdout(None):
            command_line()  # so that each fork has all that it would import
        calm = Service(Path(folder, "calm"))
        try:
            calm.wait_until_ready()
            applier.CHECKPOINT_EVENTS, writer.PART_BYTES = 60, 4000
            counts = run(calm, Path(folder, "killed"), kills, chance)
        finally:
            calm.kill_after(0)
            calm.wait_for_death()
    print(
        f"{kills:,} kills in {time.monotonic() - began:.0f} s; no record lost, doubled or changed."
    )
    for name, count in counts.items():
        print(f"{count:9,} {name}")


def run(calm: Service, state: Path, kills: int, chance: random.Random) -> Counter[str]:
    source, unsent = steps(calm, chance), []
    seen: list[dict] = []
    counts, start_seconds = Counter[str](), 0.0
    for _ in range(kills):
        while len(unsent) < 200:  # made beforehand, so that the doomed service is never idle
            unsent.append(next(source))
        service, started = Service(state), time.monotonic()
        if chance.random() < 0.1:
            service.kill_after(chance.uniform(0, start_seconds))
            counts["kills at the start"] += 1
        else:
            service.wait_until_ready()
            start_seconds = time.monotonic() - started
            service.kill_after(chance.uniform(0, LONGEST_LIFE))
            with suppress(OSError):
                while unsent:
                    service.send(unsent[0])
                    counts[f"{unsent.pop(0)['kind']} steps acknowledged between kills"] += 1
                    if chance.random() < 0.2:
                        seen += service.records(after=seen[-1]["id"] if seen else 0)
        service.wait_for_death()
    counts["records seen between kills"] = len(seen)
    counts["records compared"] = compare(calm, Service(state), unsent, seen)
    return counts


def compare(calm: Service, survivor: Service, unsent: list[dict], seen: list[dict]) -> int:
    try:
        survivor.wait_until_ready()
        for step in unsent:
            survivor.send(step)
        for service in (calm, survivor):  # this reply waits for all that was sent before it
            service.send({"kind": "http", "lines": [{"bed": "last", "time": START, "hr": 70}]})
        found = survivor.records()
        assert found == calm.records(), "the records differ from the calm service's"
        assert found[: len(seen)] == seen, "a record changed after a client saw it"
        for bed in (*BEDS, SPARE):
            assert survivor.boluses(bed) == calm.boluses(bed), "the boluses differ"
        assert any("resumed" in record["flags"] for record in found), "no stay was resumed"
        return len(found)
    finally:
        survivor.kill_after(0)
        survivor.wait_for_death()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
