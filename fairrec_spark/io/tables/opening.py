"""The choice of an output's writer: delta-rs and Arrow where they suit its place, and otherwise Spark."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fairrec_spark.io.session.kinds import shares_disk
from fairrec_spark.io.tables import delta_rs
from fairrec_spark.io.tables.by_arrow import DeltaRs, NeedsSpark
from fairrec_spark.io.tables.output import Output
from fairrec_spark.settings import SessionSettings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

PLAIN_PATH = re.compile(r"/[\w ./=@+~-]*", re.ASCII)  # delta-rs misreads other characters as a URL's
S3A = "spark.hadoop.fs.s3a."
NAMES = {  # S3A's settings, and delta-rs's
    "endpoint": "AWS_ENDPOINT_URL",
    "endpoint.region": "AWS_REGION",
    "access.key": "AWS_ACCESS_KEY_ID",
    "secret.key": "AWS_SECRET_ACCESS_KEY",
    "session.token": "AWS_SESSION_TOKEN",
}
CREDENTIALS = r"AWS_(ACCESS_KEY_ID|PROFILE|WEB_IDENTITY_TOKEN_FILE|CONTAINER_CREDENTIALS_\w+)"
PATIENCE = {"max_retries": "3", "retry_timeout": "20s", "connect_timeout": "5s"}  # before Spark takes over


def open_output(spark: SparkSession, out: str) -> Output:
    suits = PLAIN_PATH.fullmatch(out) and delta_rs.is_installed() and shares_disk(spark) and _has_hard_links(Path(out))
    return Output(out, spark, DeltaRs(spark) if suits else None)


def open_without_spark(out: str, settings: SessionSettings) -> Output:
    """Open a local or S3 output for reading, since a scheduler's worker rarely has Java. Raises `NeedsSpark`."""
    options = storage_options(out, settings)
    if (options or PLAIN_PATH.fullmatch(out)) and delta_rs.is_installed():
        output = Output(out, None, DeltaRs(None, options))
        if output.exists("runs"):  # Otherwise Spark may mean another place by this name.
            return output
    raise NeedsSpark(f"delta-rs finds no tables under {out}.")


def _has_hard_links(out: Path) -> bool:
    """Tell whether the disk has the links by which delta-rs commits."""
    folder = next(each for each in (out, *out.parents) if each.exists())
    with suppress(OSError), tempfile.NamedTemporaryFile(prefix=".fairrec-", dir=folder) as probe:
        os.link(probe.name, f"{probe.name}.link")
        os.remove(f"{probe.name}.link")
        return True
    return False


def storage_options(out: str, settings: SessionSettings) -> dict[str, str] | None:
    """Translate the session's settings for the bucket. Returns None if `out` should be left to Spark.

    Where no credentials are named, Hadoop's own files may name another store, so Spark is asked if there is a Java.

    >>> conf = {f"{S3A}access.key": "a", f"{S3A}endpoint": "b", f"{S3A}bucket.shop.endpoint": "store.example"}
    >>> storage_options("s3a://shop/lists", SessionSettings(spark_conf=conf))["AWS_ENDPOINT_URL"]
    'https://store.example'
    """
    found = re.fullmatch(r"s3a?://([\w.-]+)[\w/=.-]*", out, re.ASCII)
    if not found:
        return None
    conf = {key: str(value) for key, value in settings.spark_conf.items()}
    prefixes = S3A, f"{S3A}bucket.{found[1]}."
    given = {key.removeprefix(each): conf[key] for each in prefixes for key in conf if key.startswith(each)}
    options = {NAMES[key]: value for key, value in given.items() if key in NAMES}
    endpoint = options.get("AWS_ENDPOINT_URL")
    if endpoint:
        scheme = "http" if given.get("connection.ssl.enabled", "").lower() == "false" else "https"
        options["AWS_ENDPOINT_URL"] = endpoint if "://" in endpoint else f"{scheme}://{endpoint}"
    endpoint = (dict(os.environ) | options).get("AWS_ENDPOINT_URL", "")
    if endpoint.startswith("http:"):
        options["AWS_ALLOW_HTTP"] = "true"
    named = {name for name in (*options, *os.environ) if re.fullmatch(CREDENTIALS, name)}
    has_credentials = bool(named - {"AWS_PROFILE"} if endpoint else named)  # Only Amazon's own store gets a profile.
    has_java = os.environ.get("JAVA_HOME") or shutil.which("java")
    return options | PATIENCE if has_credentials or not has_java else None
