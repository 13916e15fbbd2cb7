"""The `[hl7]` section of a pipeline file."""

from typing import Literal

from streamdido.pipeline.section import Section


class HL7Settings(Section, frozen=True):
    admit: tuple[Literal["demo", "test", "invalid"], ...] = ()
    always_aa: bool = False
    merge_senders: bool = False
    same_senders: tuple[tuple[str, ...], ...] = ()  # such as a gateway and its twin

    def sender_for(self, application: str, facility: str = "", separator: str = "^") -> str:
        """A sender's name. Those that are one, by MSH-3 or by MSH-3^MSH-4, take the first's."""
        whole = separator.join(filter(None, (application, facility)))
        for names in self.same_senders:
            if whole in names:
                return names[0]
            if application in names:
                return separator.join(filter(None, (names[0], facility)))
        return whole

    def has_twin(self, sender: str) -> bool:
        return any(f"{sender}^".startswith(f"{names[0]}^") for names in self.same_senders if names)
