"""What the several names of one measurement say together, as a code and its label do."""

import re
from collections.abc import Sequence

from streamdido.signals import catalogue
from streamdido.signals.matching import Match, is_other_pressure, is_other_site
from streamdido.signals.resemblance import may_be_a_cuff, mentions, names_a_line
from streamdido.signals.units import is_unit

# Terminologies call a cuff's pressures so too.
_ARTERIAL_BY_ANY_METHOD = re.compile(r"(mean|systolic|diastolic)[\W_]*arterial(?![\W_]*line)", re.I)
_PULSE_OXIMETER = re.compile("pleth|spo2|oxim", re.I)


def is_contradicted(signal: str, others: Sequence[str]) -> bool:
    """Whether another name shows a cuff, another site or a pulse oximeter."""
    if signal == "hr":
        return any(map(_PULSE_OXIMETER.search, others))
    return signal in catalogue.ARTERIAL and any(map(_is_of_another_pressure, others))


def is_on_a_line(name: str, others: Sequence[str]) -> bool:
    """Whether a pressure's known `name`, or one of its others, says that it is invasive."""
    name, *others = (_ARTERIAL_BY_ANY_METHOD.sub(" ", text) for text in (name, *others))
    return not may_be_a_cuff(name) or any(map(names_a_line, others))


def can_stand_in(name: str, match: Match, others: Sequence[str]) -> bool:
    """Whether a known name settles the signal of a measurement whose first name is unknown."""
    if match.unit and not is_unit(match.unit):  # "CVP(S)" is a systolic pressure
        return False
    if is_contradicted(match.signal, others) or any(mentions(n, "setting") for n in others):
        return False
    return match.signal not in catalogue.ARTERIAL or is_on_a_line(name, others)


def _is_of_another_pressure(name: str) -> bool:
    is_hinted = mentions(name, "cuff") or mentions(name, "pulmonary")
    return is_hinted or is_other_pressure(name) or is_other_site(name)
