"""The rows of a table that hold a value, with their times and cases."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from streamdido.errors import InputError
from streamdido.ingest import limits
from streamdido.ingest.arrays import present, take
from streamdido.ingest.options import ReadOptions, zone
from streamdido.ingest.table import clocks
from streamdido.ingest.table.cells import distinct, is_missing
from streamdido.ingest.table.header import Layout, Table
from streamdido.ingest.table.times import Column, Times, parse_times
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices, Mask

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
        positions = [*self.roles.values(), *layout.signals]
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

    def times(self) -> Times:
        """The time of each row. A few without one, such as a total, are left out with a warning."""
        time, date = (self._column(role) for role in ("time", "date"))
        if self.options.interval and not (time or date):
            seconds = self._numbers * self.options.interval
            return Times(seconds, "numeric", np.zeros(seconds.size, bool))
        if self.options.interval:
            self.table.warnings.append("--interval is not used, as the table has times")
        times = parse_times(time, date, self.options)
        if self._unnamed_time and times.kind == "numeric":
            raise InputError(_NO_TIME)
        if (bad := np.flatnonzero(np.isnan(times.seconds) & self.filled)).size:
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

    def cases(self, usable: Mask, stem: str) -> Iterator[tuple[str, str | None, Indices]]:
        """The name, subject and rows of each case, in order of first appearance."""
        rows = np.flatnonzero(usable)
        labels = {
            role: self._labels(role, rows)
            for role in ("case", "subject", "person", "id", "bed")
            if role in self.roles
        }
        labels = {role: found for role, found in labels.items() if any(found[0])}
        for role in ("id", "case"):  # `id` and `record_id` may only number the rows
            if (
                role in labels
                and role not in self.options.map
                and len(labels[role][0]) > max(rows.size / 2, 9)
            ):
                del labels[role]
        whole = [role for role, (names, _) in labels.items() if all(names)]
        if not labels or (not whole and all(len(names) <= 2 for names, _ in labels.values())):
            yield stem, None, rows
            return
        role = whole[0] if whole else next(iter(labels))
        if role == "bed" and len(labels) > 1 and len(next(iter(labels.values()))[0]) > 2:
            role = next(iter(labels))  # a bed alone would join its patients
        names, codes = labels[role]
        if not all(names):
            row = rows[np.argmax(codes == names.index(""))]
            column = self.table.names[self.roles[role]]
            raise InputError(f"{self.place(row)} has no {column!r}; fill it in on every row")
        _check_spelling(names)
        if role == "case" and "subject" in whole:
            names, codes = _within_subjects(labels["subject"], labels["case"])
        order = np.argsort(codes, kind="stable")
        for code, members in enumerate(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)):
            subject = None
            if "subject" in labels:
                subject = labels["subject"][0][labels["subject"][1][members[0]]] or None
            # A person's name separates the cases but must not reach any output.
            yield f"{stem}-{code + 1}" if role == "person" else names[code], subject, rows[members]

    def resolve(self, times: Times, rows: Indices, series: Indices) -> Array:
        """The final times of one case's rows. Rows of one `series` are in recorded order."""
        seconds = times.seconds[rows]
        if times.kind == "time_of_day":
            return clocks.across_midnight_in_series(seconds, series)
        if times.local[rows].any():
            for one in np.unique(series):
                local = (series == one) & times.local[rows]
                if self.options.timezone:
                    seconds[local] = clocks.to_utc(seconds[local], zone(self.options.timezone))
                else:
                    clocks.check_no_clock_change(seconds[local])
        return seconds

    def _column(self, role: str) -> Column | None:
        at = self.roles.get(role)
        if at is None:
            return None
        return Column(self.columns[at], self.table.names[at], self.table.units[at])

    def _labels(self, role: str, rows: Indices) -> tuple[list[str], Indices]:
        names, codes = distinct(take(self.columns[self.roles[role]], rows))
        return ["" if is_missing(name) else name for name in names], codes


def _within_subjects(
    subjects: tuple[list[str], Indices], cases: tuple[list[str], Indices]
) -> tuple[list[str], Indices]:
    """Each patient may have a stay 1."""
    pairs, codes = np.unique(subjects[1] * len(cases[0]) + cases[1], return_inverse=True)
    if pairs.size == len(cases[0]):
        return cases
    both = (divmod(pair, len(cases[0])) for pair in pairs.tolist())
    return [f"{subjects[0][subject]}-{cases[0][case]}" for subject, case in both], codes


def any_present(columns: list[pa.Array]) -> Mask:
    held: Mask = np.logical_or.reduce([present(column) for column in columns])
    return held


def _check_spelling(names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        other = seen.setdefault(name.casefold().rstrip("."), name)
        if other != name:
            raise InputError(
                f"the cases {other!r} and {name!r} differ only in spelling; "
                "make them the same, or clearly different"
            )
