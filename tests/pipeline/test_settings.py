import pytest

from streamdido import InputError, load_pipeline, read_windows, replay
from streamdido.pipeline.settings import BUILT_IN, window_rules
from streamdido.signals.catalogue import SIGNALS
from tests.support import ROOT, pipeline_file, simulated_frame


def test_a_copy_can_change_window_signals_and_ranges(tmp_path):
    path = pipeline_file(
        tmp_path,
        ("seconds = 300", "seconds = 120"),
        ('"svr", "svv"]', '"spo2"]'),
        ("[signals]", '[signals]\nspo2 = { range = [50, 100], unit = "%", tracks = ["Sat"] }'),
        ("hr = { range = [20, 250] }", "hr = { range = [20, 21] }"),
    )
    frame = simulated_frame(1, 1).assign(Sat=97)
    with pytest.warns(UserWarning, match="values of hr are outside 20 to 21"):
        windows, records = read_windows(frame, pipeline=path), replay(frame, pipeline=path)
    assert len(windows) == 30
    assert set(windows["spo2_mean"]) == {97}
    assert records["predictors"].iloc[-1] == ["sbp", "dbp", "mbp", "cvp", "spo2"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seconds = 300", "secnds = 300", "unknown key 'window.secnds'; did you mean 'seconds'"),
        ("seconds = 300", "seconds = -5", "window.seconds = -5"),
        ("seconds = 300", "seconds = nan", "window.seconds = nan"),
        ("l2 = 0.0", 'l2 = "big"', "model.l2 = 'big'"),
        ("l1 = 0.0", "l1 = -0.1", "model.l1 = -0.1"),
        ('"gaussian"', '"normal"', "model.shape = 'normal'"),
        ('"pooled"', '"polled"', "model.kind = 'polled'"),
        ('"svv"]', '"svx"]', "model.predictors: 'svx' is not one of"),
        ('"svv"]', '"co"]', "model.predictors: 'co' is not one of"),
        ("[30, 300]", "[300, 30]", r"signals.sbp.range = \[300, 30\]"),
        ("sbp = { range", "sbp = { rnge", "unknown key 'signals.sbp.rnge'"),
        ("min_parts = 3", "min_parts = 6", "window.min_parts = 6"),
        ("# half_life_windows = 2000", "half_life_windows = 2", "forgets too fast"),
        ("[gate]", '[derived]\nx = "co * 2"\n[gate]', "derived.x: 'co' is not one of"),
        ("[gate]", "[limits]\ninput_ratios = { mpb = 2 }\n[gate]", "input_ratios: 'mpb' is not"),
        ("[gate]", "[gate", "not valid TOML"),
    ],
)
def test_a_wrong_key_or_value_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"custom.toml: .*{message}"):
        load_pipeline(pipeline_file(tmp_path, (old, new)))


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_ranges_are_the_catalogues(name):
    for signal in window_rules(load_pipeline(name)).signals.values():
        assert signal == SIGNALS[signal.name]


def test_a_personal_model_takes_no_predictor_that_can_be_zero(tmp_path):
    with pytest.raises(InputError, match='such as "cvp \\+ 25"'):
        load_pipeline(
            pipeline_file(tmp_path, ('"hr", "low"]', '"hr", "low", "cvp"]'), base="bedside")
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('low = "low_from_pulse"', 'low = "pulse"', "model.stand_ins: 'pulse' is not one of"),
        ("{ mbp = 0.2", "{ sbp = 0.2", "model.change_sd: 'sbp' is not one of"),
        ("min(mbp, 55)", "min(mbp)", "derived.low: .* is not allowed"),
        ("min(mbp, 55)", "min(mbp, 55, key=hr)", "derived.low: .* is not allowed"),
        ("min(mbp, 55)", "min(*mbp, 55)", "derived.low: .* is not allowed"),
        ("min(mbp, 55)", "pow(mbp, 55)", "derived.low: .* is not allowed"),
    ],
)
def test_a_wrong_setting_of_bedside_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_pipeline(pipeline_file(tmp_path, (old, new), base="bedside"))


def test_min_and_max_are_taken_sample_by_sample(tmp_path):
    frame = simulated_frame(1, 1)
    middle = frame["mbp"].median()
    formula = f"max(min(mbp, {middle}, sbp), dbp + 15)"
    path = pipeline_file(tmp_path, ("min(mbp, 55)", formula), base="bedside")
    expected = frame["mbp"].clip(upper=middle).clip(lower=frame["dbp"] + 15)
    windows = read_windows(frame, pipeline=path)
    assert windows["low_mean"][0] == pytest.approx(expected[frame["time"] < 300].mean())
    assert windows["low_sd"][0] == pytest.approx(expected[frame["time"] < 300].std(ddof=0))


def test_the_manuals_pipeline_predicts(tmp_path):
    page = (ROOT / "docs" / "pipelines.md").read_text("utf-8")
    (tmp_path / "own.toml").write_text(page.split("```toml")[1].split("```")[0])
    records = replay(simulated_frame(1, hours=1), pipeline=tmp_path / "own.toml")
    assert (len(records), records["predictors"].iloc[-1]) == (30, ["pp", "hr"])
