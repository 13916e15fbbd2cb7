"""Kafka in and out, against Apache Kafka."""

import json
import shutil
import signal
from uuid import uuid4

import pandas as pd
import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import (
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    ResourceType,
)

from streamdido import replay
from streamdido.live.brokers import kafka_options
from streamdido.live.outputs.estimate import as_estimate
from streamdido.live.outputs.kafka import KafkaOutput
from tests.live.running import T0, as_hl7, lines, wait_for
from tests.outputs.stand_in import Outlet
from tests.peers.cluster import PASSWORD, PATIENCE, USER, Cluster, Topic, done

SILENCE = ("--silence", "6s")


@pytest.fixture(scope="module")
def _cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("kafka"))
    yield cluster
    cluster.kill()


@pytest.fixture
def cluster(_cluster):
    _cluster.start()
    return _cluster


@pytest.fixture
def samples(cluster):
    return Topic(cluster, f"in-{uuid4()}").create()


@pytest.fixture
def out(cluster):
    """Not yet made."""
    return Topic(cluster, f"out-{uuid4()}")


@pytest.fixture
def read(serve, cluster, samples):
    def start(*arguments, brokers=cluster.address, **options):
        return serve("--kafka", brokers, "--kafka-in", samples.name, *arguments, **options)

    return start


def stay(bed, seed=1, hours=0.5):
    found = lines(bed, seed, hours)
    return [*found, {"bed": bed, "time": found[-1]["time"], "discharge": True}]


def counted(service, outcome="taken"):
    return service.metric(f'messages_total{{feed="kafka",outcome="{outcome}"}}')


def await_taken(service, count):
    wait_for(lambda: counted(service) >= count, PATIENCE)
    assert counted(service) == count


def await_cause(service, words, event="Kafka cannot be read"):
    wait_for(lambda: any(words in line["cause"] for line in service.logged(event)), PATIENCE)


def outlast_the_silence(service):
    """A bed that is fed over HTTP and then falls silent shows when a Kafka bed's time is up."""
    service.post(lines("witness")[:20]).raise_for_status()
    service.predictions(at_least=1, bed="witness")


def assert_whole(service, sent):
    """Each window is there once, and has all of its samples."""
    expected = replay(pd.DataFrame(sent[:-1]), pipeline="bedside")
    found = service.predictions(at_least=len(expected), bed=sent[0]["bed"])
    for field in ("start", "observed_mean", "observed_sd"):
        assert [record[field] for record in found] == pytest.approx(list(expected[field]))
    assert service.metric('samples_dropped_total{reason="late"}') == 0


def test_two_processes_share_a_topic_and_one_is_killed(read, samples, out, cli, tmp_path):
    def start(number):
        return read("--kafka-out", out.name, "--kafka-partitions", number, state=f"state-{number}")

    out.create()
    stays = [stay("A", 1, hours=1), stay("B", 2, hours=1)]
    services = [start(0), start(1)]
    for number in (0, 1):
        samples.send(number, stays[number][:170])
    await_taken(services[0], 170)
    samples.send(0, stays[0][170:200])
    services[0].kill()
    samples.send(0, stays[0][200:])
    samples.send(1, stays[1][170:])
    services[0] = start(0)

    stored = []
    for service, sent in zip(services, stays, strict=True):
        records = service.predictions(at_least=12)
        assert [(r["bed"], r["start"]) for r in records] == [
            (sent[0]["bed"], T0 + 300 * k) for k in range(12)
        ]
        pd.DataFrame(sent[:-1]).to_csv(tmp_path / "a.csv", index=False)
        replayed = cli("replay", tmp_path / "a.csv", "--pipeline", "bedside", "--out", "-").rows
        assert [r["mean"] for r in records] == pytest.approx([r["mean"] for r in replayed])
        stored += map(as_estimate, records)
    assert len(stays[0]) - 200 <= counted(services[0]) <= len(stays[0]) - 170  # none was read again
    assert sorted(out.estimates(24), key=lambda estimate: estimate["bed"]) == stored

    models = [tmp_path / f"{number}.json" for number in (0, 1)]
    for service, model in zip(services, models, strict=True):
        service.stop()
        assert cli("export", "--state", service.state, "--save-model", model).status == 0
    assert cli("merge", *models, "--save-model", tmp_path / "seed.json").status == 0
    seeded = cli("replay", tmp_path / "a.csv", "--model", tmp_path / "seed.json", "--out", "-")
    assert (replayed[0]["mean"], seeded.rows[0]["mean"] > 0) == (None, True)


