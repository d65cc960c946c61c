"""HDFS and an S3 API server on loopback, for the slow tests and the benchmarks.

`python -m benchmarks.servers PORT` is that S3 server. It prints a line for each request.
"""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from fairrec_spark.cache import cache_folder
from fairrec_spark.io.session.jars import maven_mirror, spark_home

CENTRAL = "https://repo1.maven.org/maven2"
BUCKET, KEY = "shop", "testing"
# With these, no AWS library looks for credentials or a region anywhere else.
NO_LOOKUPS = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_REGION": "us-east-1",
}


class Server(NamedTuple):
    root: str  # a URI under which anything may be written
    conf: dict[str, str]  # what a Spark session needs to reach it
    jars: list[Path]
    process: subprocess.Popen[bytes]
    log: Path

    @property
    def session_conf(self) -> dict[str, str]:
        """The settings of a local session that reaches it."""
        jars = {"spark.driver.extraClassPath": os.pathsep.join(map(str, self.jars))} if self.jars else {}
        return self.conf | jars

    @property
    def flags(self) -> list[str]:
        return [f"--spark-conf={key}={value}" for key, value in self.session_conf.items()]


def copy(server: Server, source: object, target: object) -> None:
    """Copy a file or folder with Hadoop's own shell. A local one starts with `file:`."""
    options = [f"-D{key.removeprefix('spark.hadoop.')}={value}" for key, value in server.conf.items()]
    with tempfile.TemporaryDirectory() as conf:
        Path(conf, "core-site.xml").write_text("<configuration/>")  # The shell insists on one.
        classes = os.pathsep.join(map(str, [conf, *server.jars, spark_home() / "jars/*"]))
        shell = ["java", "-XX:TieredStopAtLevel=1", "-cp", classes, "org.apache.hadoop.fs.FsShell", *options]
        command = [*shell, "-cp", str(source), str(target)]
        done = subprocess.run(command, env=os.environ | NO_LOOKUPS, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"Could not copy {source}: {done.stdout}{done.stderr[-3_000:]}")


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def hadoop_version() -> str:
    return next(spark_home().glob("jars/hadoop-client-api-*.jar")).stem.rpartition("-")[2]


def artifact(group: str, name: str, version: str, kind: str = "jar") -> Path:
    """Fetch one file from Maven Central, without its dependencies, unless the cache has it."""
    path = cache_folder() / "test-jars" / f"{name}-{version}.{kind}"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        repository = (os.environ.get("FAIRREC_MAVEN_REPOSITORY") or maven_mirror() or CENTRAL).rstrip("/")
        url = f"{repository}/{group.replace('.', '/')}/{name}/{version}/{path.name}"
        Path(urllib.request.urlretrieve(url, f"{path}.{os.getpid()}")[0]).rename(path)
    return path


def _hadoops_version_of(library: str) -> str:
    project = ElementTree.parse(artifact("org.apache.hadoop", "hadoop-project", hadoop_version(), "pom"))
    return str(project.findtext(f"{{*}}properties/{{*}}{library}.version"))


@contextmanager
def _running(command: Sequence[Any], log: Path, ready: str) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("w") as file:
        arguments, environment = list(map(str, command)), os.environ | NO_LOOKUPS
        process = subprocess.Popen(arguments, stdout=file, stderr=file, env=environment, start_new_session=True)
    try:
        deadline = time.time() + 180
        while ready not in log.read_text():
            if process.poll() is not None or time.time() > deadline:
                raise RuntimeError(f"The server did not start: {log.read_text()[-3_000:]}")
            time.sleep(0.2)
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def hdfs(folder: Path) -> Iterator[Server]:
    """Run Hadoop's mini cluster: a name node and a data node in one process, which keep their files in `folder`."""
    jars = [
        artifact("org.apache.hadoop", "hadoop-client-minicluster", hadoop_version()),
        artifact("org.junit.jupiter", "junit-jupiter-api", "5.10.2"),
        artifact("org.mockito", "mockito-core", "4.11.0"),
    ]
    port, log = free_port(), folder / "hdfs.log"
    command: list[object] = [
        "java",
        "-Xmx1g",
        "-XX:TieredStopAtLevel=1",
        f"-Dtest.build.data={folder}",
        "-Dorg.apache.logging.log4j.level=INFO",
    ]
    command += ["-cp", os.pathsep.join(map(str, [*jars, spark_home() / "jars/*"]))]
    command += ["org.apache.hadoop.test.MiniDFSClusterManager", "-format", "-nnport", port, "-httpport", free_port()]
    with _running([*command, "-D", "dfs.replication=1"], log, "Started MiniDFSCluster") as process:
        root = f"hdfs://127.0.0.1:{port}"
        yield Server(root, {"spark.hadoop.fs.defaultFS": root, "spark.hadoop.dfs.replication": "1"}, [], process, log)


@contextmanager
def s3(folder: Path) -> Iterator[Server]:
    """Run moto's S3 server, with one empty bucket."""
    accelerator = _hadoops_version_of("amazon-s3-analyticsaccelerator-s3")
    jars = [
        artifact("org.apache.hadoop", "hadoop-aws", hadoop_version()),
        artifact("software.amazon.awssdk", "bundle", _hadoops_version_of("aws-java-sdk-v2")),
        artifact("software.amazon.s3.analyticsaccelerator", "analyticsaccelerator-s3", accelerator),
    ]
    port, log = free_port(), folder / "s3.log"
    conf = {
        "endpoint": f"http://127.0.0.1:{port}",
        "endpoint.region": NO_LOOKUPS["AWS_REGION"],
        "path.style.access": "true",
        "access.key": KEY,
        "secret.key": KEY,
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    }
    with _running([sys.executable, "-u", __file__, port], log, "ready") as process:
        yield Server(f"s3a://{BUCKET}", {f"spark.hadoop.fs.s3a.{key}": conf[key] for key in conf}, jars, process, log)


def _serve_s3(port: int) -> None:
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import WSGIRequestHandler, make_server

    class Handler(WSGIRequestHandler):
        def handle_expect_100(self) -> bool:
            """Werkzeug answers "100 Continue" itself. AWS's Java client would take a second one for the reply."""
            return True

        def log_request(self, code: int | str = "-", size: int | str = "-") -> None:
            sys.stdout.write(f"request {self.command} {self.path} {code}\n")  # in one piece, among threads

    app = create_backend_app("s3")
    app.test_client().put(f"/{BUCKET}")
    server = make_server("127.0.0.1", port, app, threaded=True, request_handler=Handler)
    print("ready")
    server.serve_forever()


if __name__ == "__main__":
    _serve_s3(int(sys.argv[1]))
