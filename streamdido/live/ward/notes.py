"""What an operator would want in the log. The ward only collects it."""

from typing import NamedTuple


class Note(NamedTuple):
    message: str
    fields: dict[str, str | float]  # never a patient's id