def test_bad_messages_are_skipped_and_a_new_partition_is_read(read, cluster, samples):
    service, sent = read("--max-beds", "1"), lines("ICU", hours=0.25)
    bad = ["nonsense", b"\xff\xfe", {"bed": "ICU"}, "MSH", sent[0] | {"bed": "one too many"}]
    several = "\n".join(map(json.dumps, sent[5:10]))
    samples.send(1, [*sent[:5], *bad, None, several, *sent[10:15]])
    await_taken(service, 11)
    assert (counted(service, "refused"), counted(service, "ignored")) == (5, 1)
    await_cause(service, f"{samples.name}/1 at offset 5: is not valid JSON", "refused")

    done(cluster.admin.create_partitions([NewPartitions(samples.name, 3)]))
    wait_for(lambda: samples.ends(2))
    samples.send(2, [as_hl7(line) for line in sent[15:]])
    first = service.predictions(at_least=1)[0]
    assert first["observed_mean"] == pytest.approx(pd.DataFrame(sent[:30])["co"].mean(), abs=0.2)
    wait_for(lambda: service.logged("reading from Kafka")[-1]["partitions"] == [0, 1, 2])


def test_a_silent_bed_is_timed_out_also_behind_transactions(read, cluster, samples):
    producer = Producer(cluster.client | {"transactional.id": samples.name})
    producer.init_transactions(PATIENCE)
    sent, service = lines("A"), read(*SILENCE, "--kafka-partitions", "0,7")
    for some, end in [
        (sent[:20], producer.commit_transaction),
        (sent[20:40], producer.abort_transaction),
        (sent[40:60], lambda _: None),
    ]:
        producer.begin_transaction()
        samples.send(0, some, producer)
        end(PATIENCE)
    assert [record["start"] for record in service.predictions(at_least=1)] == [T0]
    (warning,) = service.logged("Kafka cannot be read")
    assert (counted(service), "no partition 7" in warning["cause"]) == (20, True)


def test_tls_with_sasl_and_what_is_denied(read, cluster, samples, out, tmp_path):
    def start(password, authority=cluster.certificate):
        (tmp_path / "client.properties").write_text(
            f"security.protocol=SASL_SSL\nsasl.mechanism=SCRAM-SHA-512\nsasl.username={USER}\n"
            f"sasl.password={password}\n" + (f"ssl.ca.location={authority}" if authority else "")
        )
        options = ("--kafka-out", out.name, "--kafka-config", tmp_path / "client.properties")
        return read(*options, *SILENCE, brokers=cluster.secure_address)

    for arguments, words in [
        ((PASSWORD, None), "certificate verify failed"),
        (("not-the-password",), "Authentication failed"),
    ]:
        service = start(*arguments)
        await_cause(service, words)
        service.kill()
        assert arguments[0] not in service.log.read_text()

    service, sent = start(PASSWORD), stay("A")
    samples.send(0, sent[:20])
    out.create()
    await_cause(service, "authorization failed")
    samples.allow("DESCRIBE")
    samples.allow("READ")
    await_taken(service, 20)

    samples.forbid("READ")
    await_cause(service, "Fetch from broker")
    samples.send(0, sent[20:])
    outlast_the_silence(service)
    assert (counted(service), service.predictions(bed="A")) == (20, [])
    await_cause(service, "authorization failed", "an output is held up")

    samples.allow("READ")
    out.allow("WRITE")
    assert_whole(service, sent)
    assert len(out.estimates(7)) == 7


def test_the_ward_waits_for_a_lost_leader_and_a_restored_log_repeats_nothing(
    read, cluster, samples, tmp_path
):
    earlier, waiting, other, later = stay("A"), stay("B", 2), stay("C", 3), stay("D", 4)
    service, log = read(*SILENCE), cluster.second.folder / "data" / f"{samples.name}-1"
    samples.send(1, earlier)
    shutil.copytree(log, tmp_path / "backup")
    samples.send(1, waiting[:20])
    await_taken(service, len(earlier) + 20)

    cluster.second.kill()
    await_cause(service, "partition 1 has no leader")
    samples.send(0, other)
    assert_whole(service, other)
    outlast_the_silence(service)
    assert service.predictions(bed="B") == []

    shutil.rmtree(log)
    shutil.copytree(tmp_path / "backup", log)
    cluster.start()
    samples.send(1, [*waiting[20:], *later])
    for sent in (later, waiting, earlier):
        assert_whole(service, sent)
    (moved,) = service.logged("a Kafka partition was cut back or replaced")
    assert (moved["was_at"], moved["goes_on_at"]) == (len(earlier) + 20, len(earlier))


