"""The quick splitter agrees with Python's csv module, or leaves the block to it."""

import csv
import io

from hypothesis import given, settings
from hypothesis import strategies as st

from streamdido.ingest.table.cells import MISSING
from streamdido.ingest.table.split import split_regular

cells = st.text("1.,;é-N", max_size=5) | st.sampled_from(MISSING)
tables = st.integers(2, 4).flatmap(
    lambda width: st.lists(st.lists(cells, min_size=width, max_size=width), min_size=1, max_size=5)
)


def as_rows(columns):
    return [list(row) for row in zip(*(column.to_pylist() for column in columns), strict=True)]


def expected(rows, positions):
    return [[None if row[at] in MISSING else row[at] for at in positions] for row in rows]


@given(tables, st.sampled_from(",;\t"), st.sampled_from("\"'"), st.booleans(), st.booleans())
def test_what_csv_writes_is_split(rows, delimiter, quote, quotes_all, has_last_line_end):
    text, width = io.StringIO(), len(rows[0])
    style = csv.QUOTE_ALL if quotes_all else csv.QUOTE_MINIMAL
    writer = csv.writer(
        text, delimiter=delimiter, quotechar=quote, quoting=style, lineterminator="\n"
    )
    writer.writerows(rows)
    block = text.getvalue().encode()[: None if has_last_line_end else -1]
    columns = split_regular(block, width, delimiter, quote, [width - 1, 0])
    assert as_rows(columns) == expected(rows, [width - 1, 0])


@settings(max_examples=1500)
@given(st.lists(st.sampled_from([",", "\n", '"', '"1"', '""', "1", "1,1\n"]), min_size=1))
def test_anything_else_is_split_as_csv_reads_it_or_declined(pieces):
    text = "".join(pieces)
    columns = split_regular(text.encode(), 2, ",", '"', [0, 1])
    if columns is not None:
        rows = list(csv.reader(io.StringIO(text)))
        assert {len(row) for row in rows} == {2}
        assert as_rows(columns) == expected(rows, [0, 1])
