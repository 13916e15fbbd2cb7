"""Running the programs that pom.xml names."""

import os
import socket

JARS = os.environ.get("STREAMDIDO_TEST_JARS")
# Small, and quick to start.
_OPTIONS = ["-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]


def command(*arguments):
    output = ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-Dfile.encoding=UTF-8"]
    output.append("-Dstdout.encoding=UTF-8")  # from Java 19 on
    return ["java", *_OPTIONS, *output, "-cp", f"{JARS}/*", *map(str, arguments)]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