def test_killed_brokers_cost_nothing_in_either_direction(read, cluster, samples, out):
    service, sent = read("--kafka-out", out.create().name, *SILENCE), stay("A")
    samples.send(0, sent[:50])
    await_taken(service, 50)
    out.estimates(1)
    cluster.kill()
    outlast_the_silence(service)
    await_cause(service, "check --kafka")
    await_cause(service, out.name, "an output is held up")
    assert len(service.predictions(bed="A")) == 1
    cluster.start()
    samples.send(0, sent[50:])
    assert_whole(service, sent)
    by_id = sorted(out.estimates(7), key=lambda estimate: estimate["id"])
    assert by_id == list(map(as_estimate, service.predictions()))


def test_what_retention_deletes_unread_is_counted(read, cluster, samples):
    def retain(milliseconds):
        entry = ConfigEntry(
            "retention.ms", milliseconds, incremental_operation=AlterConfigOpType.SET
        )
        topic = ConfigResource(ResourceType.TOPIC, samples.name, incremental_configs=[entry])
        done(cluster.admin.incremental_alter_configs([topic]))

    service, sent = read(), lines("A", hours=1)
    samples.send(0, sent[:100])
    await_taken(service, 100)
    service.signal(signal.SIGSTOP)
    samples.send(0, sent[100:101])  # this answers a fetch that was under way
    samples.send(0, sent[101:200])
    retain("1")
    wait_for(lambda: samples.ends(0) == (200, 200), PATIENCE)
    retain("-1")
    service.signal(signal.SIGCONT)
    samples.send(0, sent[200:])
    wait_for(lambda: counted(service) + counted(service, "lost") == len(sent), PATIENCE)
    (deleted,) = service.logged("Kafka deleted messages before they were read")
    assert deleted["count"] == counted(service, "lost") in (99, 100)


def test_a_topic_that_is_made_again_is_read_from_its_beginning(read, samples):
    service, stays = read(), [stay("A", 1), stay("B", 2, hours=0.25), stay("C", 3)]
    samples.send(0, stays[0])
    await_taken(service, len(stays[0]))
    samples.delete()
    await_cause(service, "Unknown topic")
    samples.create().send(0, stays[1])
    await_taken(service, len(stays[0]) + len(stays[1]))

    service.stop()  # by its next start, the stored offset is a valid one in the new topic
    samples.delete()
    samples.create().send(0, stays[2])
    service = read()
    await_taken(service, len(stays[2]))
    for sent in stays:
        assert_whole(service, sent)


def test_an_offset_without_a_timestamp_that_is_beyond_the_end_repeats_nothing(read, samples):
    earlier, later = stay("A"), stay("B", 2)
    service = read(before="from streamdido.live.feeds import kafka; kafka._TIMESTAMP = '/unused'")
    samples.send(0, [*earlier, *[None] * 9])
    wait_for(lambda: counted(service, "ignored") == 9, PATIENCE)
    service.stop()
    samples.delete()
    samples.create().send(0, earlier)
    service = read()
    wait_for(lambda: service.logged("reading from Kafka"), PATIENCE)
    samples.send(0, later)
    for sent in (later, earlier):
        assert_whole(service, sent)


def write(cluster, topic, outlet):
    output = KafkaOutput(kafka_options(cluster.address, None, topic.name, None, None))
    return outlet.run(output)


def test_a_batch_that_is_too_large_is_split_and_only_huge_records_are_skipped(cluster, out, record):
    out.create({"max.message.bytes": "5000"})
    outlet = Outlet(record, 115)
    for number, size in ((2, 2_000_000), (50, 6000)):  # for the client, and for the broker
        outlet.waiting[number - 1] = (
            number,
            json.dumps(record | {"id": number, "case": "x" * size}),
        )
    write(cluster, out, outlet)
    assert (outlet.waiting, outlet.rejected) == ([], 2)
    assert sorted(e["id"] for e in out.estimates(113)) == sorted({*range(1, 116)} - {2, 50})


@pytest.mark.parametrize(
    ("settings", "words"), [(None, "Unknown topic"), ({"max.message.bytes": "100"}, "too large")]
)
def test_a_topic_that_takes_nothing_loses_nothing(cluster, out, record, settings, words):
    if settings:
        out.create(settings)
    outlet = write(cluster, out, Outlet(record, 5, until_held_up=True))
    assert (len(outlet.waiting), outlet.rejected) == (5, 0)
    assert words in outlet.problem
