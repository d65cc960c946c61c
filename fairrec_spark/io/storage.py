"""Paths on this machine and on the session's storage."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from urllib.parse import urlparse

from fairrec_spark.errors import FairRecError, InputError, first_line
from fairrec_spark.io.session.kinds import classic_context, on_databricks

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

CONNECTORS = {
    "s3": "org.apache.hadoop:hadoop-aws, with the scheme s3a",
    "s3a": "org.apache.hadoop:hadoop-aws",
    "gs": "com.google.cloud.bigdataoss:gcs-connector",
    **dict.fromkeys(("abfs", "abfss", "wasb", "wasbs"), "org.apache.hadoop:hadoop-azure"),
}
WHOLE_UPLOADS = ("s3", "s3a")  # An object appears at once there, and renaming would copy it.


def has_scheme(path: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+:/", path))


def literal(path: str) -> str:
    r"""Escape a path, so that Spark does not take it for a pattern.

    >>> print(literal("/data/[old]"))
    /data/\[old\]
    """
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


class ConnectorError(FairRecError):
    """The session has no file system for a URI."""


def check_connector(error: Exception, path: str) -> None:
    """Name the connector, if its absence is the cause of this error."""
    if re.search(r"No FileSystem for scheme|Class [\w.]+FileSystem not found", str(error)):
        scheme = urlparse(path).scheme
        raise ConnectorError(
            f"This Spark session has no connector for {scheme}:// and cannot open {path}. Add "
            f"{CONNECTORS.get(scheme, 'the Hadoop connector of that storage')} to spark.jars.packages, "
            "in the version that fits Spark's Hadoop."
        ) from error


def file_sizes(spark: SparkSession, pattern: str, limit: int = 2**31 - 1) -> dict[str, int]:
    """Map the non-empty files that Spark sees under a path or pattern to their sizes, in the order of their names."""
    try:
        listing = spark.read.format("binaryFile").option("recursiveFileLookup", "true").load(pattern)
        return dict(sorted((row.path, row.length) for row in listing.select("path", "length").limit(limit).collect()))
    except Exception as error:
        if "PATH_NOT_FOUND" in str(error):
            return {}
        check_connector(error, pattern)
        raise


def list_files(spark: SparkSession, pattern: str, limit: int = 2**31 - 1) -> list[str]:
    """List the non-empty files that Spark sees under a path or pattern."""
    return list(file_sizes(spark, pattern, limit))


def _hadoop(context: Any, uri: str) -> tuple[Any, Any]:
    """Reach a URI through a SparkContext's Hadoop, for which PySpark has no call. Returns its file system and path."""
    path = context._jvm.org.apache.hadoop.fs.Path(uri)
    return path.getFileSystem(context._jsc.hadoopConfiguration()), path


def remove_folder(context: Any, uri: str) -> None:
    system, path = _hadoop(context, uri)
    system.delete(path, True)


def _sees_as_spark_does(spark: SparkSession) -> Any:
    """Return the SparkContext, unless it has none or Databricks gives Spark's own readers another view of storage."""
    return None if on_databricks() else classic_context(spark)


def local_folder(spark: SparkSession, place: str) -> Path | None:
    """Find a path or URI on the driver's own disk. None means that Spark keeps it elsewhere."""
    context = _sees_as_spark_does(spark)
    if context is None:
        return None
    uri = place if has_scheme(place) else context._jsc.hadoopConfiguration().get("fs.defaultFS")
    return Path(_hadoop(context, place)[1].toUri().getPath()) if uri.startswith("file:") else None


def names_in(spark: SparkSession, folder: str) -> set[str] | None:
    """List what a small folder holds, with one request. None means that this cannot be told."""
    with suppress(Exception):  # Spark will name what is wrong.
        system, path = _hadoop(_sees_as_spark_does(spark), folder)
        return {each.getPath().getName() for each in system.listStatus(path)} if system.exists(path) else set()
    return None


def is_file(spark: SparkSession, uri: str) -> bool:
    """Tell whether a URI is surely one file."""
    with suppress(Exception):
        system, path = _hadoop(_sees_as_spark_does(spark), uri)
        return bool(system.isFile(path))
    return False


def _arrow_system(uri: str) -> tuple[Any, str]:
    """Find Arrow's file system for a URI, and the path in it. This serves a Connect client, which has no Hadoop."""
    from pyarrow import fs

    folder, _, name = uri.rpartition("/")
    system, root = fs.FileSystem.from_uri(re.sub("^s3a:", "s3:", folder))
    return system, f"{root}/{name}"


