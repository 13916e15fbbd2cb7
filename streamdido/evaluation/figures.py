"""The report's pictures, as PNG data URLs."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator, NullFormatter

from streamdido.evaluation import statistics
from streamdido.evaluation.baselines import MODEL, label
from streamdido.evaluation.scores import Scores

_DOTS: dict[str, Any] = {"s": 12, "alpha": 0.55, "color": "#1f5fa8", "linewidths": 0}


def picture(draw: Callable[[Axes], object], width: float = 5.2, height: float = 3.6) -> str:
    figure = Figure((width, height), layout="constrained")
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    draw(ax)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=140, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def draw_bland_altman(ax: Axes, scores: Scores) -> None:
    estimated, observed = scores.estimates[MODEL][:, 0], scores.observed[:, 0]
    ax.scatter((estimated + observed) / 2, estimated - observed, **_DOTS)
    if agreement := statistics.bland_altman(estimated, observed, scores.groups):
        for level, style in zip(agreement[:3], ("-", "--", "--"), strict=True):
            ax.axhline(level, color="0.3", linestyle=style, linewidth=1)
            place = ax.get_yaxis_transform()
            ax.text(1.01, level, f"{level:+.2f}", transform=place, va="center", fontsize="small")
    ax.set(xlabel="mean of predicted and measured (L/min)", ylabel="predicted − measured (L/min)")


def draw_four_quadrant(ax: Axes, scores: Scores) -> None:
    ours, theirs = (100 * change for change in scores.changes(MODEL))
    zone = 100 * statistics.EXCLUSION_ZONE
    reach = 1.1 * max(2 * zone, np.abs(ours).max(initial=0), np.abs(theirs).max(initial=0))
    ax.add_patch(Rectangle((-zone, -zone), 2 * zone, 2 * zone, color="0.92", zorder=0))
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.scatter(theirs, ours, **_DOTS)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
    ax.set(xlabel="measured change (%)", ylabel="predicted change (%)")


def draw_boxes(ax: Axes, summary: dict[str, Any], figure: str) -> None:
    splits = summary["splits"]
    methods = list(splits)[::-1]
    values = [[v for v in splits[method][figure] if v is not None] for method in methods]
    labels = [label(method, summary["model"]) for method in methods]
    ax.boxplot(values, orientation="horizontal", tick_labels=labels, showfliers=False)
    if figure == "r2":
        ax.set(xlabel="Fréchet R² on the test windows", xlim=(max(ax.get_xlim()[0], -1), 1))
    else:
        ax.set(xlabel="mean W2² on the test windows", xscale="log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
