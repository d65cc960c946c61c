"""From what the user names to the first rows of each input. Only remote ones need Spark."""

from __future__ import annotations

import glob
import io
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import IO, NamedTuple

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.errors import InputError
from fairrec_spark.intake import files, parts
from fairrec_spark.intake.columns import is_among
from fairrec_spark.intake.formats import packed, parquet, text
from fairrec_spark.intake.formats.head import ROW_BYTES, SMALL_BOOK, Head, from_table
from fairrec_spark.intake.formats.packed import ZIP, Unpacker, address_of, is_workbook, members_of, open_member
from fairrec_spark.intake.formats.partitions import keys_of
from fairrec_spark.intake.parts import Address
from fairrec_spark.io.ids.spelling import NO_ID, fixed_forms, rounded
from fairrec_spark.io.storage import has_scheme
from fairrec_spark.io.tables import snapshots
from fairrec_spark.io.transfer import download
from fairrec_spark.settings import FileSettings

BUDGET = 40 << 20  # bytes of text from all files together, which take a few seconds
LEAST = 64 << 10  # from any file that is opened
MOST_FILES = 500  # of one folder or pattern
REMOTE_ROWS = 100_000
NO_INPUT = re.compile(r"(?i)\.(toml|html?|png|jpe?g|py|ipynb|log|sql|ya?ml)$")  # in a folder


@dataclass(frozen=True, eq=False)
class Preview:
    source: str  # as a run takes it
    rows: pd.DataFrame
    is_whole: bool
    arrays: frozenset[str] = frozenset()
    first_part: str | None = None  # one local file of it, if that is quick to open as a run would
    keys: tuple[str, ...] = ()  # the columns that its folders give
    _ids: dict[str, set[str]] = field(default_factory=dict, init=False)  # so that a copy starts without

    @property
    def columns(self) -> list[str]:
        return list(self.rows.columns)

    def ids(self, column: str) -> set[str]:
        """Collect the distinct ids of a column, each in the one form that all its spellings share."""
        if column not in self._ids:
            self._ids[column] = ids_of(self.rows[column])
        return self._ids[column]

    def rounded_id(self, column: str) -> str | None:
        """Find an id whose digits a spreadsheet has lost, for which a run would stop."""
        return next(iter(rounded(_distinct(self.rows[column]))), None)


def _distinct(cells: pd.Series) -> pa.Array:
    return pa.array(cells.unique(), pa.string())


def ids_of(cells: pd.Series) -> set[str]:
    return set(fixed_forms(_distinct(cells)).to_pylist()) - {"", *NO_ID}


class Part(NamedTuple):
    """One file, or one member of an archive, or one sheet."""

    source: str  # as a run takes it
    path: str
    size: int
    members: tuple[str, ...] = ()  # from the outer archive inwards
    sheet: str | None = None
    data: bytes | None = None  # of the file, if it is remote
    root: str = ""  # what the user named

    @property
    def keys(self) -> dict[str, str]:
        return keys_of("/".join((files.absolute(self.path), *self.members)), self.root)


def preview(sources: Sequence[str], settings: FileSettings, spark: SparkSession | None = None) -> list[Preview]:
    """Read the first rows of every input. A folder, pattern or archive is one input, unless its files differ in kind.

    Only a source that `is_remote` needs the session.
    """
    previews = []
    named = {}
    for source in dict.fromkeys(sources):
        if is_remote(source):
            assert spark
            found = _from_storage(spark, source, settings)
        else:
            found = _from_delta(source) if os.path.isdir(os.path.join(source, "_delta_log")) else _parts_of(source)
        if isinstance(found, Preview):
            previews.append(found)
        else:
            named[source] = found
    heads = _read([part for found in named.values() for part in _spread(found)], settings)
    single = []
    for source, own in named.items():
        read = [part for part in own if part in heads and len(heads[part].rows.columns)]
        kinds = {(tuple(heads[part].rows.columns), parts.says_left(part.source[len(source) :])) for part in read}
        if not read:
            raise InputError(f"{source} is empty. Check the export that writes it.")
        has_sheets = len({(part.path, part.members) for part in own}) < len(own)
        if len(kinds) == 1 and (len(own) > 1 or _may_grow(source)) and not has_sheets:
            previews.append(_joined(source, own, heads))
        else:
            single += read
    return previews + _series(single, heads)


def _may_grow(source: str) -> bool:
    """Tell a folder or a pattern, which tomorrow may have more files. This folder gets the settings and the lists."""
    path = address_of(source).path
    return not os.path.isfile(path) and files.absolute(path) != os.getcwd()


