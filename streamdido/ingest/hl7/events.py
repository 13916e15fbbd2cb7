"""What an HL7 message says about its beds, whether it came on a feed or from a log."""

from __future__ import annotations

from streamdido.ingest.hl7.messages import Message, Visit
from streamdido.pipeline.hl7_settings import HL7Settings
from streamdido.stays.events import Admission, Discharge, FeedEvent, Merge, Observed

# The HL7 sender whose beds are labelled as simulated.
SIMULATOR = "streamdido-simulated"


def events_of(message: Message, settings: HL7Settings, peer: str = "") -> list[FeedEvent]:
    """`peer` is the address that it came from, which tells apart monitors that name no bed."""
    source = message.sender or peer
    has_location = message.has_location or any(visit.prior_bed for visit in message.visits)
    if not has_location and not settings.has_twin(message.sender):
        source = f"{message.sender} {peer}".strip()
    sender, device = ("", source) if settings.merge_senders else (source, "")
    if message.move:
        return [event for visit in message.visits for event in _moves(message, visit, sender)]
    if not message.samples and not message.withdrawn:
        return []
    observed = Observed(
        bed=message.bed or peer,
        samples=message.samples,
        patient=message.patient.id,
        authority=message.patient.authority,
        sender=sender,
        device=device,
        simulated=message.sender == SIMULATOR or message.is_demo,
        corrected=message.corrected,
        withdrawn=message.withdrawn,
    )
    return [observed]


def _moves(message: Message, visit: Visit, sender: str) -> list[FeedEvent]:
    (patient, authority), bed, prior_bed, former = visit
    admitted: list[FeedEvent] = (
        [Admission(bed, patient, message.sent, sender, authority)] if bed else []
    )
    match message.move:
        case "merge":
            return [Merge(patient, authority, *former)] if patient and former.id else []
        case "admission":
            return admitted
        case "transfer":
            left = Discharge(prior_bed, patient, message.sent, sender, authority=authority)
            return [left, *admitted] if prior_bed or patient else admitted
        case "swap" if bed or prior_bed:
            # Senders differ on whether PV1-3 is the old bed or the new, but both change hands.
            return [Discharge(name, "", message.sent, sender) for name in (bed, prior_bed) if name]
    left = Discharge(
        bed, patient, message.sent, sender, anywhere=bool(patient), authority=authority
    )
    return [left] if bed or patient else []
