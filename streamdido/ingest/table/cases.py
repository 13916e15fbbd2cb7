"""Splitting a table's rows by patient."""

from collections.abc import Iterator

import numpy as np

from streamdido.errors import InputError
from streamdido.ingest.arrays import grouped, take
from streamdido.ingest.table.cells import distinct, is_missing
from streamdido.ingest.table.rows import Rows
from streamdido.signals.units import fold
from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Indices, Mask

_MAY_COUNT_ROWS = ("id", "recordid", "caseno", "casenr", "casenumber")


def cases(
    table: Rows, usable: Mask, seconds: Array, signals: Indices, stem: str
) -> Iterator[tuple[str, str | None, Indices]]:
    """The name, subject and rows of each case, in order of first appearance."""
    rows = np.flatnonzero(usable)
    labels = {
        role: _labels(table, role, rows)
        for role in ("case", "subject", "person", "id", "bed")
        if role in table.roles
    }
    labels = {role: found for role, found in labels.items() if any(found[0])}
    for role in labels.keys() & {"id", "case", "person"} - table.guide.options.map.keys():
        may_count = fold(table.roles[role].name) in _MAY_COUNT_ROWS
        if (role != "case" and _follows_signal(labels[role][1], signals[rows])) or (
            may_count and _counts_readings(labels[role], seconds[rows])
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
        column = table.roles[role].name
        raise InputError(f"{table.place(row)} has no {column!r}; fill it in on every row")
    _check_spelling(names)
    if role == "case" and "subject" in whole:
        names, codes = _within_subjects(labels["subject"], labels["case"])
    for code, members in enumerate(grouped(codes)):
        subject = None
        if "subject" in labels:
            subject = labels["subject"][0][labels["subject"][1][members[0]]] or None
        # A person's name separates the cases but must not reach any output.
        yield f"{stem}-{code + 1}" if role == "person" else names[code], subject, rows[members]


def _labels(table: Rows, role: str, rows: Indices) -> tuple[list[str], Indices]:
    names, codes = distinct(take(table.cells[table.roles[role]], rows))
    return ["" if is_missing(name) else name for name in names], codes


def _follows_signal(codes: Indices, signals: Indices) -> bool:
    """In a long table, an id or a name may be the signal's or its device's."""
    pairs = np.unique(np.stack([signals, codes]), axis=1) if np.ptp(signals) else None
    return pairs is not None and pairs.shape[1] == np.unique(signals).size


def _counts_readings(ids: tuple[list[str], Indices], seconds: Array) -> bool:
    names, codes = ids
    readings = len(set(zip(codes.tolist(), seconds.tolist(), strict=True)))
    return len(names) > max(readings / 2, 9)


def _within_subjects(
    subjects: tuple[list[str], Indices], cases: tuple[list[str], Indices]
) -> tuple[list[str], Indices]:
    """Each patient may have a stay 1."""
    pairs, codes = np.unique(subjects[1] * len(cases[0]) + cases[1], return_inverse=True)
    if pairs.size == len(cases[0]):
        return cases
    both = (divmod(pair, len(cases[0])) for pair in pairs.tolist())
    return [f"{subjects[0][subject]}-{cases[0][case]}" for subject, case in both], codes


def _check_spelling(names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        other = seen.setdefault(name.casefold().rstrip("."), name)
        if other != name:
            raise InputError(
                f"the cases {other!r} and {name!r} differ only in spelling; "
                "make them the same, or clearly different"
            )