def _parts_of(source: str) -> list[Part]:
    chosen = address_of(source)
    paths = [chosen.path] if os.path.isfile(chosen.path) else files.local_files(chosen.path)
    if not os.path.isfile(chosen.path):
        paths = [path for path in paths if not (parts.BESIDE_DATA.search(path) or NO_INPUT.search(path))]
        paths = paths if os.path.isabs(os.path.expanduser(source)) else [os.path.relpath(path) for path in paths]
    if not paths:
        raise InputError(f"There is no data file at {source}. Check the path.")
    root = files.root_of(files.absolute(chosen.path))
    return [part for path in paths for part in _within(Part(path, path, os.path.getsize(path), root=root), chosen)]


@contextmanager
def _opened(part: Part) -> Iterator[IO[bytes]]:
    """Open a part, through any archives and compression."""
    with _explaining(part.source), ExitStack() as stack:
        file: IO[bytes] = io.BytesIO(part.data) if part.data else stack.enter_context(open(part.path, "rb"))
        for depth, name in enumerate((part.path, *part.members)):
            if depth:
                archive = stack.enter_context(zipfile.ZipFile(file))
                file = stack.enter_context(open_member(archive, archive.getinfo(name), part.path))
            opener = files.OPENERS.get(PurePosixPath(name).suffix)
            file = stack.enter_context(opener(file)) if opener else file
        yield file


def _within(part: Part, chosen: Address) -> list[Part]:
    """List a file as it is, or the members of an archive, or the visible sheets of a workbook. Their content tells."""
    with _opened(part) as file:
        if file.read(len(ZIP)) != ZIP:
            return [part]
        with zipfile.ZipFile(file) as archive:
            if is_workbook(archive):
                return _sheets(part, archive, chosen.sheet)
            members, _ = members_of(archive, part.source, chosen.member, depth=len(part.members))
            sizes = {name: archive.getinfo(name).file_size for name in members}
    can_be_named = not part.members and PurePosixPath(part.path).suffix not in files.OPENERS
    inner = [
        part._replace(
            source=f"{part.source}#{name}" if can_be_named else part.source, size=size, members=(*part.members, name)
        )
        for name, size in sizes.items()
    ]
    return [found for each in inner for found in _within(each, chosen)]


def _sheets(part: Part, archive: zipfile.ZipFile, title: str | None) -> list[Part]:
    from fairrec_spark.intake.formats.xlsx import Workbook  # openpyxl is slow to import.

    titles = [title] if title else [each.title for each in Workbook(archive, ".").sheets if each.is_visible]
    is_named = title or len(titles) > 1
    return [part._replace(source=f"{part.source}#{each}" if is_named else part.source, sheet=each) for each in titles]


def read_head(file: IO[bytes], name: str, budget: int, settings: FileSettings, sheet: str | None = None) -> Head:
    """Read about `budget` bytes' worth of rows."""
    start = file.read(len(ZIP))
    file.seek(0)
    if start.startswith(parquet.MAGIC):
        return parquet.preview(file, budget)
    if start == ZIP:
        from fairrec_spark.intake.formats import sheets

        with zipfile.ZipFile(file) as archive:
            return sheets.preview(archive, name, sheet, budget)
    data = file.read(budget + 1)
    return text.preview(data[:budget], name, len(data) <= budget, settings)


