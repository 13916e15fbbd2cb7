"""Going on with the models that `bedside` once had, and moving them on."""

import pytest
from msgspec.structs import replace

from streamdido import load_pipeline
from streamdido.pipeline.memory import StayMemory
from streamdido.pipeline.model_file import load_model, merge_models
from streamdido.pipeline.predictor import Predictor
from streamdido.pipeline.upgrade import upgraded
from tests.pipeline.test_withholding import BLED, patient
from tests.support import (
    FIXTURES,
    PERSONAL,
    SECOND_BEDSIDE,
    pipeline_file,
    simulated_frame,
    windows_of,
)

BEDSIDE = load_pipeline("bedside")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("beside", [[], ["--pipeline", "bedside"]])
def test_an_earlier_model_can_be_moved_on(cli, surgery, tmp_path, version, beside):
    old, new = FIXTURES / f"model-v{version}-bedside.json", tmp_path / "new.json"
    moved = cli("replay", surgery, "--model", old, *beside, "--upgrade-model", "--save-model", new)
    assert "--upgrade-model" not in moved.err
    assert load_model(new).pipeline == BEDSIDE
    assert merge_models([new, FIXTURES / "model-v3-bedside.json"]).model.has_learned


def test_an_earlier_model_keeps_its_name_and_takes_the_other_settings_beside_it(tmp_path):
    path = pipeline_file(tmp_path, ("{ mbp = 2,", "{ low = 2, mbp = 3,"), base="bedside")
    predictor = load_model(FIXTURES / "model-v2-bedside.json", load_pipeline(path))
    assert predictor.name == "kalman-b3f897a6"
    assert predictor.pipeline.limits.input_ratios == {"mbp": 3, "pp": 4.5, "lz": 4.5}


def test_a_kept_copy_of_the_pipeline_or_a_model_of_ones_own_is_not_upgraded():
    second = load_pipeline(SECOND_BEDSIDE)
    kept, own = Predictor(second), Predictor(replace(second, model=replace(second.model, prior={})))
    assert upgraded(kept, second) is kept
    assert upgraded(own) is own


def test_at_ordinary_pressures_the_second_model_keeps_all_that_it_has_learned():
    old = load_model(FIXTURES / "model-v2-bedside.json")
    stay, (*earlier, last) = StayMemory("A"), windows_of(simulated_frame(1, 1))
    for window in earlier:
        old.step(stay, window)
    new = upgraded(old)
    del last.measures["co"]
    assert new.coefficients == pytest.approx(old.coefficients | {"low": 0.8})
    assert new.step(stay, last).mean == pytest.approx(old.step(stay, last).mean, rel=0.005)


@pytest.mark.parametrize("pipeline", [PERSONAL, SECOND_BEDSIDE])
@pytest.mark.parametrize("lacking", [[], ["mbp"]])
@pytest.mark.parametrize("boluses", [{0: 7.0}, {0: 7.0, 62: 4.0}])
def test_a_stay_keeps_its_calibration_and_the_pressure_at_it(pipeline, lacking, boluses):
    *earlier, last = windows_of(patient((15, BLED), boluses=boluses).drop(columns=lacking))
    records = []
    for start in (Predictor(load_pipeline(pipeline)), Predictor(BEDSIDE)):
        stay = StayMemory("A")
        for window in earlier:
            start.step(stay, window)
        records.append(upgraded(start).step(stay, last))
    assert records[0].status == "ok"
    assert records[0].mean == pytest.approx(records[1].mean, rel=0.06)
