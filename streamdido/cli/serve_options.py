"""The options of `serve`, in groups. Each group checks itself, and contacts nobody."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamdido.cli import options
from streamdido.cli.options import duration, option
from streamdido.errors import InputError

if TYPE_CHECKING:
    from streamdido.live.access import Access
    from streamdido.live.server import Task
    from streamdido.live.service.service import Policy

DEFAULT_HTTP = "127.0.0.1:8300"


@dataclass(frozen=True)
class Listening:
    http: Annotated[
        str,
        option("HOST:PORT", f"The API, the ward page and Vital Recorder's feed ({DEFAULT_HTTP})."),
    ] = DEFAULT_HTTP
    mllp: Annotated[str | None, option("HOST:PORT", "Take HL7 over MLLP here.")] = None
    token_file: options.TokenFile = None
    read_token_file: Annotated[
        Path | None,
        option("FILE", "Read the read-only token here, not from STREAMDIDO_READ_TOKEN."),
    ] = None
    allow: Annotated[
        list[str] | None, option("NETWORK", "Take monitor feeds only from these addresses.")
    ] = None
    tls_cert: Annotated[Path | None, option("FILE", "Serve HTTPS with this certificate.")] = None
    tls_key: Annotated[Path | None, option("FILE", "Its key, if in a separate file.")] = None
    mllp_tls: Annotated[bool, Option("--mllp-tls", help="Use that certificate for MLLP too.")] = (
        False
    )

    def access(self) -> Access:
        from streamdido.live.access import Access, Address, networks, tls_context

        if self.mllp_tls and not self.tls_cert:
            raise InputError("--mllp-tls needs --tls-cert")
        tls = tls_context(self.tls_cert, self.tls_key)
        return Access(
            http=Address.parse(self.http, "--http"),
            mllp=Address.parse(self.mllp, "--mllp") if self.mllp else None,
            token=options.read_token(self.token_file),
            read_token=options.read_token(self.read_token_file, "STREAMDIDO_READ_TOKEN"),
            allowed=networks(self.allow or []),
            http_tls=tls,
            mllp_tls=tls if self.mllp_tls else None,
        )


@dataclass(frozen=True)
class Bounds:
    lateness: Annotated[str, option("TIME", "Wait this long past a window's end (60s).")] = "60s"
    silence: Annotated[
        str | None, option("TIME", "Close a silent bed's windows (one window plus --lateness).")
    ] = None
    stay_gap: Annotated[str, option("TIME", "A silence this long ends a stay (30min).")] = "30min"
    keep: Annotated[str, option("TIME", "Erase predictions after this long (90d).")] = "90d"
    max_beds: Annotated[int, option("N", "Refuse further beds (5000).")] = 5000
    trust_ids: Annotated[
        bool, Option("--trust-ids", help="Monitors are always cleared, so believe their ids.")
    ] = False

    def policy(self, *, frozen: bool, blind: bool) -> Policy:
        from streamdido.live.service.service import Policy
        from streamdido.stays.events import Timing

        lateness = duration(self.lateness, "--lateness")
        stay_gap = duration(self.stay_gap, "--stay-gap")
        keep = duration(self.keep, "--keep")
        if stay_gap <= lateness or not keep or self.max_beds < 1:
            raise InputError(
                "--stay-gap must exceed --lateness, and --keep and --max-beds be above 0"
            )
        timing = Timing(lateness, stay_gap, frozen=frozen, trusts_ids=self.trust_ids)
        return Policy(timing, duration(self.silence, "--silence"), keep, self.max_beds, blind)


@dataclass(frozen=True)
class Links:
    """The feeds and outputs for which the service does not listen."""

    watch: Annotated[Path | None, option("DIR", "Follow the .vital files in this folder.")] = None
    send_hl7: Annotated[
        str | None, option("HOST:PORT", "Send each record there as HL7 over MLLP.")
    ] = None
    send_hl7_field: Annotated[
        list[str] | None, option("FIELD=VALUE", "Set MSH-4, MSH-5 or MSH-6 in those messages.")
    ] = None
    send_hl7_tls: Annotated[bool, Option("--send-hl7-tls", help="Send it over TLS.")] = False
    send_hl7_ca: Annotated[
        Path | None, option("FILE", "Over TLS, trusting this certificate for the receiver.")
    ] = None
    send_hl7_cert: Annotated[
        Path | None, option("FILE", "Over TLS, presenting this certificate and key.")
    ] = None
    kafka: Annotated[
        str | None, option("BROKERS", "Read samples from Kafka, and write records to it.")
    ] = None
    kafka_in: Annotated[str | None, option("TOPIC", "Read JSON Lines or HL7 from here.")] = None
    kafka_out: Annotated[str | None, option("TOPIC", "Write records here, keyed by bed.")] = None
    kafka_partitions: Annotated[
        str | None, option("LIST", "Read only these partitions, such as 0,2-3.")
    ] = None
    kafka_config: Annotated[
        Path | None, option("FILE", "The Kafka client's settings, as lines of name=value.")
    ] = None

    def tasks(self) -> list[Task]:
        from streamdido.live.brokers import kafka_options
        from streamdido.live.feeds.watch import Watcher
        from streamdido.live.outputs.hl7 import hl7_output

        tasks: list[Task] = []
        if folder := self.watch:
            if not folder.is_dir():
                raise InputError(f"--watch {folder}: no such folder")
            tasks.append(lambda service, payloads: Watcher(service, payloads, folder).run())
        tls, authority, certificate = self.send_hl7_tls, self.send_hl7_ca, self.send_hl7_cert
        fields = options.pairs(self.send_hl7_field, "--send-hl7-field", "MSH-5=ENGINE")
        hl7 = hl7_output(
            self.send_hl7, fields, tls=tls, authority=authority, certificate=certificate
        )
        if hl7:
            tasks.append(lambda service, _: hl7.run(service))
        if brokers := kafka_options(
            self.kafka, self.kafka_in, self.kafka_out, self.kafka_partitions, self.kafka_config
        ):
            from streamdido.live.feeds.kafka import KafkaFeed
            from streamdido.live.outputs.kafka import KafkaOutput

            if brokers.topic_in:
                tasks.append(lambda service, payloads: KafkaFeed(service, payloads, brokers).run())
            if brokers.topic_out:
                tasks.append(lambda service, _: KafkaOutput(brokers).run(service))
        return tasks
