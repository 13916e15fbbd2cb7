"""The rows of a table that hold a value, with their times."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdido.errors import InputError
from streamdido.ingest import limits
from streamdido.ingest.arrays import present, take
from streamdido.ingest.options import ReadOptions, zone
from streamdido.ingest.table import clocks
from streamdido.ingest.table.cells import as_text, distinct, is_missing
from streamdido.ingest.table.dates import DAY
from streamdido.ingest.table.header import Layout, Table
from streamdido.ingest.table.times import Column, Times, parse_times
from streamdido.signals.units import fold, spellings
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices, Mask

_HEADERS_CHECKED = 1000
_NO_TIME = (
    "has no time column; name it with --map time=COLUMN, or give the seconds between rows "
    "with --interval"
)


class Rows:
    """Holds the columns in `layout`, for the rows that `keep` picks from each batch."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        options: ReadOptions,
        keep: Callable[[dict[int, pa.Array]], Mask],
    ) -> None:
        self.table, self.options, self.roles = table, options, dict(layout.roles)
        self._unnamed_time = not layout.has_time and not options.interval
        if self._unnamed_time:
            if "" not in table.names:  # pandas writes its index without a name
                raise InputError(_NO_TIME)
            self.roles["time"] = table.names.index("")
        self._layout = layout
        extra = [*layout.unit_columns.values(), *layout.other_times]
        positions = list(dict.fromkeys([*self.roles.values(), *layout.signals, *extra]))
        parts: list[list[pa.Array]] = []
        lines, numbers, filled, seen = [], [], [], 0
        for batch in table.read(positions):
            wanted = keep(dict(zip(positions, batch.columns, strict=True)))
            is_whole = np.count_nonzero(wanted) > wanted.size / 2  # not worth a copy
            kept = np.arange(wanted.size) if is_whole else np.flatnonzero(wanted)
            filled.append(wanted[kept])
            parts.append(batch.columns if is_whole else [take(c, kept) for c in batch.columns])
            lines.append(batch.lines[kept])
            numbers.append(kept + seen)
            seen += len(batch.lines)
            if sum(map(len, lines)) > limits.SAMPLES:
                raise InputError(f"holds over {limits.SAMPLES:,} rows, the limit; split it")
        if not seen:
            raise InputError("has a header but no rows")
        self.lines, self._numbers = np.concatenate(lines), np.concatenate(numbers)
        self.filled = np.concatenate(filled)
        self.columns = {
            at: pa.concat_arrays([part[n] for part in parts]) for n, at in enumerate(positions)
        }

    def place(self, row: int) -> str:
        return f"{self.table.row_word} {self.lines[row]}"

    def cell(self, position: int, row: int) -> str:
        return repr(str(self.columns[position][row].as_py() or "")[:40])

    def name_of(self, role: str) -> str:
        return self.table.names[self.roles[role]]

    def unit_of(self, position: int, ours: str) -> str:
        """Of a wide table's signal."""
        at = self._layout.unit_columns.get(position)
        stated = distinct(self.columns[at])[0] if at is not None else []
        factors = spellings(ours)
        units = {factors.get(fold(u), fold(u)): u for u in stated if u not in self.table.names}
        known = [unit for unit in units.values() if not is_missing(unit)]
        if len(known) > 1:
            raise InputError(
                f"{self.table.names[position]!r} is in both {known[0]!r} and {known[1]!r}; convert "
                "it to one unit, or save the table with a row for each value"
            )
        return known[0] if known else self.table.units[position]

    def times(self) -> Times:
        """The time of each row. A few without one, such as a total, are left out with a warning."""
        time, date = (self._column(role) for role in ("time", "date"))
        if self.options.interval and not (time or date):
            seconds = self._numbers * self.options.interval
            return Times(seconds, "numeric", np.zeros(seconds.size, bool))
        if self.options.interval:
            self.table.warnings.append("--interval is not used, as the table has times")
        self._check_one_clock()
        if time and (half := self._column("half")) and _lacks_half(time):
            texts = (as_text(column.cells) for column in (time, half))
            joined = pc.binary_join_element_wise(*texts, " ", null_handling="replace")
            time = time._replace(cells=joined)
        times = parse_times(time, date, self.options)
        if times.kind == "time_of_day" and self.options.timezone:
            self.table.warnings.append("--timezone is not used, as the times have no dates")
        bad = np.flatnonzero(np.isnan(times.seconds) & self.filled)
        self._check_repeated_headers(bad)
        if self._unnamed_time and times.kind == "numeric":
            raise InputError(_NO_TIME)
        if bad.size:
            cells = [self.cell(self.roles[r], bad[0]) for r in ("date", "time") if r in self.roles]
            problem = f"{self.place(bad[0])}: {' '.join(cells)} is not a time"
            if bad.size > max(2, len(self.lines) // 20) or bad.size == self.filled.sum():
                raise InputError(
                    f"{problem}, like {bad.size - 1} more; write times as seconds or as "
                    "2024-01-31 14:05:00, check --date-order, or name another column with "
                    "--map time=COLUMN"
                )
            self.table.warnings.append(f"{problem}; {bad.size} such row(s) were left out")
        return times

    def resolve(self, times: Times, rows: Indices, series: Indices) -> Array:
        """The final times of one case's rows. Rows of one `series` are in recorded order."""
        seconds = times.seconds[rows]
        if times.kind == "numeric" or not rows.size:
            return seconds
        series = clocks.as_recorded(seconds, series)
        longest = clocks.longest_series(seconds, series)
        clocks.check_not_twelve_hours(longest)
        if times.kind == "time_of_day":
            return clocks.across_midnight_in_series(seconds, series)
        if times.local[rows].all() and clocks.date_stands_still(longest):
            self.table.warnings.append("the date stays the same past midnight, and was moved on")
            midnight = longest[0] // DAY * DAY
            seconds = midnight + clocks.across_midnight_in_series(seconds - midnight, series)
        if times.local[rows].any():
            for one in np.unique(series):
                local = (series == one) & times.local[rows]
                if self.options.timezone:
                    seconds[local] = clocks.to_utc(seconds[local], zone(self.options.timezone))
                else:
                    clocks.check_no_clock_change(seconds[local])
        return seconds

    def _check_one_clock(self) -> None:
        for at in self._layout.other_times:
            ours, theirs = (as_text(self.columns[n]) for n in (self.roles["time"], at))
            if pc.any(pc.not_equal(ours, theirs)).as_py():
                raise InputError(
                    f"has two time columns that differ, {self.name_of('time')!r} and "
                    f"{self.table.names[at]!r}; if one is right for every signal, name it with "
                    "--map time=COLUMN, or else save each part as a file and use --one-stay"
                )

    def _check_repeated_headers(self, untimed: Indices) -> None:
        """Files pasted one below the other may not have the same columns."""
        names = {at: fold(self.table.names[at]) for at in self.columns if self.table.names[at]}
        for row in untimed[:_HEADERS_CHECKED].tolist():
            cells = {at: fold(str(self.columns[at][row].as_py() or "")) for at in names}
            # A name may have gained its heading.
            is_same = all(cells[at] and name.endswith(cells[at]) for at, name in names.items())
            if len({*cells.values()} & {*names.values()}) > 1 and not is_same:
                raise InputError(
                    f"{self.place(row)} is a second header with other columns; save each part "
                    "as a file and use --one-stay"
                )

    def _column(self, role: str) -> Column | None:
        at = self.roles.get(role)
        if at is None:
            return None
        return Column(self.columns[at], self.table.names[at], self.table.units[at])


def _lacks_half(time: Column) -> bool:
    """Whether nearly all times are of a 12-hour clock, and bare."""
    is_clock = pc.match_substring_regex(as_text(time.cells), r"(^| )(0?[1-9]|1[012])(:\d\d){1,2}$")
    return (pc.mean(pc.cast(is_clock, pa.int8())).as_py() or 0) > 0.9


def any_present(columns: list[pa.Array]) -> Mask:
    held: Mask = np.logical_or.reduce([present(column) for column in columns])
    return held