def _read(found: list[Part], settings: FileSettings) -> dict[Part, Head]:
    """Share the budget out. The small files go first, and leave to the large ones what they do not need."""
    heads = {}
    left = BUDGET
    for place, part in enumerate(sorted(found, key=lambda part: part.size)):
        share = left // (len(found) - place)
        share = max(share if part.size <= share else share // 2, LEAST)  # Only reading a file whole is worth it all.
        with _opened(part) as file:
            heads[part] = _with_keys(read_head(file, part.source, share, settings, part.sheet), part.keys)
        left -= heads[part].size
    return heads


def _with_keys(head: Head, keys: dict[str, str]) -> Head:
    own = list(head.rows.columns)
    lacking = {key: value for key, value in keys.items() if own and not is_among(key, own)}
    return head._replace(rows=head.rows.assign(**lacking))


def is_remote(source: str) -> bool:
    return source.startswith("table:") or has_scheme(source)


@contextmanager
def _explaining(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*packed.DAMAGE, LookupError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {source}: {error}. If it is damaged or cut short, export it again.") from error


def _spread(found: list[Part]) -> list[Part]:
    return found[:: -(-len(found) // MOST_FILES)]


def _joined(source: str, found: list[Part], heads: dict[Part, Head]) -> Preview:
    read = [part for part in found if part in heads and len(heads[part].rows.columns)]
    rows = pd.concat([heads[part].rows for part in read], ignore_index=True)
    is_whole = all(part in heads and heads[part].is_whole for part in found)
    first = read[0]
    is_quick = first.size <= SMALL_BOOK / 4 or not (first.members or first.sheet or first.path.endswith(".json"))
    can_be_tried = is_quick and first.data is None and not first.keys  # which one file alone would not have
    return Preview(
        source, rows, is_whole, heads[first].arrays, first.source if can_be_tried else None, tuple(first.keys)
    )


def _series(single: list[Part], heads: dict[Part, Head]) -> list[Preview]:
    """Unite files with the same columns whose names differ only in their numbers, if one pattern names just those."""
    groups = defaultdict(list)
    for part in single:
        pattern = re.sub(r"\d+([-_.]\d+)*", "*", glob.escape(os.path.basename(part.source)))
        folder = glob.escape(os.path.dirname(part.source))
        table = re.match(r"(.*?)/[^/=]+=[^/]*/", part.source) if part.keys else None
        groups[table[1] if table else os.path.join(folder, pattern), tuple(heads[part].rows.columns)].append(part)
    samples = []
    for (pattern, _), group in groups.items():
        paths = {os.path.abspath(part.source) for part in group}
        folder = os.path.dirname(group[0].source)
        is_below_root = files.absolute(folder).startswith(f"{group[0].root}/")
        if is_below_root and not group[0].keys and set(files.local_files(folder)) == paths:
            samples.append(_joined(folder, group, heads))
        elif (group[1:] or group[0].keys) and set(files.local_files(pattern)) == paths:
            samples.append(_joined(pattern, group, heads))
        else:
            samples += [_joined(part.source, [part], heads) for part in group]
    return samples


def _from_delta(folder: str) -> Preview:
    from deltalake import DeltaTable

    try:
        most = BUDGET // ROW_BYTES
        table = DeltaTable(folder).to_pyarrow_dataset().head(most)
    except Exception as error:
        raise InputError(
            f"Only Spark can read {folder}: {error}. Give it as file:{os.path.abspath(folder)}."
        ) from error
    head = from_table(table, len(table) if len(table) < most else None, BUDGET)
    return Preview(folder, head.rows, head.is_whole, head.arrays)


def _from_storage(spark: SparkSession, source: str, settings: FileSettings) -> Preview | list[Part]:
    """Preview a table or remote files. Archives and workbooks are fetched, to be taken apart as local ones are."""
    chosen = parts.split_source(source)
    if source.startswith("table:"):
        return _from_frame(source, snapshots.read_catalog_table(spark, source.removeprefix("table:")).frame)
    if "*" not in source and snapshots.is_delta(spark, chosen.path):
        return _from_frame(source, snapshots.read_pinned(spark, source).frame)
    found = [each for each in files.remote_files(spark, chosen.path) if not parts.BESIDE_DATA.search(each)]
    if not found:
        raise InputError(f"There is no file with any content at {source}. Check the path.")
    data = files.remote_sample(spark, found[0])
    if data.startswith(parquet.MAGIC):
        root = files.root_of(source)
        _, frame = parquet.read_remote(spark, found, root, lambda columns, _: list(columns))[0]
        return replace(_from_frame(source, frame), keys=tuple(keys_of(found[0], root)))
    if not data.startswith(ZIP):
        head = text.preview(data + b"\n", source, False, settings)
        keys = keys_of(found[0], files.root_of(source))
        return Preview(source, _with_keys(head, keys).rows, False, head.arrays, keys=tuple(keys))
    Unpacker(settings, chosen, lambda *_: None).refuse_above(source, files.remote_sizes(spark, found))
    names = [chosen.path] if len(found) == 1 else found
    fetched = zip(names, (files.remote_bytes(spark, file) for file in found), strict=True)
    return [part for name, held in fetched for part in _within(Part(name, name, len(held), data=held), chosen)]


def _from_frame(source: str, frame: DataFrame) -> Preview:
    table = download(frame.limit(REMOTE_ROWS))
    head = from_table(table, len(table) if len(table) < REMOTE_ROWS else None, BUDGET)
    return Preview(source, head.rows, head.is_whole, head.arrays)
