"""Draw docs/bedside.png from a simulated surgery."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import streamdido as sd
from streamdido import plots

records = sd.replay(pd.DataFrame(sd.simulate(1, hours=6)), pipeline="bedside", calibrate_every=3600)
figure = Figure((9, 2.8), layout="constrained")
ax = plots.plot_predictions(records, figure.subplots())
shown = records[records["co_age"].shift(-1) == 300]
hours = (shown["start"] + shown["end"]) / 2 / 3600
ax.plot(hours, shown["observed_mean"], "o", mfc="none", color="black", ms=9, label="shown to it")
ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
ax.set_title("A simulated surgery: bedside is shown one CO an hour", loc="left", fontsize="medium")
ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).parents[1] / "docs" / "bedside.png", dpi=110)
