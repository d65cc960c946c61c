"""Java, Delta's jars, and the archive of classes with which a local session starts sooner."""

from __future__ import annotations

import hashlib
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import pyspark
from pyspark.sql import SparkSession

from fairrec_spark.cache import cache_folder
from fairrec_spark.errors import FairRecError, InputError
from fairrec_spark.settings import SessionSettings

log = logging.getLogger(__name__)

# Delta's kernel depends on these, but Spark ships its own.
SHIPPED_WITH_SPARK = (
    "org.apache.hadoop:*,org.apache.parquet:*,org.apache.logging.log4j:*,org.slf4j:*,org.roaringbitmap:*,"
    "com.fasterxml.jackson.core:*,com.fasterxml.jackson.datatype:*,org.antlr:*"
)


def spark_home() -> Path:
    return Path(os.environ.get("SPARK_HOME") or Path(pyspark.__file__).parent)


def java_range(spark: str) -> tuple[int, float]:
    """The oldest and newest Java for a Spark version. Spark 3.5's Arrow fails from 21, and 4.1's Hadoop from 23.

    >>> java_range("3.5.7"), java_range("4.1.1"), java_range("4.2.0")
    ((8, 20), (17, 22), (17, inf))
    """
    release = tuple(map(int, spark.split(".")[:2]))
    return (8, 20) if release < (4, 0) else (17, 22) if release < (4, 2) else (17, float("inf"))


def check_java() -> str:
    """What Java says of its version, if Spark can run on it."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(os.path.join(home, "bin", "java") if home else "java")
    oldest, newest = java_range(pyspark.__version__)
    remedy = f"Install Java 17{' or 21' if newest >= 21 else ''}, and put it on PATH or point JAVA_HOME at it."
    if not java:
        raise FairRecError(
            f"Spark needs Java, and there is none {f'under JAVA_HOME={home}' if home else 'on PATH'}. {remedy}"
        )
    banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=False).stderr
    version = re.search(r'version "(?:1\.)?(\d+)', banner)
    if not version or not oldest <= int(version[1]) <= newest:
        raise FairRecError(f"Spark {pyspark.__version__} cannot run on {java} ({banner.strip()[:60]}). {remedy}")
    return banner


def delta_package() -> str:
    """Ask the installed delta-spark for the Maven name of its jar.

    The session that it configures would resolve that name at every start, and could use no archive of classes.
    """
    try:
        from delta import configure_spark_with_delta_pip
    except ImportError:
        raise FairRecError("delta-spark is not installed. In the checkout, run: pip install '.[spark]'") from None
    return configure_spark_with_delta_pip(SparkSession.Builder())._options["spark.jars.packages"]


def maven_mirror() -> str | None:
    """The mirror of the central repository in Maven's settings, which Spark's resolver does not read."""
    homes = [Path(home, "conf") for name in ("MAVEN_HOME", "M2_HOME") if (home := os.environ.get(name))]
    for folder in [Path(os.path.expanduser("~/.m2")), *homes, Path("/etc/maven")]:
        try:
            mirrors = ElementTree.parse(folder / "settings.xml").iterfind("{*}mirrors/{*}mirror")
        except (OSError, ElementTree.ParseError):
            continue
        for mirror in mirrors:
            covers = {name.strip() for name in mirror.findtext("{*}mirrorOf", "").split(",")}
            if covers & {"*", "central", "external:*"} and "!central" not in covers:
                url = mirror.findtext("{*}url", "").strip()
                return re.sub(r"\$\{env\.(\w+)\}", lambda name: os.environ.get(name[1], ""), url)
    return None


def delta_jars(settings: SessionSettings) -> list[Path]:
    """The jars to add: those of the given folder, none if Spark has its own, or a copy fetched once."""
    given = settings.delta_jars or os.environ.get("FAIRREC_DELTA_JARS")
    if given:
        jars = sorted(Path(given).resolve().glob("*.jar"))
        missing = [name for name in ("delta-spark", "delta-storage") if not any(name in jar.name for jar in jars)]
        if missing:
            raise InputError(
                f"{given} has no {' or '.join(missing)} jar. Run `fairrec jars` on a machine that reaches a Maven "
                "repository and copy the files that it lists."
            )
        return jars
    if any(spark_home().glob("jars/delta-spark*.jar")):
        return []
    package = delta_package()
    folder = cache_folder() / "jars" / package.replace(":", "-")
    if not folder.is_dir():
        _fetch(package, folder, settings)
    return sorted(folder.glob("*.jar"))


def _fetch(package: str, folder: Path, settings: SessionSettings) -> None:
    log.info("Fetching %s (once)", package)
    environment = os.environ | {"PYSPARK_PYTHON": sys.executable, "PYSPARK_DRIVER_PYTHON": sys.executable}
    named = settings.maven_repository or os.environ.get("FAIRREC_MAVEN_REPOSITORY")
    mirror = named or os.environ.get("DEFAULT_ARTIFACT_REPOSITORY") or maven_mirror()
    if mirror:
        environment["DEFAULT_ARTIFACT_REPOSITORY"] = mirror.rstrip("/") + "/"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        nothing = Path(scratch, "nothing.py")
        nothing.touch()
        command = [str(spark_home() / "bin/spark-submit"), "--master", "local[1]", "--packages", package]
        command += ["--exclude-packages", SHIPPED_WITH_SPARK, "--conf", f"spark.jars.ivy={scratch}"]
        ivy_settings = settings.spark_conf.get("spark.jars.ivySettings")
        if ivy_settings:
            command += ["--conf", f"spark.jars.ivySettings={ivy_settings}"]
        done = subprocess.run([*command, str(nothing)], env=environment, capture_output=True, text=True, check=False)
        if done.returncode or not any(Path(scratch).glob("jars/*delta-spark*.jar")):
            details = folder.parent / "fetch.log"
            details.write_text(done.stdout + done.stderr)
            raise FairRecError(
                f"Could not fetch {package} from {'the mirror' if mirror else 'Maven Central'}. Name a mirror with "
                f"--maven-repository URL, or a folder of jars with --delta-jars. The resolver's output is in {details}."
            )
        try:
            Path(scratch, "jars").rename(folder)
        except OSError:
            if not folder.is_dir():  # Otherwise another process got there first.
                raise


def archive_path(java: str, jars: Sequence[Path]) -> Path:
    key = hashlib.sha256(repr([java, spark_home(), pyspark.__version__, *jars]).encode()).hexdigest()[:16]
    return cache_folder() / "classes" / f"{key}.jsa"


def path_option(name: str, path: Path) -> str:
    """A JVM option that names a file, quoted as Spark splits them."""
    return '"-XX:{}={}"'.format(name, str(path).replace("\\", "\\\\").replace('"', '\\"'))


@contextmanager
def archiving(archive: Path) -> Iterator[str]:
    """The option for a JVM that the body starts. This then ends that JVM, so the process cannot use Spark again."""
    archive.parent.mkdir(exist_ok=True)
    archive.unlink(missing_ok=True)
    partial = archive.with_suffix(f".{os.getpid()}.partial")
    try:
        yield path_option("ArchiveClassesAtExit", partial)
    finally:
        # Java writes the archive as it exits, which PySpark's JVM does when its input closes.
        jvm = getattr(pyspark.SparkContext._gateway, "proc", None)
        if jvm:
            jvm.stdin.close()
            if jvm.wait() == 0 and partial.exists():
                partial.replace(archive)
        partial.unlink(missing_ok=True)
