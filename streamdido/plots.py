"""Pictures of a DIDO model. Each function draws on `ax`, or on new axes, and returns them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from streamdido.errors import InputError
from streamdido.regression.explanation import Explanation
from streamdido.wasserstein.distributions import Array, Distribution, Quantiles, as_distribution

__all__ = ["plot_coefficients", "plot_predictions", "plot_trajectory"]

_BLUE, _RED = "#1f5fa8", "#b3362b"
# Under this share of the widest SD, a peak would leave the others lying flat, so it becomes a line.
_NARROWEST_CURVE = 0.2
_DOUBTED = {"uncalibrated": "#b8bfc9", "stale": "#d9a441", "unreliable": "#7a3d8f"}


def plot_trajectory(
    explanation: Explanation, observed: Distribution | float | None = None, ax: Axes | None = None
) -> Axes:
    """The paper's transport trajectory: from the barycenter, one step for each predictor.

    `explanation` comes from a regressor's `explain_one`.
    """
    ax, observed = _axes(ax), as_distribution(observed)
    start, *steps = explanation.trajectory
    drawn = [start, *steps, *([observed] if observed else [])]
    spreads = [d.sigma if d.sigma > 0 else 0.0 for d in drawn]
    margin = 3.5 * max(spreads) or 0.1 * abs(start.mu) or 1.0
    x = np.linspace(min(d.mu for d in drawn) - margin, max(d.mu for d in drawn) + margin, 600)
    ends = [d.sigma for d in (start, explanation.prediction, observed) if d and d.sigma > 0]
    narrowest = _NARROWEST_CURVE * max(ends, default=0)
    draw = partial(_density, ax, x, narrowest)
    draw(start, label="barycenter", color="black")
    shades = colormaps["Blues"](np.linspace(0.3, 0.8, len(steps)))
    for name, step, shade in zip(explanation.predictors, steps, shades, strict=True):
        draw(step, label=f"+ {_literal(name)}", color=shade, linewidth=1)
    draw(explanation.prediction, label="prediction", color=_BLUE, linewidth=2.5)
    if observed:
        draw(observed, label="observed", color=_RED, linestyle=":", linewidth=2)
    if curves := [sigma for sigma in ends if sigma > narrowest]:
        ax.set_ylim(0, 0.65 / min(curves))  # a narrower step runs off the top
    ax.set(xlabel="response", ylabel="density")
    _legend(ax)
    return ax


def plot_predictions(
    predictions: pd.DataFrame | Iterable[Mapping[str, Any]], ax: Axes | None = None
) -> Axes:
    """Predicted and observed CO over time, from one case's prediction records.

    A strip along the bottom marks the windows that are uncalibrated, stale or unreliable.
    """
    table = pd.DataFrame(predictions)
    if "case" not in table or table["case"].nunique() != 1:
        raise InputError('expected the records of one case, such as table[table["case"] == name]')
    ax = _axes(ax)
    start, end = (_seconds(table[name] - table["start"].iloc[0]) for name in ("start", "end"))
    mean, lower, upper, observed = (
        table[name].to_numpy(dtype=float, na_value=np.nan)
        for name in ("mean", "lower", "upper", "observed_mean")
    )
    hours = (start + end) / 2 / 3600
    gaps = np.flatnonzero(start[1:] > end[:-1]) + 1  # a line must not bridge them
    time, mean, lower, upper = (np.insert(v, gaps, np.nan) for v in (hours, mean, lower, upper))
    ax.fill_between(time, lower, upper, color=_BLUE, alpha=0.15, lw=0, label="90% interval")
    # A band needs two windows in a row, so one that stands alone gets a bar.
    unbounded = np.isnan(np.pad(lower, 1, constant_values=np.nan))
    alone = unbounded[:-2] & ~unbounded[1:-1] & unbounded[2:]
    ax.vlines(time[alone], lower[alone], upper[alone], color=_BLUE, alpha=0.3, linewidth=3)
    ax.scatter(time[alone], mean[alone], s=60, color=_BLUE, marker="_", zorder=3)
    ax.plot(time, mean, color=_BLUE, label="predicted", linewidth=1.3, marker=".", markersize=2)
    ax.plot(hours, observed, "o", color=_RED, markersize=3.5, label="observed")
    statuses = table.get("status", pd.Series("ok", table.index)).to_numpy()
    for status, colour in _DOUBTED.items():
        if (is_so := statuses == status).any():
            spans = np.column_stack([start, end - start])[is_so] / 3600
            bottom = ax.get_xaxis_transform()
            ax.broken_barh(spans.tolist(), (0, 0.04), transform=bottom, color=colour, label=status)
    ax.set(xlabel="hours from the start", ylabel="CO (L/min)")
    _legend(ax)
    return ax


def plot_coefficients(
    history: pd.DataFrame | Iterable[Mapping[Any, float]], ax: Axes | None = None
) -> Axes:
    """α over time, from `model.coefficients` after each window, or a table with those rows."""
    table = pd.DataFrame(history)
    ax = _axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.8)
    for number, name in enumerate(table):
        style = ("-", "--", "-.", ":")[number % 4]
        ax.plot(table.index, table[name], style, label=_literal(name))
    ax.set(xlabel="windows learned", ylabel="α")
    _legend(ax)
    return ax


def _seconds(elapsed: pd.Series) -> Array:
    seconds: Array = (
        elapsed.dt.total_seconds() if elapsed.dtype.kind == "m" else elapsed
    ).to_numpy(float)
    return seconds


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    return ax


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _literal(name: Any) -> str:
    return str(name).replace("$", r"\$")  # or matplotlib would read it as mathematics


def _density(
    ax: Axes, x: Array, narrowest: float, distribution: Distribution, **style: Any
) -> None:
    if not distribution.sigma > narrowest:
        ax.axvline(distribution.mu, **style)
        return
    centres, width = np.array([distribution.mu]), distribution.sigma
    if isinstance(distribution, Quantiles):
        centres, width = distribution.values, 0.3 * distribution.sigma
    bumps = np.exp(-0.5 * ((x[:, None] - centres) / width) ** 2)
    ax.plot(x, bumps.mean(axis=1) / (width * math.sqrt(2 * math.pi)), **style)
