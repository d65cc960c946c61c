"""The one walk over an input: its files and the members of its archives, each with its format.

A run and `init` both start from `list_parts`. Only files on the session's storage need Spark.
"""

from __future__ import annotations

import bz2
import gzip
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

import pyarrow as pa
from pyspark.sql import SparkSession

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import files
from fairrec_spark.inputs.file_names import BESIDE_DATA, Address, data_members, split_source
from fairrec_spark.inputs.formats import parquet
from fairrec_spark.limits import MAX_UNPACKED

ZIP = b"PK\x03\x04"
DECOMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open}
DEEPEST = 2  # archives around a file
ZIPPED_NAME = re.compile(r"(?i)\.(zip|xls[xm])$")


class Format(Enum):
    EMPTY = auto()
    TEXT = auto()  # or anything unknown, which decoding then refuses
    PARQUET = auto()
    WORKBOOK = auto()
    ARCHIVE = auto()


@dataclass(frozen=True, eq=False)
class Part:
    """One file, or one member of an archive."""

    file: str  # as Spark names it
    source: str  # as the user would name this part alone
    size: int  # in bytes, before gzip or bzip2 is undone
    open_stored: Callable[[], IO[bytes]]
    members: tuple[str, ...] = ()  # from the outer archive inwards
    format: Format = Format.TEXT
    sheet: str | None = None  # that is asked for, if it is a workbook
    spark: SparkSession | None = None  # if it lies on the session's storage, and has not been fetched
    known_sample: bytes = b""  # so that no second job fetches it

    @property
    def name(self) -> str:
        """The path of the file, and then those of the members."""
        return "/".join((files.shown(self.file), *self.members))

    @property
    def is_compressed(self) -> bool:
        return PurePosixPath(self.name).suffix in DECOMPRESSORS

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the content, through any compression. An error in reading it names the part."""
        with self._explaining(), ExitStack() as stack:
            file = stack.enter_context(self.open_stored())
            if self.is_compressed:
                decompress = DECOMPRESSORS[PurePosixPath(self.name).suffix]
                file = stack.enter_context(decompress(file))
            yield file

    def sample(self) -> bytes:
        """Read the first bytes, up to the end of a line."""
        if self.spark:
            return self.known_sample or files.remote_sample(self.spark, self.file)
        with self.open() as file:
            return file.read(files.SAMPLE_BYTES) + file.readline(files.LONGEST_SAMPLE)

    def fetched(self) -> Part:
        """Bring a file from the session's storage into memory."""
        with self.open_stored() as file:
            return replace(self, open_stored=partial(io.BytesIO, file.read()), spark=None)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except PermissionError as error:
            files.refuse_unreadable(error)
        except (*files.DAMAGE, LookupError, pa.ArrowException) as error:
            is_packed = self.members or self.is_compressed or isinstance(error, zipfile.BadZipFile)
            remedy = "If it is damaged or cut short, export or copy it again."
            if self.is_compressed:
                remedy += " If it is not compressed as its name says, rename it."
            raise InputError(f"Cannot {'unpack' if is_packed else 'read'} {self.name}: {error}. {remedy}") from error


@dataclass
class Listing:
    """What `list_parts` finds."""

    address: Address
    root: str  # the folder below which those named KEY=VALUE give columns
    parts: list[Part] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # the names of manifests and notes


@dataclass
class Allowance:
    """Counts the bytes of one input that the driver holds, and stops at the limit."""

    used: int = 0

    def check(self, name: str, size: int) -> None:
        if self.used + size > MAX_UNPACKED:
            raise InputError(
                f"With {name}, the input unpacks to at least {(self.used + size) / 1e6:,.0f} MB. Workbooks, zip "
                "archives, JSON arrays, and multi-byte code pages with a delimiter such as | are read on the driver, "
                f"up to {MAX_UNPACKED // 10**6:,} MB. Unpack it, or save it as UTF-8 CSV, JSON Lines or Parquet."
            )

    def take(self, name: str, size: int) -> None:
        self.check(name, size)
        self.used += size

    def read(self, part: Part) -> bytes:
        """Read a part whole."""
        self.check(part.name, part.size)
        with part.open() as file:
            data = file.read(MAX_UNPACKED + 1 - self.used)
        self.take(part.name, len(data))
        return data