def remove_file(spark: SparkSession, target: str) -> bool:
    """Delete a file on this machine or at a URI. Returns whether it was there."""
    if not has_scheme(target):
        is_there = os.path.isfile(target)
        if is_there:
            os.remove(target)
    elif context := classic_context(spark):
        system, path = _hadoop(context, target)
        is_there = system.isFile(path) and system.delete(path, False)
    else:
        system, path = _arrow_system(target)
        is_there = system.get_file_info(path).is_file
        if is_there:
            system.delete_file(path)
    return is_there


def file_names(spark: SparkSession, folder: str) -> list[str]:
    """List the files in a folder on this machine or at a URI that ends with a slash. A missing folder has none."""
    if not has_scheme(folder):
        return [each.name for each in os.scandir(folder) if each.is_file()] if os.path.isdir(folder) else []
    try:
        if context := classic_context(spark):
            system, path = _hadoop(context, folder)
            found = system.listStatus(path) if system.exists(path) else []
            return [each.getPath().getName() for each in found if each.isFile()]
        from pyarrow import fs

        system, path = _arrow_system(folder)
        found = system.get_file_info(fs.FileSelector(path, allow_not_found=True))
        return [each.base_name for each in found if each.is_file]
    except Exception as error:
        check_connector(error, folder)
        raise FairRecError(f"Cannot list {folder}: {first_line(error)}") from error


def sync(*paths: Path) -> None:
    """Flush local files and folders to disk, in order. A new file outlives a power cut once its folder is flushed."""
    for path in paths:
        with suppress(OSError) if path.is_dir() else nullcontext():  # Not every system can flush a folder.
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def check_writable(path: str) -> None:
    """Refuse a local output file before any work is done."""
    if has_scheme(path):
        return
    folder = next((parent for parent in Path(path).absolute().parents if parent.exists()), Path())
    if Path(path).is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write the file {path}. Name a file in a folder that you may write to.")


def _rename_onto(system: Any, source: Any, target: Any) -> None:
    """Rename a file. Where the target exists, some file systems answer no and others raise, until it is deleted."""
    with suppress(Exception):
        if system.rename(source, target):
            return
    if not (system.exists(source) and system.delete(target, False) and system.rename(source, target)):
        raise OSError("The storage refused to rename it.")


def put(spark: SparkSession, local: str, uri: str) -> None:
    """Copy a local file to a URI so that it appears whole: under a hidden name, which is then changed."""
    folder, _, name = uri.rpartition("/")
    partial = f".{name}.{os.getpid()}.partial"
    try:
        context = classic_context(spark)
        if context is None:
            from pyarrow import fs

            system, target = _arrow_system(uri)
            root = target.rpartition("/")[0]
            system.create_dir(root)
            fs.copy_files(local, f"{root}/{partial}", destination_filesystem=system)
            system.move(f"{root}/{partial}", target)
            return
        path = context._jvm.org.apache.hadoop.fs.Path
        system = _hadoop(context, uri)[0]
        if system.getScheme() == "file":
            system = system.getRawFileSystem()  # which leaves no checksum file
        if system.isDirectory(path(uri)):
            raise IsADirectoryError("It is a folder.")
        if urlparse(uri).scheme in WHOLE_UPLOADS:
            system.copyFromLocalFile(False, True, path(f"file:{local}"), path(uri))
        else:
            system.copyFromLocalFile(False, True, path(f"file:{local}"), path(f"{folder}/{partial}"))
            if system.exists(path(uri)):
                system.setPermission(path(f"{folder}/{partial}"), system.getFileStatus(path(uri)).getPermission())
            _rename_onto(system, path(f"{folder}/{partial}"), path(uri))
    except Exception as error:
        check_connector(error, uri)
        raise FairRecError(f"Cannot write {uri}: {first_line(error)}") from error


@contextmanager
def hidden_beside(target: Path, like: Path) -> Iterator[IO[bytes]]:
    """Open a hidden local file that is to become `target`, with the permissions of `like` if that exists.

    It is removed at the end, unless it has been renamed.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            if like.exists():
                with suppress(OSError, AttributeError):  # Only a member may give it that group, and Windows has none.
                    os.chown(partial, -1, like.stat().st_gid)
                with suppress(OSError):  # Not every mount keeps a mode.
                    shutil.copymode(like, partial)
            yield file
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing(spark: SparkSession | None, path: str) -> Iterator[IO[bytes]]:
    """Open a file on this machine, or at a URI, that appears whole or not at all. Only a URI needs a session."""
    if has_scheme(path):
        assert spark
        with tempfile.NamedTemporaryFile(prefix="fairrec-") as local:
            yield local
            local.flush()
            put(spark, local.name, path)
        return
    target = Path(path)
    with hidden_beside(target, like=target) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(file.name, target)
    sync(target.parent)
