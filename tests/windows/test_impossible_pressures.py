"""Each way in which three pressures contradict each other, alone."""

import numpy as np
import pandas as pd
import pytest

from streamdido import read_windows


@pytest.mark.parametrize(
    "reading",
    [(120, 80, 80), (120, 85, 80), (80, 60, 80), (84, 76, 80), (None, None, 45), (None, None, 130)],
    ids=["dbp = mbp", "dbp > mbp", "sbp = mbp", "no pulse", "lone low mean", "lone high mean"],
)
def test_an_impossible_reading_is_dropped_and_a_lone_plausible_mean_is_kept(reading):
    rows = [(119, 59, 79), (121, 61, 81)] * 14 + [reading, (None, None, 80)]
    frame = pd.DataFrame(rows, columns=["sbp", "dbp", "mbp"]).assign(time=np.arange(30) * 10)
    (window,) = read_windows(frame).to_dict("records")
    assert [window[f"{name}_n"] for name in ("sbp", "dbp", "mbp")] == [28, 28, 29]
    assert window["mbp_mean"] == pytest.approx(80)
