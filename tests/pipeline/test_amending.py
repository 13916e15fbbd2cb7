"""Taking a CO out of a live stay, or putting one in, after its window has closed."""

import msgspec
import pytest
from msgspec.structs import replace

from streamdido import load_pipeline
from streamdido.pipeline.memory import StayMemory
from streamdido.pipeline.predictor import Predictor, PredictorState
from streamdido.windows.model import Measure
from tests.support import PERSONAL, pipeline_file, simulated_frame, windows_of

WINDOWS = windows_of(simulated_frame(1, 12))
BEDSIDE = load_pipeline("bedside")
UNTYPICAL = replace(BEDSIDE, model=replace(BEDSIDE.model, typical={}))


def bolus(co):
    return Measure(co, None, 1, "entered")


def live(boluses, pipeline=BEDSIDE, until=120, windows=WINDOWS):
    predictor, stay = Predictor(pipeline), StayMemory("A")
    for n, window in enumerate(windows[:until]):
        predictor.step(stay, with_bolus(window, boluses.get(n)))
    return predictor, stay


def with_bolus(window, co):
    measures = {name: measure for name, measure in window.measures.items() if name != "co"}
    return window._replace(measures=measures | ({"co": bolus(co)} if co else {}))


def next_records(predictor, stay):
    own, other = (predictor.step(one, WINDOWS[130]) for one in (stay, StayMemory("B")))
    return own, other, predictor.coefficients


@pytest.mark.parametrize("wrong", [0, 3, 31, 70, 119])
@pytest.mark.parametrize("right", [None, 5.1])
def test_an_amended_stay_is_one_that_never_had_the_value(wrong, right):
    good = {2: 5.0, 32: 5.5, 71: 4.8}
    predictor, stay = live(good | {wrong: 15.0})
    stored = msgspec.msgpack.encode(
        (predictor.state(), {stay.case: predictor.model.subject_state(stay.case)}, stay)
    )
    state, stays, stay = msgspec.msgpack.decode(
        stored, type=tuple[PredictorState, dict, StayMemory]
    )
    predictor = Predictor(BEDSIDE, state, stays)
    assert predictor.amend(stay, WINDOWS[wrong].start, right and bolus(right))
    assert next_records(predictor, stay) == next_records(*live(good | {wrong: right}))


def test_amendments_can_follow_each_other_down_to_no_co_at_all():
    predictor, stay = live({2: 5.0, 50: 15.0})
    assert predictor.amend(stay, WINDOWS[2].start, None)
    assert predictor.amend(stay, WINDOWS[50].start, None)
    assert predictor.step(stay, WINDOWS[130]).status == "warming_up"


def test_without_a_typical_co_a_withdrawn_first_one_does_not_stay_in_its_place():
    predictor, stay = live({2: 15.0, 10: 5.0}, UNTYPICAL, until=20)
    assert predictor.amend(stay, WINDOWS[2].start, None)
    assert next_records(predictor, stay) == next_records(*live({10: 5.0}, UNTYPICAL, until=20))


@pytest.mark.parametrize("has_left", [False, True])
@pytest.mark.parametrize("wrong", [15.0, 7.0])
def test_nor_does_it_once_another_patient_has_had_a_co(wrong, has_left):
    predictor, stay = live({2: wrong}, UNTYPICAL, until=5)
    other = StayMemory("C")
    for window in WINDOWS[5:8]:
        predictor.step(other, with_bolus(window, 5.0))
    if has_left:
        predictor.discharge(other)
    assert predictor.amend(stay, WINDOWS[2].start, None)
    states = {} if has_left else {"C": predictor.model.subject_state("C")}
    predictor = Predictor(UNTYPICAL, predictor.state(), states)
    for bed in (stay, StayMemory("B"), other):
        record = predictor.step(bed, with_bolus(WINDOWS[8], None)._replace(start=70_000))
        assert record.mean == pytest.approx(5, rel=0.1)


def test_free_shapes_are_learned_again_too(tmp_path):
    path = pipeline_file(tmp_path, ("[model]", '[model]\nshape = "quantiles"'), base="bedside")
    windows = windows_of(simulated_frame(1, 1), path)
    records = []
    for is_wrong in (True, False):
        predictor, stay = Predictor(load_pipeline(path)), StayMemory("A")
        for n, window in enumerate(windows[:-1]):
            predictor.step(stay, with_bolus(window, 15.0) if is_wrong and n == 3 else window)
        if is_wrong:
            predictor.amend(stay, windows[3].start, windows[3].measures["co"])
        records.append(predictor.step(stay, windows[-1]))
    assert records[0] == records[1]


def test_a_late_co_is_taken_for_two_hours():
    predictor, stay = live({})
    assert not predictor.amend(stay, WINDOWS[10].start, bolus(6.0))
    assert predictor.amend(stay, WINDOWS[95].start, bolus(6.0))
    assert next_records(predictor, stay) == next_records(*live({95: 6.0}))


def test_the_log_of_a_stay_without_boluses_stays_short():
    predictor, stay = Predictor(BEDSIDE), StayMemory("A")
    for window in WINDOWS:
        predictor.step(stay, window)
    assert sum(len(snapshot.windows) for snapshot in stay.log) <= 60


def test_an_earlier_kind_of_model_is_calibrated_again_and_learns_nothing_twice():
    predictor, stay = live({2: 5.0, 100: 15.0, 110: 5.2}, load_pipeline(PERSONAL))
    alpha = predictor.coefficients
    assert predictor.amend(stay, WINDOWS[110].start, None)
    assert predictor.amend(stay, WINDOWS[100].start, None)
    assert (stay.last_co, predictor.coefficients) == (5.0, alpha)
    assert predictor.step(stay, WINDOWS[130]).mean < 7


def test_a_frozen_model_calibrates_but_learns_nothing():
    predictor, _ = live({2: 5.0, 32: 5.5})
    before, name, stay = predictor.state(), predictor.name, StayMemory("B")
    predictor.frozen = True
    records = [predictor.step(stay, with_bolus(window, 8.0)) for window in WINDOWS[:5]]
    predictor.amend(stay, WINDOWS[1].start, None)
    assert records[-1].mean == pytest.approx(8, rel=0.1)
    assert predictor.state() == before
    assert predictor.name.startswith(f"{name}-frozen-")
