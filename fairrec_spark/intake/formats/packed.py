"""Files that Spark cannot read: workbooks, zip archives and JSON arrays. The driver unpacks them, up to a limit."""

from __future__ import annotations

import io
import json
import lzma
import os
import re
import zipfile
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import IO, TYPE_CHECKING

from fairrec_spark.errors import InputError
from fairrec_spark.intake.files import OPENERS, SAMPLE_BYTES
from fairrec_spark.intake.formats.encoding import decode
from fairrec_spark.intake.formats.json_lines import is_json_document, too_deep
from fairrec_spark.intake.parts import BESIDE_DATA, Address, choose_members, split_source
from fairrec_spark.limits import MAX_UNPACKED
from fairrec_spark.settings import FileSettings

if TYPE_CHECKING:
    from fairrec_spark.intake.formats.sheets import Sniffer

ZIP = b"PK\x03\x04"
HIDDEN = re.compile(r"(^|/)(\.|__MACOSX/|_SUCCESS$|~\$)")
NO_DATA = re.compile(r"(?i)(^|/)(thumbs\.db|desktop\.ini|readme[^/]*|licen[cs]e[^/]*)$|\.html?$")
DEEPEST = 2  # a workbook in an archive
# What Python's readers of zip, gzip, XML and JSON raise on damaged bytes.
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, SyntaxError, ValueError)


def is_packed(sample: bytes, where: str, settings: FileSettings) -> bool:
    """Tell from its first bytes whether a file is a zip archive, a workbook or one JSON document."""
    if sample.startswith(ZIP):
        return True
    return sample[:200].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] in (b"[", b"{") and is_json_document(
        decode(sample, where, settings)[0]
    )


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in (name.replace("\\", "/").lower() for name in archive.namelist())


def address_of(source: str) -> Address:
    """Split off the member or the sheet after a #. A local file is told by its content, whatever its ending."""
    if os.path.exists(source):
        return Address(source)
    by_ending = split_source(source)
    path, _, part = source.rpartition("#")
    if by_ending.path != source or not zipfile.is_zipfile(path):
        return by_ending
    with suppress(*DAMAGE), zipfile.ZipFile(path) as archive:
        if not is_workbook(archive):
            return Address(path, member=part)
    return Address(path, sheet=part)


def members_of(archive: zipfile.ZipFile, name: str, wanted: str | None, depth: int) -> tuple[list[str], list[str]]:
    """Choose the members of an archive that lies within `depth` others. Also returns those passed over."""
    if depth >= DEEPEST:
        raise InputError(f"{name} is packed inside two other archives. Unpack the outer one.")
    names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if {"mimetype", "[Content_Types].xml"} & set(names):
        raise InputError(f"{name} is a document of a kind that cannot be read. Save it as .xlsx or CSV.")
    if len(set(names)) < len(names):
        raise InputError(f"{name} holds two files of one name. Unpack it, and keep one of them.")
    return _data_members(name, names, None if depth else wanted)


def _data_members(archive: str, names: list[str], wanted: str | None) -> tuple[list[str], list[str]]:
    """Choose the members to read: those `wanted`, or else all that may hold data. Also return those passed over."""
    names = [each for each in names if not HIDDEN.search(each)]
    if wanted:
        return choose_members(names, wanted, archive), []
    others = {each for each in names if NO_DATA.search(each) or BESIDE_DATA.search(each)}
    if len(others) == len(names):
        raise InputError(f"{archive} holds no data file. Check the export, or name a file in it as '{archive}#NAME'.")
    return [each for each in names if each not in others], sorted(others)


@dataclass
class Unpacker:
    """Gathers the data files of one input by name, as bytes of CSV, JSON Lines or Parquet."""

    settings: FileSettings
    source: Address
    sniff: Sniffer
    members: dict[str, bytes] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    size: int = 0

    def count(self, name: str, size: int) -> None:
        self.refuse_above(name, size)
        self.size += size

    def refuse_above(self, name: str, size: int) -> None:
        if self.size + size > MAX_UNPACKED:
            raise InputError(
                f"With {name}, the input unpacks to at least {(self.size + size) / 1e6:,.0f} MB. Workbooks, zip "
                "archives, JSON arrays, and multi-byte code pages with a delimiter such as | are read on the driver, "
                f"up to {MAX_UNPACKED // 10**6:,} MB. Unpack it, or save it as UTF-8 CSV, JSON Lines or Parquet."
            )

    def add(self, name: str, file: IO[bytes], depth: int = 0) -> None:
        """Add a file, or the data files that it holds."""
        try:
            opener = OPENERS.get(PurePosixPath(name).suffix)
            if opener:
                file = opener(file)
            data = file.read(MAX_UNPACKED + 1 - self.size)
            self.count(name, len(data))
            if data.startswith(ZIP):
                self.size -= len(data)
                self._add_archive(name, data, depth)
            else:
                self.members[name] = (
                    self._json_lines(name, data) if is_packed(data[:SAMPLE_BYTES], name, self.settings) else data
                )
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(
                f"Cannot unpack {name}: {error}. It is damaged or cut short; export or copy it again."
            ) from error

    def _add_archive(self, name: str, data: bytes, depth: int) -> None:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if is_workbook(archive) and depth < DEEPEST:
                return self._add_workbook(name, archive)
            members, others = members_of(archive, name, self.source.member, depth)
            self.skipped += [f"{name}/{each}" for each in others]
            entries = [archive.getinfo(each) for each in members]
            self.refuse_above(name, sum(entry.file_size for entry in entries))  # Reading never gives more than that.
            for entry in entries:
                self.add(f"{name}/{entry.filename}", open_member(archive, entry, name), depth + 1)

    def _json_lines(self, name: str, data: bytes) -> bytes:
        try:
            found = json.loads(data.decode(decode(data[:SAMPLE_BYTES], name, self.settings)[1]).lstrip("\ufeff"))
        except json.JSONDecodeError as error:
            remedy = "Write one array of records, or one complete record on each line."
            raise InputError(f"{name} is not one whole JSON document: {error}. {remedy}") from None
        except RecursionError:
            raise too_deep(name) from None
        except UnicodeError as error:
            raise InputError(f"{name} is only partly in one encoding ({error}). Save it as UTF-8.") from None
        return "\n".join(map(json.dumps, found if isinstance(found, list) else [found])).encode()

    def _add_workbook(self, name: str, archive: zipfile.ZipFile) -> None:
        from fairrec_spark.intake.formats import (
            sheets,  # openpyxl is slow to import.
            xlsx,
        )

        self.count(name, sum(entry.file_size for entry in archive.infolist()))
        try:
            book = xlsx.Workbook(archive, "," if self.settings.decimal == "comma" else ".")
            sheet = sheets.read_sheet(book, name, self.source.sheet, self.sniff, MAX_UNPACKED)
        except InputError:
            raise
        except (*DAMAGE, LookupError, ArithmeticError) as error:
            raise InputError(
                f"The workbook {name} is damaged: {error}. Export it again, or open it in a spreadsheet program and "
                "save it as .xlsx or CSV."
            ) from error
        self.members[f"{name}#{sheet.title}"] = sheet.data
        self.warnings += sheet.warnings


def open_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, name: str) -> IO[bytes]:
    try:
        return archive.open(entry)
    except RuntimeError as error:
        fault = "has a password" if entry.flag_bits & 1 else "is compressed by a method that cannot be read"
        raise InputError(f"{name} {fault}. Unpack it, and give the files that it holds.") from error
