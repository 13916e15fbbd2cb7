import os
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from streamdido.cli import options
from streamdido.cli.config import Config
from streamdido.cli.console import say
from streamdido.cli.model import UpgradeModel
from streamdido.cli.options import duration, option
from streamdido.errors import InputError

DEFAULT_HTTP = "127.0.0.1:8300"


def serve(
    state: options.State,
    config: Config = None,
    check: Annotated[
        bool, Option("--check", help="Try the options and the store, and do not start.")
    ] = False,
    http: Annotated[
        str,
        option("HOST:PORT", f"The API, the ward page and Vital Recorder's feed ({DEFAULT_HTTP})."),
    ] = DEFAULT_HTTP,
    mllp: Annotated[str | None, option("HOST:PORT", "Take HL7 over MLLP here.")] = None,
    watch: Annotated[Path | None, option("DIR", "Follow the .vital files in this folder.")] = None,
    pipeline: Annotated[
        str | None, option("NAME|FILE", "bedside (the default for a new store), paper, or a file.")
    ] = None,
    model: Annotated[Path | None, option("FILE", "Seed a new store with this model.")] = None,
    upgrade_model: UpgradeModel = False,
    freeze_model: Annotated[
        bool,
        Option("--freeze-model", help="Calibrate each patient, but learn nothing across them."),
    ] = False,
    map: options.Map = None,
    timezone: options.Timezone = None,
    lateness: Annotated[str, option("TIME", "Wait this long past a window's end (60s).")] = "60s",
    silence: Annotated[
        str | None, option("TIME", "Close a silent bed's windows (one window plus --lateness).")
    ] = None,
    stay_gap: Annotated[str, option("TIME", "A silence this long ends a stay (30min).")] = "30min",
    keep: Annotated[str, option("TIME", "Erase predictions after this long (90d).")] = "90d",
    max_beds: Annotated[int, option("N", "Refuse further beds (5000).")] = 5000,
    token_file: options.TokenFile = None,
    read_token_file: Annotated[
        Path | None,
        option("FILE", "Read the read-only token here, not from STREAMDIDO_READ_TOKEN."),
    ] = None,
    allow: Annotated[
        list[str] | None, option("NETWORK", "Take monitor feeds only from these addresses.")
    ] = None,
    tls_cert: Annotated[Path | None, option("FILE", "Serve HTTPS with this certificate.")] = None,
    tls_key: Annotated[Path | None, option("FILE", "Its key, if in a separate file.")] = None,
    mllp_tls: Annotated[
        bool, Option("--mllp-tls", help="Use that certificate for MLLP too.")
    ] = False,
    send_hl7: Annotated[
        str | None, option("HOST:PORT", "Send each record there as HL7 over MLLP.")
    ] = None,
    send_hl7_tls: Annotated[bool, Option("--send-hl7-tls", help="Send it over TLS.")] = False,
    send_hl7_ca: Annotated[
        Path | None, option("FILE", "Over TLS, trusting this certificate for the receiver.")
    ] = None,
    send_hl7_cert: Annotated[
        Path | None, option("FILE", "Over TLS, presenting this certificate and key.")
    ] = None,
    kafka: Annotated[
        str | None, option("BROKERS", "Read samples from Kafka, and write records to it.")
    ] = None,
    kafka_in: Annotated[str | None, option("TOPIC", "Read JSON Lines or HL7 from here.")] = None,
    kafka_out: Annotated[str | None, option("TOPIC", "Write records here, keyed by bed.")] = None,
    kafka_partitions: Annotated[
        str | None, option("LIST", "Read only these partitions, such as 0,2-3.")
    ] = None,
    kafka_config: Annotated[
        Path | None, option("FILE", "The Kafka client's settings, as lines of name=value.")
    ] = None,
) -> None:
    """Run the live service."""
    import asyncio

    from streamdido.ingest.options import zone
    from streamdido.live import logs
    from streamdido.live.brokers import kafka_options
    from streamdido.live.feeds.payloads import Payloads
    from streamdido.live.feeds.watch import follow_folder
    from streamdido.live.outputs.hl7 import hl7_output
    from streamdido.live.server import Task, check_addresses, run_server
    from streamdido.live.service import Policy
    from streamdido.live.store.folder import ModelChoice, check_folder, open_folder
    from streamdido.live.ward.events import Timing
    from streamdido.live.web.access import Access, Address, networks, tls_context

    if mllp_tls and not tls_cert:
        raise InputError("--mllp-tls needs --tls-cert")
    if watch and not watch.is_dir():
        raise InputError(f"--watch {watch}: no such folder")
    tls = tls_context(tls_cert, tls_key)
    access = Access(
        http=Address.parse(http, "--http"),
        mllp=Address.parse(mllp, "--mllp") if mllp else None,
        token=options.read_token(token_file),
        read_token=_read_only_token(read_token_file),
        allowed=networks(allow or []),
        http_tls=tls,
        mllp_tls=tls if mllp_tls else None,
    )
    timing = Timing(
        duration(lateness, "--lateness"), duration(stay_gap, "--stay-gap"), frozen=freeze_model
    )
    policy = Policy(timing, duration(silence, "--silence"), duration(keep, "--keep"), max_beds)
    if timing.stay_gap <= timing.lateness or not policy.keep or max_beds < 1:
        raise InputError("--stay-gap must exceed --lateness, and --keep and --max-beds be above 0")
    mapping, local_zone = options.pairs(map, "--map", "svv=99MNDRY/153"), zone(timezone)
    tasks: list[Task] = [partial(follow_folder, watch)] if watch else []
    choice = ModelChoice(pipeline, model, upgrades=upgrade_model)
    hl7 = hl7_output(send_hl7, tls=send_hl7_tls, authority=send_hl7_ca, certificate=send_hl7_cert)
    if hl7:
        tasks.append(lambda service, _: hl7.run(service))
    if brokers := kafka_options(kafka, kafka_in, kafka_out, kafka_partitions, kafka_config):
        from streamdido.live.feeds.kafka import KafkaFeed
        from streamdido.live.outputs.kafka import KafkaOutput

        if brokers.topic_in:
            tasks.append(lambda service, payloads: KafkaFeed(service, payloads, brokers).run())
        if brokers.topic_out:
            tasks.append(lambda service, _: KafkaOutput(brokers).run(service))
    if check:
        settings = check_folder(state, choice)
        Payloads(settings, mapping, local_zone)
        for address in check_addresses(access):
            say(f"{address} is in use at the moment, perhaps by the service itself.")
        say(f"The options are usable, with the pipeline {settings.name}. Nothing was started.")
        return
    logs.start()
    with open_folder(state, choice) as opened:
        payloads = Payloads(opened.contents.pipeline, mapping, local_zone)
        asyncio.run(run_server(opened, policy, access, payloads, tasks))


def _read_only_token(file: Path | None) -> str | None:
    return options.read_token(file) if file else os.environ.get("STREAMDIDO_READ_TOKEN") or None
