"""The times of a table's rows, and the doubts about them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdido.errors import InputError
from streamdido.ingest.table.cells import as_text
from streamdido.ingest.table.columns import NO_TIME
from streamdido.ingest.table.rows import Rows
from streamdido.ingest.table.times.columns import parse_times
from streamdido.ingest.table.times.model import TimeColumn, Times
from streamdido.signals.units import fold
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices

_HEADERS_CHECKED = 1000
_FEWEST_TO_JUDGE = 5
# A chart's offsets are seldom in seconds, so they are doubted however long they run.
_OFFSET = re.compile("offset|since|after|from|rel", re.I)


def times_of(rows: Rows) -> Times:
    """A few rows without a time, such as a total, are left out with a warning."""
    time, date = _column(rows, "time"), _column(rows, "date")
    options = rows.guide.options
    main = time or date
    if main is None:
        assert options.interval  # or the layout would have been refused
        return Times(rows.rows_before * options.interval, "numeric")
    if options.interval:
        rows.warnings.append("--interval is not used, as the table has times")
    _check_one_clock(rows)
    if time and (half := _column(rows, "half")):
        main = _with_am_and_pm(time, half)
    times = parse_times(main, date if time else None, options)
    if times.kind == "time_of_day" and options.timezone:
        rows.warnings.append("--timezone is not used, as the times have no dates")
    if time and not time.name and times.kind == "numeric":  # it only counts the rows
        raise InputError(NO_TIME)
    untimed = np.flatnonzero(np.isnan(times.seconds))
    if untimed.size:
        _check_repeated_headers(rows, untimed)
        _report_untimed(rows, untimed)
    return _across_blocks(times, rows)


def doubts_of_unit(cases: list[Array], name: str) -> list[str]:
    """Whether numbers that were taken for seconds are implausible as such, in the longest case."""
    moments = np.unique(max(cases, key=len))
    if moments.size < _FEWEST_TO_JUDGE:
        return []
    span, steps = float(np.ptp(moments)), np.diff(moments)
    step, assumed = float(np.median(steps)), f"{name!r} states no unit and was read as seconds"
    # Charted readings are whole minutes apart, or few.
    is_on_minutes = np.mean(np.abs((steps + 30) % 60 - 30) < 3) > 0.5
    if step >= 100 and (step % 1000 == 0 or (moments.size >= 50 and not is_on_minutes)):
        return [
            f"{assumed}, so the rows are {step:g} s apart; if that is wrong, give --unit time=ms "
            "(time=s says that it is right)"
        ]
    is_offset = _OFFSET.search(name) and step >= 1
    if is_offset or span + step < 300:
        return [
            f"{assumed}, so the recording lasts only {span:.10g} s; if that is wrong, give "
            "--unit time=min or time=h (time=s says that it is right)"
        ]
    return []


def _across_blocks(times: Times, rows: Rows) -> Times:
    """Where times begin again in each block, they are counted from the first block's start."""
    starts = np.array(list(rows.table.starts.values()), float)
    if starts.size < 2 or np.isnan(starts).any() or times.kind != "numeric":
        return times
    if not (np.diff(times.seconds) <= 0).any():
        return times
    blocks = np.searchsorted(list(rows.table.starts), rows.lines, side="right") - 1
    return times._replace(seconds=times.seconds + (starts - starts[0]).round(3)[blocks])


def _column(rows: Rows, role: str) -> TimeColumn | None:
    column = rows.roles.get(role)
    return TimeColumn(rows.cells[column], column.name, column.unit) if column else None


def _with_am_and_pm(time: TimeColumn, half: TimeColumn) -> TimeColumn:
    """They are added if nearly all times are of a 12-hour clock, and bare."""
    texts = as_text(time.cells)
    is_bare = pc.match_substring_regex(texts, r"(^| )(0?[1-9]|1[012])(:\d\d){1,2}$")
    if (pc.mean(pc.cast(is_bare, pa.int8())).as_py() or 0) <= 0.9:
        return time
    joined = pc.binary_join_element_wise(texts, as_text(half.cells), " ", null_handling="replace")
    return time._replace(cells=joined)


def _check_one_clock(rows: Rows) -> None:
    for other in rows.layout.other_times:
        time = rows.roles["time"]
        if pc.any(pc.not_equal(as_text(rows.cells[time]), as_text(rows.cells[other]))).as_py():
            raise InputError(
                f"has two time columns that differ, {time.name!r} and {other.name!r}; if one is "
                "right for every signal, name it with --map time=COLUMN, or else save each part "
                "as a file and use --one-stay"
            )


def _check_repeated_headers(rows: Rows, untimed: Indices) -> None:
    """For a header that came as a row of cells, as in a DataFrame of two pasted files."""
    names = {column: fold(column.name) for column in rows.cells if column.name}
    for row in untimed[:_HEADERS_CHECKED].tolist():
        cells = {column: fold(rows.text(column, row)) for column in names}
        # A name may have gained its heading.
        is_same = all(cell and names[column].endswith(cell) for column, cell in cells.items())
        if len({*cells.values()} & {*names.values()}) > 1 and not is_same:
            raise InputError(
                f"{rows.place(row)} is a second header with other columns; save each part "
                "as a file and use --one-stay"
            )


def _report_untimed(rows: Rows, untimed: Indices) -> None:
    first, size = untimed[0], rows.lines.size
    columns = [rows.roles[role] for role in ("date", "time") if role in rows.roles]
    cells = " ".join(repr(rows.text(column, first)[:40]) for column in columns)
    problem = f"{rows.place(first)}: {cells} is not a time"
    if untimed.size > max(2, size // 20) or untimed.size == size:
        raise InputError(
            f"{problem}, like {untimed.size - 1} more; write times as seconds or as "
            "2024-01-31 14:05:00, check --date-order, or name another column with "
            "--map time=COLUMN"
        )
    rows.warnings.append(f"{problem}; {untimed.size} such row(s) were left out")
