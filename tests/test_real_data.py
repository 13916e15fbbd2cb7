"""The real recordings, against pandas, a batch fit and the vitaldb package."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import vitaldb

from streamdido import read_windows, replay
from streamdido.ingest.vital import reader as vital
from tests.support import PERSONAL, RECORDER_TRACKS, batch_prediction, simulated_frame

TRACKS = {signal: f"{device}/{name}" for signal, (device, name, _) in RECORDER_TRACKS.items()}


@cache
def replayed(source, pipeline, every):
    return replay(source, pipeline=pipeline, calibrate_every=every)


@pytest.fixture(scope="module")
def table(real_case):
    table = pd.read_csv(real_case, low_memory=False)
    return table.assign(time=pd.to_numeric(table["time"], errors="coerce")).dropna(subset="time")


@pytest.mark.parametrize("signal", TRACKS)
def test_windows_equal_a_groupby_wherever_nothing_was_gated(real_case, table, signal):
    ours = read_windows(real_case).set_index("start")
    groups = table.groupby(table["time"] // 300 * 300)[TRACKS[signal]]
    whole = ours.index[ours[f"{signal}_n"] == groups.count().reindex(ours.index)]
    assert len(whole) >= 50
    assert ours[f"{signal}_mean"][whole].to_numpy() == pytest.approx(groups.mean()[whole], abs=1e-9)
    assert ours[f"{signal}_sd"][whole].to_numpy() == pytest.approx(
        groups.std(ddof=0)[whole], abs=1e-9
    )


def test_every_prediction_is_plausible_and_equals_a_batch_refit(real_case):
    windows, records = read_windows(real_case), replay(real_case)
    predicted = records[records["status"] == "ok"]
    assert len(predicted) >= 40
    assert predicted["mean"].between(2, 9).all()
    for at, record in predicted.iterrows():
        names = [f"{s}_{part}" for s in [*record["predictors"], "co"] for part in ("mean", "sd")]
        points = windows[names][: at + 1].dropna().to_numpy().reshape(-1, len(names) // 2, 2)
        mu, sigma = batch_prediction(points[:-1, :-1], points[:-1, -1], points[-1, :-1])
        assert (record["mean"], record["sd"]) == pytest.approx((mu, max(sigma, 0)), abs=1e-6)


@pytest.fixture(scope="module")
def recording(table):
    recording = vitaldb.VitalFile()
    for name in table.columns[1:]:
        held = table[["time", name]].dropna().to_numpy().tolist()
        recording.add_track(name, [{"dt": 4102444800 + t, "val": v} for t, v in held])
    return recording


SLOW_TO_WRITE = [pytest.param(form, marks=pytest.mark.soak) for form in ("unpacked", "parquet")]


@pytest.mark.parametrize("form", ["object", "our names", "packed", *SLOW_TO_WRITE])
def test_the_case_gives_the_same_in_every_form(real_case, table, recording, tmp_path, form):
    source = recording
    if form == "our names":
        source = table[["time", *TRACKS.values()]].set_axis(["time", *TRACKS], axis=1)
    elif form == "parquet":
        recording.to_parquet(source := str(tmp_path / "case.parquet"))
    elif form != "object":
        recording.to_vital(source := str(tmp_path / "case.vital"), 1, packed=form == "packed")
    fields = ["status", "mean", "sd", "observed_mean", "observed_sd"]
    pd.testing.assert_frame_equal(replay(source)[fields], replay(real_case)[fields], atol=1e-5)


def test_icu_exports_read_with_no_option(data):
    windows = read_windows(data / "icu")
    counts = windows.groupby("case")["co_n"].sum().to_dict()
    assert counts == {"a40006n": 9, "a40076n": 1, "a40329n": 34, "a40834n": 13}
    assert windows["start"][0] == pd.Timestamp("2011-06-02 16:00Z").timestamp()


def test_the_first_icu_row(data, tmp_path):
    (tmp_path / "minutes.toml").write_text(
        '[window]\nseconds = 60\nparts = 1\nmin_parts = 1\n[model]\nkind = "pooled"\n'
        'predictors = ["sbp", "dbp", "mbp", "hr", "cvp"]'
    )
    first = read_windows(data / "icu" / "a40329n.csv", pipeline=tmp_path / "minutes.toml").iloc[0]
    assert first["start"] == pd.Timestamp("2014-05-15 14:18Z").timestamp()
    assert first.filter(like="_mean")[:5].tolist() == [123.2, 53.9, 81.4, 80.5, 8.2]


def test_recorder_files_agree_with_the_vitaldb_package_record_for_record(data):
    compared = 0
    for path in (data / "vital").iterdir():
        reader = vital.read_all([path.read_bytes()])
        ours = {t.name: (t.unit, t.times.tolist(), t.values.tolist()) for t in reader.take()}
        theirs = vitaldb.VitalFile(str(path)).trks
        assert ours == {
            name: (t.unit, [r["dt"] for r in t.recs], [r["val"] for r in t.recs])
            for name, t in theirs.items()
            if t.type == 2
        }
        assert {*ours, *reader.skipped} == set(theirs)
        compared += sum(len(times) for _, times, _ in ours.values())
    assert compared > 3000


def scored(records):
    """The RMSE, that of the last CO, the interval's coverage and width, and the windows."""
    rows = records.dropna(subset=["mean", "observed_mean", "last_co"])
    ours, last = (
        np.mean((rows[c] - rows["observed_mean"]) ** 2) ** 0.5 for c in ("mean", "last_co")
    )
    covered = rows["observed_mean"].between(rows["lower"], rows["upper"]).mean()
    width = (rows["upper"] - rows["lower"]).mean()
    return SimpleNamespace(rmse=ours, ratio=ours / last, covered=covered, width=width, rows=rows)


