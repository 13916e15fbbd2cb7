"""Two Apache Kafka brokers on loopback. The first is also the controller."""

import json
import subprocess
from contextlib import closing, suppress

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from tests.live.running import certificate, free_ports, wait_for
from tests.peers import java

USER, PASSWORD = "ward", "a-password"
PATIENCE = 120  # for a busy machine to start a broker

# The tests set things up over the plain listener, where everything is allowed.
_SETTINGS = """
process.roles={roles}
node.id={number}
log.dirs={folder}/data
listeners={listeners}
controller.quorum.voters=1@127.0.0.1:{controller}
controller.listener.names=CONTROLLER
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT
ssl.keystore.type=PEM
ssl.keystore.location={keystore}
sasl.enabled.mechanisms=SCRAM-SHA-512
listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config=\
org.apache.kafka.common.security.scram.ScramLoginModule required;
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS
auto.create.topics.enable=false
offsets.topic.num.partitions=1
offsets.topic.replication.factor=1
transaction.state.log.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
log.cleaner.dedupe.buffer.size=2097152
log.initial.task.delay.ms=0
log.retention.check.interval.ms=500
broker.heartbeat.interval.ms=500
broker.session.timeout.ms=6000
"""


class Broker:
    def __init__(self, folder, number, ports, controller, keystore):
        self.folder, (self.port, self.secure_port) = folder, ports
        listeners = f"PLAINTEXT://127.0.0.1:{self.port},SASL_SSL://127.0.0.1:{self.secure_port}"
        settings = _SETTINGS.format(
            roles="broker,controller" if number == 1 else "broker",
            listeners=listeners + (f",CONTROLLER://127.0.0.1:{controller}" if number == 1 else ""),
            number=number,
            folder=folder,
            controller=controller,
            keystore=keystore,
        )
        folder.mkdir()
        self._settings, self.process = folder / "server.properties", None
        self._settings.write_text(settings)
        formatting = ["format", "-t", "c3RyZWFtZGlkby10ZXN0cw", "-c", self._settings]
        if number == 1:
            formatting += ["--add-scram", f"SCRAM-SHA-512=[name={USER},password={PASSWORD}]"]
        subprocess.run(java.command("kafka.tools.StorageTool", *formatting), check=True)

    def start(self):
        if not self.process:
            with (self.folder / "log").open("a") as log:
                run = java.command("kafka.Kafka", self._settings)
                self.process = subprocess.Popen(run, stdout=log, stderr=log, cwd=self.folder)

    def is_up(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()[-3000:]
        return java.listens(self.port)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None


class Cluster:
    def __init__(self, folder):
        self.certificate, key = certificate(folder)
        keystore = folder / "keystore.pem"
        keystore.write_text(key.read_text() + self.certificate.read_text())
        controller, *ports = free_ports(5)
        self.first = Broker(folder / "1", 1, ports[:2], controller, keystore)
        self.second = Broker(folder / "2", 2, ports[2:], controller, keystore)
        self.address = f"127.0.0.1:{self.first.port}"
        self.secure_address = f"127.0.0.1:{self.first.secure_port}"
        self.client = {"bootstrap.servers": self.address, "log_level": 0}

    def start(self):
        """Those that are not running."""
        self.first.start()
        self.second.start()
        wait_for(lambda: self.first.is_up() and self.second.is_up(), PATIENCE)
        self.admin = AdminClient(self.client)
        wait_for(self._is_whole, PATIENCE)

    def kill(self):
        self.first.kill()
        self.second.kill()

    def _is_whole(self):
        with suppress(KafkaException):
            found = self.admin.list_topics(timeout=5)
            leaders = [p.leader for t in found.topics.values() for p in t.partitions.values()]
            return len(found.brokers) == 2 and -1 not in leaders


def done(futures):
    return [future.result(PATIENCE) for future in futures.values()]


class Topic:
    """Partition 0 is on the first broker, and partition 1 on the second."""

    def __init__(self, cluster, name):
        self._cluster, self.name = cluster, name

    def create(self, settings=None):
        topic = NewTopic(self.name, 2, replica_assignment=[[1], [2]], config=settings or {})
        done(self._cluster.admin.create_topics([topic]))
        wait_for(lambda: self.ends(0) and self.ends(1))
        return self

    def delete(self):
        done(self._cluster.admin.delete_topics([self.name]))

    def allow(self, operation):
        done(self._cluster.admin.create_acls([self._rule(AclBinding, operation)]))

    def forbid(self, operation):
        done(self._cluster.admin.delete_acls([self._rule(AclBindingFilter, operation)]))

    def _rule(self, kind, operation):
        on = (ResourceType.TOPIC, self.name, ResourcePatternType.LITERAL)
        return kind(*on, f"User:{USER}", "*", AclOperation[operation], AclPermissionType.ALLOW)

    def ends(self, partition):
        with closing(self._consumer()) as consumer, suppress(KafkaException):
            return consumer.get_watermark_offsets(TopicPartition(self.name, partition), 5)

    def send(self, partition, values, producer=None):
        producer = producer or Producer(self._cluster.client | {"enable.idempotence": True})
        failures = []
        for value in values:
            text = value if isinstance(value, str | bytes | None) else json.dumps(value)
            producer.produce(
                self.name, text, partition=partition, on_delivery=lambda e, _: failures.append(e)
            )
        assert (producer.flush(PATIENCE), any(failures)) == (0, False), failures

    def estimates(self, count):
        """In the order of their arrival and without repeats, once there are so many."""
        found = {}

        def has_all():
            for message in consumer.consume(500, 0.1):
                assert not message.error()
                estimate = json.loads(message.value())
                assert message.key().decode() == estimate["bed"]
                assert found.setdefault(estimate["estimate_id"], estimate) == estimate
            return len(found) >= count

        with closing(self._consumer()) as consumer:
            consumer.assign([TopicPartition(self.name, number, 0) for number in (0, 1)])
            wait_for(has_all, PATIENCE)
        return list(found.values())

    def _consumer(self):
        settings = {"group.id": "test", "enable.auto.commit": False}
        return Consumer(self._cluster.client | settings)
