"""The `[hl7]` section of a pipeline file."""

from typing import Literal

from streamdido.pipeline.section import Section


class HL7Settings(Section, frozen=True):
    admit: tuple[Literal["demo", "test", "invalid"], ...] = ()
    always_aa: bool = False
    merge_senders: bool = False
