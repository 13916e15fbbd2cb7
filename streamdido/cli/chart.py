"""Predicted against measured CO as a few lines of plain text."""

from __future__ import annotations

from collections.abc import Sequence

from streamdido.pipeline.record import Prediction
from streamdido.times import clock_time

_ROWS, _COLUMNS = 9, 68
_MEASURED, _PREDICTED, _BOTH = "o", "+", "*"
LEGEND = f"{_MEASURED} measured  {_PREDICTED} predicted  {_BOTH} both"


def chart(records: Sequence[Prediction]) -> list[str]:
    """Of one case; no lines if there is nothing to draw. A column shows its windows' average."""
    first, last = records[0].start, records[-1].start
    steps = round((last - first) / (records[0].end - first))
    columns = min(_COLUMNS, steps + 1)
    gathered: dict[tuple[str, int], list[float]] = {}
    for record in records:
        column = round((record.start - first) / (last - first or 1) * (columns - 1))
        for mark, value in ((_PREDICTED, record.mean), (_MEASURED, record.observed_mean)):
            if value is not None:
                gathered.setdefault((mark, column), []).append(value)
    points = {place: sum(values) / len(values) for place, values in gathered.items()}
    if not points:
        return []

    top = max(points.values())
    step = max((top - min(points.values())) / (_ROWS - 1), 0.1)
    grid = [[" "] * columns for _ in range(_ROWS)]
    for (mark, column), value in points.items():
        cells = grid[round((top - value) / step)]
        cells[column] = mark if cells[column] == " " else _BOTH
    lines = [f"{top - n * step:5.1f} |{''.join(cells)}".rstrip() for n, cells in enumerate(grid)]
    start, end = clock_time(first), clock_time(last)
    return [*lines, f"{'':7}{start} {end:>{max(columns - len(start) - 1, 0)}}"]
