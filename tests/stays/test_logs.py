"""A saved log and the live service cut any sequence of messages alike."""

import random

import pytest

from streamdido.ingest.hl7.log import read_log
from streamdido.ingest.options import ReadOptions, make_matcher
from streamdido.live.ward.events import (
    EndStay,
)
from streamdido.pipeline.settings import window_rules
from streamdido.windows import open_windows
from tests.live.running import T0
from tests.stays.wards import PIPELINE, adt, hl7, run, stays, with_hl7

MATCHER = make_matcher(window_rules(PIPELINE), ReadOptions())


def messages_of(seed):
    """Two beds and two senders, with every mishap that the rules know."""
    rng, messages = random.Random(seed), []
    beds = {bed: {"time": T0, "pace": 20, "id": ""} for bed in ("OR-3", "OR-4")}
    for number in range(rng.randint(5, 200)):
        name = rng.choice(list(beds))
        bed, chance = beds[name], rng.random()
        bed["time"] += bed["pace"]
        # Each heart rate is unique, and so shows where its message went.
        row = {"bed": name, "time": bed["time"], "hr": 60 + number / 4}
        if chance < 0.03:
            bed["id"] = rng.choice(["", "A", "B", "A^^^NORTH", "A^^^SOUTH"])
        elif chance < 0.07:
            bed["time"] += rng.choice([150, 1000, 2000, 30_000, 90_000, -600, -9000])
        elif chance < 0.09:
            bed["pace"] = rng.choice([20, 60, 300, 3600])
        elif chance < 0.12:
            row["time"] += rng.choice([-1e6, -4000, -100, 400, 4000, 1e6])
        elif chance < 0.14:
            row["hr"] = 0
        elif chance < 0.17:
            messages += messages[-rng.randint(1, 9) :]
        elif chance < 0.20:
            move = rng.choice(["A01", "A02", "A03", "A11", "A17"])
            visit = (rng.choice(["", "A", "B"]), name, rng.choice(list(beds)))
            messages.append(adt(move, bed["time"] + rng.choice([-3000, 0]), visit))
        messages.append(hl7(row, bed["id"], "Other" if rng.random() < 0.05 else "Monitor"))
    return messages


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("seed", range(30))
def test_a_log_and_the_service_cut_alike(seed, merged, monkeypatch):
    messages, pipeline = messages_of(seed), with_hl7(merge_senders=merged)
    text = "\n".join(messages).replace("\r", "\n").encode()
    recordings = read_log(iter([text]), "ward", MATCHER, ReadOptions(), pipeline.hl7)
    logged = [set(one.channels[0].values.tolist()) for one in recordings if one.channels]

    windowed, cut = {}, open_windows.cut

    def watched(channels, rules, carry):  # each stay has a carry of its own
        windowed.setdefault(id(carry), (carry, set()))[1].update(channels[0].values.tolist())
        return cut(channels, rules, carry)

    monkeypatch.setattr(open_windows, "cut", watched)
    ward = run(messages, pipeline=pipeline)
    run([EndStay(bed, case) for bed, case, *_ in ward.stays()], ward)
    live = [values for _, values in windowed.values()]

    # A log has no closed windows, so it keeps what came too late for the service.
    late = set().union(*logged) - set().union(*live)
    assert len(late) <= ward.dropped["late"]
    assert sorted(sorted(stay - late) for stay in logged) == sorted(map(sorted, live))
    assert len(live) == len(stays(ward))