@pytest.mark.parametrize(
    ("source", "every", "windows", "target"),
    [
        ("cohorts/thermodilution.csv", 0, 299, 0.84),
        ("cohorts/charted_mimic3.csv", 0, 462, 0.95),
        ("cohorts/charted_mimic4.csv", 0, 92, 0.95),
        ("cohorts/tilt.csv", 0, 141, 1.06),
        ("icu", 0, 51, 1.02),
        ("vitaldb/case.csv", 3600, 64, 0.85),
        ("vitaldb/case.csv", 1800, 64, 1.0),
        ("vitaldb/case.csv", 0, 64, 0.85),
    ],
)
def test_bedside_targets(data, source, every, windows, target):
    records = replayed(data / source, "bedside", every)
    inputs = read_windows(data / source)[["sbp_n", "dbp_n", "hr_n"]]
    is_withheld = records["status"] == "unreliable"
    due = inputs.notna().all(axis=1) & records["last_co"].notna() & ~is_withheld
    assert records["mean"][due].notna().all()
    assert is_withheld.mean() <= 0.02
    score = scored(records)
    assert len(score.rows) == windows
    assert score.ratio <= target
    if every == 3600:
        assert score.width <= 1.6
    else:
        assert 0.85 <= score.covered <= 0.95
    if "thermodilution" in source:
        errors = score.rows["mean"] - score.rows["observed_mean"]
        assert 1.96 * errors.std() / score.rows["observed_mean"].mean() < 0.3


@pytest.mark.parametrize(("cohort", "target"), [("induction", 0.65), ("liver_transplants", 0.95)])
def test_bedside_targets_on_pairs_of_windows(data, cohort, target):
    records = replay(data / "cohorts" / f"{cohort}.csv", pipeline="bedside")
    assert (records["status"] == "unreliable").mean() <= 0.02
    assert scored(records).ratio <= target


def test_bedside_follows_bled_pigs_down(data):
    pigs = pd.read_csv(data / "cohorts" / "bled_pigs.csv")
    records = replay(pigs, pipeline="bedside")
    assert records["mean"][pigs["mbp"] < 30].isna().all()
    score = scored(records)
    assert len(score.rows) >= 34
    assert score.ratio <= 0.55
    assert (score.rows["mean"] - score.rows["observed_mean"]).mean() <= 0.55
    assert score.covered >= 0.8


def test_the_predicted_sd_beats_the_average_of_the_earlier_ones(real_case):
    records = replay(real_case, pipeline="bedside")
    records["average"] = records["observed_sd"].expanding().mean().shift()
    rows = records.dropna(subset=["sd", "observed_sd", "average"])
    ours, average = (np.linalg.norm(rows[c] - rows["observed_sd"]) for c in ("sd", "average"))
    assert ours <= 0.9 * average


@pytest.mark.parametrize(
    ("source", "every", "ratio"), [("vitaldb/case.csv", 3600, 0.79), ("icu", 0, 1.04)]
)
def test_the_earlier_bedside_file_keeps_its_accuracy(data, source, every, ratio):
    records = replay(data / source, pipeline=PERSONAL, calibrate_every=every)
    assert scored(records).ratio == pytest.approx(ratio, abs=0.005)


@pytest.mark.parametrize("fault", ["stuck", "noisy", "inverse", "damped", "slightly damped"])
def test_a_day_of_one_faulty_bed_does_not_spoil_the_surgery(real_case, tmp_path, fault):
    bed = simulated_frame(1, 24).rename(columns={"co": "cco"})
    if fault == "stuck":
        bed["cco"] = 5.0
    elif fault == "inverse":
        bed["cco"] = 25 / bed["cco"]
    elif fault == "noisy":
        bed["cco"] *= np.random.default_rng(0).lognormal(0, 0.4, 288).repeat(150)
    else:
        share = np.where(bed["time"] // 1800 % 2, 0.3 if fault == "damped" else 0.65, 1)
        for name in ("sbp", "dbp"):
            bed[name] = bed["mbp"] + share * (bed[name] - bed["mbp"])
    replay(bed, pipeline="bedside", save_model=tmp_path / "model.json")
    alone, after = (
        scored(replay(real_case, pipeline="bedside", model=model, calibrate_every=3600))
        for model in (None, tmp_path / "model.json")
    )
    assert after.rmse <= 1.12 * alone.rmse
    assert after.covered >= 0.8
    assert after.width <= 1.5 * alone.width


@pytest.mark.parametrize(("pipeline", "every"), [("paper", 0), ("bedside", 0), ("bedside", 3600)])
def test_intervals_cover_85_to_96_percent(data, real_case, pipeline, every):
    records = pd.concat(
        [replayed(real_case, pipeline, every), replayed(data / "icu", pipeline, 0)]
    ).dropna(subset=["lower", "observed_mean"])
    assert len(records) > 60
    assert (
        0.85 <= records["observed_mean"].between(records["lower"], records["upper"]).mean() <= 0.96
    )
