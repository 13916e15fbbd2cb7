"""A time column, before and after it is parsed."""

from typing import Literal, NamedTuple

import pyarrow as pa

from streamdido.wasserstein.distributions import Array
from streamdido.windows.model import Mask

SPREADSHEET_EPOCH_DAYS = 25569  # a spreadsheet's number for 1 January 1970


class TimeColumn(NamedTuple):
    cells: pa.Array
    name: str
    unit: str


class Times(NamedTuple):
    """Seconds for each row, NaN where unreadable. `local` marks those still to be put in a zone."""

    seconds: Array
    kind: Literal["numeric", "dated", "time_of_day", "date_only"]
    local: Mask | bool = False
    is_unit_assumed: bool = False  # elapsed numbers, taken for seconds
