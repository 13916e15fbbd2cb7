"""HL7 out, against python-hl7's server and hl7apy's validation."""

import asyncio
import shutil
import ssl
import subprocess
import threading

import hl7
import pytest
from hl7.mllp import start_hl7_server
from hl7apy.parser import parse_message

from streamdido.live.access import Address
from streamdido.live.outputs import delivery
from streamdido.live.outputs import hl7 as output
from streamdido.live.outputs.estimate import NOTICE, as_estimate
from tests.live.running import framed, free_ports, lines, replies, wait_for
from tests.outputs.stand_in import Outlet
from tests.support import ROOT

NOT_OK = ["uncalibrated", "warming_up", "no_signal", "stale", "unreliable"]


class Receiver:
    """python-hl7's server. `answer(message)` gives a code, several, "close" or nothing."""

    def __init__(self, answer=lambda message: "AA", port=0, tls=None):
        self.answer, self.messages, self.accepted = answer, [], []
        self._loop = asyncio.new_event_loop()
        starting = start_hl7_server(self._serve, "127.0.0.1", port, encoding="utf-8", ssl=tls)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._server = asyncio.run_coroutine_threadsafe(starting, self._loop).result()
        self.port = self._server.sockets[0].getsockname()[1]

    async def _serve(self, reader, writer):
        try:
            while True:
                message = await reader.readmessage()
                self.messages.append(message)
                for step in self.answer(message).split():
                    if step == "close":
                        return
                    writer.writemessage(message.create_ack(step))
                    if step == "AA":
                        self.accepted.append(message)
        except (asyncio.IncompleteReadError, OSError):
            pass
        finally:
            writer.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        async def close():
            self._server.close()
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        asyncio.run_coroutine_threadsafe(close(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def rows(message):
    return {str(obx[3][0][0]): str(obx[5]) for obx in message.segments("OBX")}


def stays(messages):
    return [int(message["PID.3"]) for message in messages]


@pytest.fixture
def send(record, monkeypatch):
    monkeypatch.setattr(output, "_REFUSAL_PAUSE", 0.01)
    monkeypatch.setattr(delivery, "_SHORTEST_PAUSE", 0.02)

    def run(receiver, count=3, tls=None, until_held_up=False):
        sending = output.HL7Output(Address("127.0.0.1", receiver.port), tls)
        return Outlet(record, count, until_held_up).run(sending)

    return run


def in_turn(*answers):
    left = list(answers)
    return lambda message: left.pop(0) if left else "AA"


@pytest.mark.parametrize("status", ["ok", *NOT_OK])
def test_a_message_is_valid_and_has_values_only_if_ok(record, status):
    record |= {"status": status, "reason": None if status == "ok" else "a|b", "model": "dido"}
    text = output.oru(as_estimate(record), 0)
    assert parse_message(text, validation_level=1).validate()
    message = hl7.parse(text)
    values = [rows(message)[f"DIDO_EST_{name}"] for name in ("MEAN", "SD", "LOWER", "UPPER")]
    assert values == (["5.123", "0.250", "4.500", "5.750"] if status == "ok" else [""] * 4)
    assert (message["OBR.7"], message["OBR.8"]) == ("20251220030500+0000", "20251220031000+0000")
    assert (rows(message)["DIDO_EST_STATUS"], message["NTE.3"]) == (status, NOTICE)
    assert {str(obx[3][0][2]) for obx in message.segments("OBX")} == {"99DIDO"}
    assert "6.875" not in text  # the measured CO


def test_the_header_can_be_set_and_tells_simulated_data_from_real(record):
    fields = {"msh-4": "A&E|1", "msh-6": "HOSP^1.2.3^ISO"}
    routing = output.hl7_output("1", fields, tls=False, authority=None, certificate=None).routing
    for flags, processing in ((["simulated"], "T"), ([], "P")):
        message = hl7.parse(output.oru(as_estimate(record | {"flags": flags}), 0, routing))
        shown = [message[field] for field in ("MSH.4", "MSH.5", "MSH.6.1.2", "MSH.11", "OBR.25")]
        assert shown == ["A&E|1", "", "1.2.3", processing, "R"]


def test_the_manual_shows_a_real_message(record):
    record |= {"model": "kalman-e76c12c2"}
    shown = output.oru(as_estimate(record), record["end"] + 60).replace("\r", "\n")
    assert shown in (ROOT / "docs" / "outputs.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("bed", ["OR-3", "A&E 1", "a|b^c~d\\e", "1\rOBX|9\x1c\x0b", "수술실 3"])
def test_a_beds_name_stays_text(record, bed):
    text = output.oru(as_estimate(record | {"bed": bed, "case": f"{bed}#1"}), 0)
    message = hl7.parse(text)
    assert (message["PV1.3"], message["PID.3"], len(message)) == (bed, f"{bed}#1", 11)
    assert not {"\x0b", "\x1c"} & set(text)


@pytest.mark.parametrize("bed", ["ICU^3^1", "^^Doc1&5&1", "A\\T\\E^^1"])
def test_a_monitors_location_goes_back_as_it_came(record, bed):
    assert f"\rPV1||U|{bed}\r" in output.oru(as_estimate(record | {"bed": bed}), 0)


@pytest.mark.parametrize("first", ["AE", "AR", "close", ""])
def test_a_message_is_resent_in_order_with_its_control_id(send, first, monkeypatch):
    answers, timeouts, timeout = in_turn("AA", first, first), [], asyncio.timeout

    def noted_timeout(seconds):
        timeouts.append((asyncio.get_running_loop(), timeout(seconds)))
        return timeouts[-1][1]

    def answer(message):
        if not (code := answers(message)):  # the time for an answer is up only when none is given
            loop, running = timeouts[-1]
            loop.call_soon_threadsafe(running.reschedule, 0)
        return code

    monkeypatch.setattr(asyncio, "timeout", noted_timeout)
    with Receiver(answer) as receiver:
        outlet = send(receiver)
    assert stays(receiver.messages) == [1, 2, 2, 2, 3]
    assert len({message["MSH.10"] for message in receiver.messages}) == 3
    assert (outlet.waiting, outlet.rejected, outlet.problem) == ([], 0, None)


@pytest.mark.parametrize("answer", ["CA AA", "AA close"])
def test_receivers_that_answer_twice_or_hang_up_get_each_message_once(send, answer):
    with Receiver(lambda message: answer) as receiver:
        send(receiver)
        wait_for(lambda: len(receiver.accepted) >= 3)
    assert stays(receiver.messages) == [1, 2, 3]


@pytest.mark.parametrize("code", ["AR", "AE", "CR"])
def test_messages_rejected_for_good_do_not_block_the_rest(send, code):
    with Receiver(lambda message: code if message["PID.3"] in "23" else "AA") as receiver:
        outlet = send(receiver, count=5)
    assert (stays(receiver.accepted), outlet.rejected, outlet.waiting) == ([1, 4, 5], 2, [])


def test_a_receiver_that_refuses_everything_for_a_while_loses_nothing(send):
    with Receiver(lambda message: "AR") as receiver:
        outlet = send(receiver, until_held_up=True)
    assert (len(outlet.waiting), outlet.rejected) == (3, 0)
    assert "refuses" in outlet.problem
    with Receiver(in_turn(*["AR"] * 9)) as receiver:
        assert send(receiver).rejected == 0
    assert sorted(stays(receiver.accepted)) == [1, 2, 3]


@pytest.mark.skipif(not shutil.which("openssl"), reason="no openssl to make a certificate")
def test_tls_checks_the_receiver_and_can_show_a_certificate(send, tmp_path):
    pem = tmp_path / "both.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", "-", "-out", "-"]
    pem.write_bytes(subprocess.run(make.split() + names, capture_output=True, check=True).stdout)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pem)
    context.load_cert_chain(pem)
    context.verify_mode = ssl.CERT_REQUIRED
    with Receiver(tls=context) as receiver:
        untrusting = output.hl7_output("1", {}, tls=True, authority=None, certificate=None).tls
        outlet = send(receiver, tls=untrusting, until_held_up=True)
        assert "certificate is not trusted" in outlet.problem
        assert receiver.messages == []
        trusting = output.hl7_output("1", {}, tls=False, authority=pem, certificate=pem).tls
        send(receiver, tls=trusting)
    assert stays(receiver.accepted) == [1, 2, 3]


def test_records_wait_for_a_receiver_across_a_restart_and_are_never_learned(serve):
    (port,) = free_ports(1)
    arguments = ("--send-hl7", f"127.0.0.1:{port}", "--map", "co=99DIDO/DIDO_EST_MEAN")
    service = serve(*arguments[:2])
    service.post([*lines(), lines()[-1] | {"discharge": True}])
    records = service.predictions(at_least=6)
    wait_for(lambda: service.metric('output_backlog{output="hl7"}') == 6)
    with Receiver(in_turn("AA", "AA", ""), port=port) as receiver:
        wait_for(lambda: len(receiver.messages) == 3)
        service.stop()
        service = serve(*arguments)
        wait_for(lambda: len(receiver.accepted) == 6)
    assert receiver.messages[2]["MSH.10"] == receiver.messages[3]["MSH.10"]
    sent = [rows(message)["DIDO_EST_MEAN"] for message in receiver.accepted]
    assert sent == [f"{r['mean']:.3f}" if r["status"] == "ok" else "" for r in records]
    assert any(sent)
    wait_for(lambda: service.metric('output_backlog{output="hl7"}') == 0)

    relabelled = str(receiver.accepted[-1]).replace("streamdido-estimate", "engine")
    with service.connect() as link:
        link.sendall(b"".join(framed(str(m)) for m in [*receiver.accepted, relabelled]))
        assert all("MSA|AA" in reply for reply in replies(link, 7))
    assert service.metric('messages_total{feed="mllp",outcome="ignored"}') == 7
