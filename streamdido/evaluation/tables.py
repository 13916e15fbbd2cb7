"""An evaluation's figures as rows of text, for the terminal and the report alike."""

from __future__ import annotations

from typing import Any

from streamdido.evaluation.baselines import MODEL, label
from streamdido.pipeline.record import STATUSES

TOO_LITTLE = "not enough data"

_COLUMNS = {
    "rmse": ("RMSE", ".3f"),
    "sd_rmse": ("SD's RMSE", ".3f"),
    "w2_squared": ("W2²", ".3f"),
    "r2": ("R²", ".2f"),
    "bias": ("bias", "+.2f"),
    "limits": ("limits of agreement", ""),
    "percentage_error": ("PE", ".0%"),
    "concordance": ("concordance", ".0%"),
}


def method_rows(summary: dict[str, Any]) -> list[list[str]]:
    """A header, then a row for each method, and one for its 95% intervals if there are any."""
    columns = dict(_COLUMNS)
    if summary["methods"][MODEL]["sd_rmse"] is None:  # boluses have no spread
        del columns["sd_rmse"]
    rows = [["method", *(title for title, _ in columns.values()), "fell back"]]
    for method, figures in summary["methods"].items():
        cells = [_cell(figures, name) for name in columns]
        fell_back = str(summary["fell_back"][method] or "")
        rows.append([label(method, summary["model"]), *cells, fell_back])
        if summary["intervals"]:
            spans = summary["intervals"][method]
            cells = [_span(spans.get(name), style) for name, (_, style) in columns.items()]
            rows.append(["  95% interval", *cells, ""])
    return rows


def group_rows(summary: dict[str, Any], key: str) -> list[list[str]]:
    rows = [[key, "windows", "RMSE", "RMSE of last CO", "bias", "PE", "coverage"]]
    for name, group in summary[f"by_{key}"].items():
        ours, last = group["methods"][MODEL], group["methods"]["last_co"]
        cells = [_cell(ours, "rmse"), _cell(last, "rmse"), _cell(ours, "bias")]
        cells += [_cell(ours, "percentage_error"), _number(ours["coverage"], ".0%")]
        rows.append([name, f"{group['windows']:,}", *cells])
    return rows


def outcome_rows(results: dict[str, Any]) -> list[list[str]]:
    """Of a store's measurements."""
    from streamdido.live.store.pairing import OUTCOMES

    meanings: dict[Any, str] = dict(STATUSES.items() | OUTCOMES.items())
    rows = [[f"{name}: {meanings[name]}", f"{n:,}"] for name, n in results["measurements"].items()]
    return [["what became of each CO", "COs"], *rows]


def coverage_text(summary: dict[str, Any]) -> str:
    ours = summary["methods"][MODEL]
    if "splits" in summary:
        return "90% interval: none in this protocol"
    if ours["coverage"] is None:
        return f"90% interval: {TOO_LITTLE}"
    text = f"90% interval: covers {ours['coverage']:.0%}, {ours['width']:.2f} L/min wide on average"
    spans = summary["intervals"] and summary["intervals"][MODEL]
    if spans and spans["coverage"]:
        text += (
            f" (95% intervals: {_span(spans['coverage'], '.0%')}, {_span(spans['width'], '.2f')})"
        )
    return text


def _cell(figures: dict[str, float | None], name: str) -> str:
    if name != "limits":
        return _number(figures[name], _COLUMNS[name][1])
    limits = [figures["lower_limit"], figures["upper_limit"]]
    return TOO_LITTLE if None in limits else _span(limits, "+.2f")


def _number(value: float | None, style: str) -> str:
    if value is None:
        return TOO_LITTLE
    return format(value, ".1e" if abs(value) >= 1e4 else style)


def _span(span: list[Any] | None, style: str) -> str:
    return " to ".join(_number(end, style) for end in span) if span else ""
