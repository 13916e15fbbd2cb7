"""Which signal an OBX segment holds: by its code or, where that is unknown, by its label."""

import re

from streamdido.ingest.samples import SECOND_MODULE, Stream, StreamNames
from streamdido.signals.catalogue import LABEL_PREFIXES, LOOK_ALIKE_CODES
from streamdido.signals.labels import can_stand_in, is_contradicted

_PHILIPS_CODE = re.compile(r"([0-9a-f]{4})-([0-9a-f]{4})", re.I)
_PREFIX = re.compile(rf"^({'|'.join(LABEL_PREFIXES)})[ _]+", re.I)


def identify(names: StreamNames, identifier: str, unit: str, component: str) -> Stream | str:
    """The stream that an OBX-3 and OBX-6 stand for, or else a name that `--map` takes."""
    parts = identifier.split(component) + [""] * 6
    units = [_mdc_number(text) for text in unit.split(component)[:2]]
    if "/" in parts[1] and not parts[2]:  # Vital Recorder: montype^device/track
        return names.find(parts[1][:80], units, montype=parts[0]) or parts[1][:80]
    codes = [_code_name(*parts[at : at + 3]) for at in (0, 3) if parts[at]] or ["(no code)"]
    shown = f"{codes[0]} {parts[1]}".strip()[:80].strip()
    # A local code may be a label itself.
    labels = [label for at in (1, 0, 4, 3) if (label := parts[at].strip())]

    matcher = names.matcher
    for name in (shown, *codes):
        copy = name + SECOND_MODULE
        if copy in matcher.mapping.values() and (match := matcher.match(copy)):
            return names.stream(name, match, units)._replace(label="")
    for name in (shown, *codes, *labels):
        if (match := matcher.match(name)) and matcher.is_listed(match):
            return names.stream(name if name in codes else shown, match, units)
    if any(code.partition("&")[0] in LOOK_ALIKE_CODES for code in codes):
        return shown
    for code in codes:  # without a system, such as HR
        if (match := matcher.match(code)) and not is_contradicted(match.signal, labels):
            return names.stream(code, match, units)
    for label in (_PREFIX.sub("", label) for label in labels):
        if (match := matcher.match(label)) and can_stand_in(label, match, labels):
            return names.stream(shown, match, units)
    return shown


def _code_name(code: str, text: str, system: str) -> str:
    system = system.strip().upper()
    if system in ("MDC", "MDIL") or (not system and text.startswith("MDC_")):
        return f"MDC/{_mdc_number(code)}"
    if system in ("LN", "LOINC"):
        return f"LOINC/{code}"
    return f"{system}/{code}" if system else code


def _mdc_number(code: str) -> str:
    """Philips writes MDC's partition and term in hexadecimal."""
    found = _PHILIPS_CODE.fullmatch(code)
    return str(int(found[1] + found[2], 16)) if found else code
