"""A simulated ward with mishaps: nobody gets another's CO, and everybody keeps their own.

Patient n has a heart rate of 60 + n, so each record shows whose body it is of. Their COs lie
between n + 2 and n + 3. For more seeds, set STREAMDIDO_TEST_SEEDS.
"""

import os
import random
from dataclasses import dataclass, field
from statistics import fmean

import pytest

from streamdido.stays.events import Silence
from tests.live.running import T0
from tests.stays.wards import adt, co_at, hl7, restarted, run
from tests.support import seeds

BEDS = ["ICU^1^1", "ICU^1^2", "ICU^1^3"]


@dataclass
class Patient:
    number: int
    bed: str
    since: int  # the minute at which their vital signs began in this bed
    measured: list = field(default_factory=list)  # (window, mean, the minute that it was known)
    used: int = 0
    busy_until: int = 0

    @property
    def id(self):
        return f"{self.number}^^^HOSP"

    def new_co(self):
        self.used += 1
        return round(self.number + 2 + self.used * 37 % 97 / 100, 2)


class SimulatedWard:
    def __init__(self, seed):
        self.rng, self.minute, self.sent, self.due = random.Random(seed), 0, [], []
        self.everybody = [Patient(1, BEDS[0], 0), Patient(2, BEDS[1], 0)]
        self.present = list(self.everybody)
        self.was_in = {}  # by bed, the last patient who moved out of it
        self.screens = {}  # by bed, the CO that its monitor repeats in every message
        self.repeats = dict(zip(BEDS, self.rng.choices([True, False], k=3), strict=True))

    def step(self):
        self.minute += 1
        for patient in list(self.present):
            if self.minute >= patient.since:
                self.send_vitals(patient)
            if self.minute > max(patient.busy_until, patient.since + 6) and self.rng.random() < 0.2:
                mishaps = [self.noise, self.artefact, self.deletion, self.outage, self.move]
                self.rng.choice([*mishaps, self.leave, *[self.series, self.charted] * 2])(patient)
        for minute, action in list(self.due):
            if minute == self.minute:
                action()
        if self.rng.random() < 0.03:
            self.sent += [one for one in self.sent[-self.rng.randint(1, 12) :] if "ORU" in str(one)]
        if self.rng.random() < 0.02:
            self.sent.append("restart")

    def send_vitals(self, patient):
        row = {"bed": patient.bed, "time": T0 + 60 * self.minute, "hr": 60 + patient.number}
        row |= {"sbp": 110 + self.minute % 7, "dbp": 60, "mbp": 78}
        if self.repeats[patient.bed] and patient.bed in self.screens:
            row["co"] = self.screens[patient.bed]
        self.sent.append(hl7(row, patient.id))

    def show(self, patient, co, **options):
        self.screens[patient.bed] = co
        self.sent.append(co_at(self.minute + 0.5, co, patient.id, patient.bed, **options))

    def tell(self, name, *visits):
        self.sent.append(adt(name, T0 + 60 * self.minute, *visits))

    def series(self, patient):
        values = [patient.new_co() for _ in range(self.rng.choice([1, 1, 3, 5]))]
        for n, co in enumerate(values):
            self.due.append((self.minute + n, lambda co=co: self.show(patient, co)))
        patient.measured.append((self.minute // 5, fmean(values), self.minute + len(values) + 5))
        patient.busy_until = self.minute + len(values) + 6

    def charted(self, patient):
        """From a second sender, late, and under the bed that the patient was in then."""
        message = co_at(self.minute + 0.2, co := patient.new_co(), patient.id, patient.bed, "Chart")
        arrives = self.minute + self.rng.choice([0, 8, 20])
        self.due.append((arrives, lambda: self.sent.append(message)))
        patient.measured.append((self.minute // 5, co, arrives))
        patient.busy_until = self.minute + 6

    def artefact(self, patient):
        self.sent.append(co_at(self.minute + 0.5, 99.9, patient.id, patient.bed))

    def deletion(self, patient):
        """The screen goes back to what it showed before, whoever's that was."""
        bed, before, minute = patient.bed, self.screens.get(patient.bed), self.minute
        self.show(patient, co := patient.new_co())

        def delete():
            self.screens.pop(bed)
            self.screens |= {bed: before} if before else {}
            self.sent.append(co_at(minute + 0.5, co, patient.id, bed, status="D"))

        self.due.append((minute + 2, delete))
        patient.measured.append((minute // 5, None, minute + 3))
        patient.busy_until = minute + 6

    def noise(self, patient):
        own, kind = (patient.id, patient.bed), self.rng.randrange(3)
        if kind == 0:
            self.tell("A02", (*own, patient.bed))
        elif kind == 1:
            self.tell("A03", own)
            self.tell("A13", own)
        else:
            self.tell("A02", (patient.id, "WARD^9^9", patient.bed))
            self.tell("A12", (*own, "WARD^9^9"))

    def outage(self, patient):
        self.sent.append(Silence(patient.bed, ends_stay=True))

    def move(self, patient):
        (bed,) = set(BEDS) - {one.bed for one in self.present}
        # Unless ADT vouches for it, the id must be new to the monitor.
        if self.rng.random() < 0.5 or self.was_in.get(bed) is patient:
            self.tell("A02", (patient.id, bed, patient.bed))
        self.was_in[patient.bed] = patient
        patient.bed, patient.since = bed, self.minute + self.rng.choice([4, 12, 40])

    def leave(self, patient):
        if len(self.everybody) < 8:
            self.tell("A03", (patient.id, patient.bed))
            self.present.remove(patient)
            newcomer = Patient(len(self.everybody) + 1, patient.bed, self.minute + 5)
            self.everybody.append(newcomer)
            self.present.append(newcomer)


@pytest.mark.parametrize("seed", seeds(int(os.environ.get("STREAMDIDO_TEST_SEEDS", 20)), quick=6))
def test_nobody_gets_anothers_co_and_everybody_keeps_their_own(seed):
    simulated, ward, checked = SimulatedWard(seed), run([]), 0
    for _ in range(180):
        known = len(simulated.sent)
        simulated.step()
        for item in simulated.sent[known:]:
            ward = restarted(ward) if item == "restart" else run([item], ward)
            for filed_as, record, detail in ward.outputs:
                if "hr" in detail["inputs"]:
                    patient = simulated.everybody[round(detail["inputs"]["hr"][0]) - 61]
                    assert filed_as.id == str(patient.number)
                    checked += check(record, patient, simulated.minute)
            ward.outputs.clear()
    assert checked > 3


def check(record, patient, now):
    for co in filter(None, (record["observed_mean"], record["last_co"])):
        assert int(co) == patient.number + 2, "another's CO"
    window = (record["start"] - T0) // 300
    if "charted_inputs" in record["flags"]:  # a stay of one message is too short to be judged
        return False
    if any(
        at <= window and (known >= now - 1 or at == window) for at, _, known in patient.measured
    ):
        return False  # a measurement is under way
    earlier = [(at, co) for at, co, _ in patient.measured if at < window and co]
    at, co = earlier[-1] if earlier else (None, None)
    assert record["last_co"] == (co and pytest.approx(co)), "not their own latest CO"
    assert record["co_age"] == (co and 300 * (window - at))
    return bool(co)