def list_parts(source: str, spark: SparkSession | None = None) -> Listing:
    """List the data files of a file, folder or pattern, with the members of each archive in its place.

    With a session, `source` is on its storage; with none, on this machine. A source that does not exist has no parts.
    """
    address = address_of(source)
    found = _on_storage(spark, address) if spark else _on_disk(address)
    listing = Listing(address, files.root_of(address.path if spark else files.absolute(address.path)))
    data = [part for part in found if not BESIDE_DATA.search(part.file)] or found
    listing.skipped += sorted({part.name for part in found} - {part.name for part in data})
    allowance = Allowance()
    if spark and data:
        data = _told_by_first(data, allowance)
    for part in data:
        _add(part, listing, allowance)
    return listing


def sniff(part: Part) -> Format:
    """Tell the format of a part by its content, whatever its name. It must be on this machine, or fetched."""
    with part.open() as file:
        start = file.read(len(ZIP))
        if start == ZIP:
            with zipfile.ZipFile(file) as archive:
                return Format.WORKBOOK if _is_workbook(archive) else Format.ARCHIVE
    if start == parquet.MAGIC:
        return Format.PARQUET
    return Format.TEXT if start else Format.EMPTY


def address_of(source: str) -> Address:
    """Split off the member or the sheet after a #. A local file is told by its content, whatever its ending."""
    if os.path.exists(source):
        return Address(source)
    by_ending = split_source(source)
    path, _, inner = source.rpartition("#")
    if by_ending.path != source or not zipfile.is_zipfile(path):
        return by_ending
    with suppress(*files.DAMAGE), zipfile.ZipFile(path) as archive:
        if not _is_workbook(archive):
            return Address(path, member=inner)
    return Address(path, sheet=inner)


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in (name.replace("\\", "/").lower() for name in archive.namelist())


def _on_disk(address: Address) -> list[Part]:
    parts = []
    for path in files.local_files(address.path):
        if not os.path.exists(path):
            raise InputError(f"{path} is a link to a file that does not exist. Mend or remove the link.")
        if os.path.isfile(address.path):
            source = address.path
        else:
            source = path if os.path.isabs(os.path.expanduser(address.path)) else os.path.relpath(path)
        parts.append(Part(f"file:{path}", source, os.path.getsize(path), partial(_open_local, path)))
    return parts


def _open_local(path: str) -> IO[bytes]:
    return open(path, "rb")


def _on_storage(spark: SparkSession, address: Address) -> list[Part]:
    sizes = files.remote_files(spark, address.path)
    return [
        Part(file, address.path if len(sizes) == 1 else file, size, partial(_fetch, spark, file), spark=spark)
        for file, size in sizes.items()
    ]


def _fetch(spark: SparkSession, file: str) -> IO[bytes]:
    return io.BytesIO(files.remote_bytes(spark, file))


def _told_by_first(parts: list[Part], allowance: Allowance) -> list[Part]:
    """Give files on storage the format of the first, since each look costs a job. Those that are zipped are fetched."""
    sample = parts[0].sample()
    shared = Format.PARQUET if sample.startswith(parquet.MAGIC) else Format.TEXT
    zipped = {part for part in parts if sample.startswith(ZIP) or ZIPPED_NAME.search(part.file)}
    allowance.check(parts[0].name, sum(part.size for part in zipped))
    parts = [part.fetched() if part in zipped else replace(part, format=shared) for part in parts]
    return [replace(parts[0], known_sample=sample), *parts[1:]]


def _add(part: Part, listing: Listing, allowance: Allowance) -> None:
    """Add a part to the listing, or if it is an archive, the data files that it holds."""
    found = part.format if part.spark else sniff(part)
    if found is not Format.ARCHIVE:
        listing.parts.append(replace(part, format=found, sheet=listing.address.sheet))
        return
    if len(part.members) >= DEEPEST:
        raise InputError(f"{part.name} is packed inside two other archives. Unpack the outer one.")
    archive = zipfile.ZipFile(io.BytesIO(allowance.read(part)))
    names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    chosen, others = data_members(part.name, names, None if part.members else listing.address.member)
    listing.skipped += [f"{part.name}/{name}" for name in others]
    can_be_named = not (part.members or part.is_compressed)
    for name in chosen:
        entry = archive.getinfo(name)
        member = Part(
            file=part.file,
            source=f"{part.source}#{name}" if can_be_named else part.source,
            size=entry.file_size,
            open_stored=partial(_open_member, archive, entry, part.name),
            members=(*part.members, name),
        )
        _add(member, listing, allowance)


def _open_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, name: str) -> IO[bytes]:
    try:
        return archive.open(entry)
    except RuntimeError as error:
        fault = "has a password" if entry.flag_bits & 1 else "is compressed by a method that cannot be read"
        raise InputError(f"{name} {fault}. Unpack it, and give the files that it holds.") from error
