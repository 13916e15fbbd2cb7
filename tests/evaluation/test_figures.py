"""What an evaluation reports, against the records themselves."""

import numpy as np
import pandas as pd
import pytest

from streamdido import evaluate
from tests.support import simulated_frame


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def pairs_of_boluses(patients):
    rng, rows = np.random.default_rng(0), []
    for case in range(patients):
        for time in (0, 3600):
            pressures = rng.normal([120, 60, 80, 80], 4)
            rows.append([case, time, *pressures, round(rng.uniform(3, 8), 1)])
    return pd.DataFrame(rows, columns=["case", "time", "sbp", "dbp", "mbp", "hr", "co"])


def test_no_vitals_is_the_prediction_less_its_contributions_and_the_sd_is_scored():
    done = evaluate(simulated_frame(1, 2), pipeline="bedside", protocols="predict-then-learn")
    records, scores = done.records[1:], done.scores.set_index("method")
    for part, figure in [("mean", "rmse"), ("sd", "sd_rmse")]:
        errors = records[part] - records[f"observed_{part}"]
        moves = [sum(one[part] for one in own.values()) for own in records["contributions"]]
        assert scores[figure]["dido"] == pytest.approx(rmse(errors))
        assert scores[figure]["no_vitals"] == pytest.approx(rmse(errors - moves))
    assert scores["sd_rmse"]["last_co"] == pytest.approx(rmse(np.diff(done.records["observed_sd"])))
    assert scores["sd_rmse"].notna().all()


@pytest.fixture(scope="module")
def pairs():
    protocols = ["predict-then-learn", "paper"]
    return evaluate(pairs_of_boluses(60), pipeline="bedside", protocols=protocols, splits=20)


def test_equal_predictions_have_equal_concordance(pairs):
    methods = pairs.results["protocols"]["predict-then-learn"]["methods"]
    assert methods["patient_average"]["concordance"] == methods["last_co"]["concordance"] == 0
    assert methods["dido"]["sd_rmse"] is None


def test_the_papers_protocol_resamples_patients(pairs):
    summary = pairs.results["protocols"]["paper"]
    low, high = summary["verdict"]["interval"]
    assert low < summary["verdict"]["rmse_ratio"] < high
    assert summary["conclusion"].startswith("Kalman DIDO")
    assert "Too few patients" not in summary["conclusion"]


@pytest.mark.parametrize("has_svr", [True, False])
def test_the_paper_pipeline_is_described_as_it_ran(has_svr):
    frame = simulated_frame(1, 0.5).drop(columns=[] if has_svr else ["svr"])
    results = evaluate(frame, protocols="held-out").results
    assert any("SVR" in caution for caution in results["cautions"]) == has_svr
    assert "only the baselines" in results["protocols"]["held-out"]["description"]
