"""From the files, folders and tables that the user names to a sample of each input. Only remote ones need Spark."""

from __future__ import annotations

import glob
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import IO, NamedTuple

import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession

from fairrec_spark.errors import InputError
from fairrec_spark.init import formats
from fairrec_spark.init.formats import Head
from fairrec_spark.io.readers import files, packed, parquet, parts
from fairrec_spark.io.readers.spelling import NO_ID, fixed_forms
from fairrec_spark.io.storage import has_scheme
from fairrec_spark.io.tables import snapshots
from fairrec_spark.io.transfer import download

BUDGET = 40 << 20  # bytes of text from all files together, which take a few seconds
LEAST = 64 << 10  # from any file that is opened
MOST_FILES = 500  # of one folder or pattern
REMOTE_ROWS = 100_000
NO_INPUT = re.compile(r"(?i)\.(toml|html?|png|jpe?g|py|ipynb|log|sql|ya?ml)$")  # in a folder


@dataclass(frozen=True, eq=False)
class Sample:
    source: str  # as a run takes it
    rows: pd.DataFrame
    is_whole: bool
    arrays: frozenset[str] = frozenset()
    first_part: str | None = None  # one local file of it, if that is quick to open as a run would
    _ids: dict[str, set[str]] = field(default_factory=dict, init=False)  # so that a copy starts without

    @property
    def columns(self) -> list[str]:
        return list(self.rows.columns)

    def ids(self, column: str) -> set[str]:
        """Collect the distinct ids of a column, each in the one form that all its spellings share."""
        if column not in self._ids:
            self._ids[column] = ids_of(self.rows[column])
        return self._ids[column]


def ids_of(cells: pd.Series) -> set[str]:
    return set(fixed_forms(pa.array(cells.unique(), pa.string())).to_pylist()) - {"", *NO_ID}


class Part(NamedTuple):
    """One file, or one member of an archive, or one sheet."""

    source: str
    path: str
    size: int
    member: str | None = None
    sheet: str | None = None


def is_remote(source: str) -> bool:
    return source.startswith("table:") or has_scheme(source)


def local_samples(sources: Sequence[str]) -> list[Sample]:
    """Sample every input. A folder, pattern or archive is one input, unless its files differ in kind."""
    tables = [source for source in sources if os.path.isdir(os.path.join(source, "_delta_log"))]
    named = {source: _parts_of(source) for source in dict.fromkeys(sources) if source not in tables}
    heads = _read([part for found in named.values() for part in _spread(found)])
    samples, single = [_from_delta(table) for table in tables], []
    for source, found in named.items():
        read = [part for part in found if part in heads and len(heads[part].rows.columns)]
        kinds = {(tuple(heads[part].rows.columns), parts.says_left(part.source[len(source) :])) for part in read}
        if not read:
            raise InputError(f"{source} is empty. Check the export that writes it.")
        if len(kinds) == 1 and len(found) > 1 and not found[1].sheet:
            samples.append(_joined(source, found, heads))
        else:
            single += read
    return samples + _series(single, heads)


def _parts_of(source: str) -> list[Part]:
    chosen = parts.Source(source) if os.path.exists(source) else parts.split_source(source)
    paths = [chosen.path] if os.path.isfile(chosen.path) else files.local_files(chosen.path)
    if not os.path.isfile(chosen.path):
        paths = [path for path in paths if not (parts.BESIDE_DATA.search(path) or NO_INPUT.search(path))]
        paths = paths if os.path.isabs(os.path.expanduser(source)) else [os.path.relpath(path) for path in paths]
    if not paths:
        raise InputError(f"There is no data file at {source}. Check the path.")
    return [part for path in paths for part in _within(path, chosen)]


def _within(path: str, chosen: parts.Source) -> Iterator[Part]:
    """Yield a file as it is, or the members of an archive, or the visible sheets of a workbook."""
    if not (re.search(r"(?i)\.(zip|xls[xm])$", path) and zipfile.is_zipfile(path)):
        yield Part(path, path, os.path.getsize(path))
        return
    with _explaining(path), zipfile.ZipFile(path) as archive:
        if not path.lower().endswith(".zip"):
            from fairrec_spark.io.readers.xlsx import Workbook  # openpyxl is slow to import.

            titles = (
                [chosen.sheet]
                if chosen.sheet
                else [each.title for each in Workbook(archive, ".").sheets if each.is_visible]
            )
            for title in titles:
                source = f"{path}#{title}" if chosen.sheet or titles[1:] else path
                yield Part(source, path, os.path.getsize(path), sheet=title)
            return
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
        members, _ = packed.data_members(path, names, chosen.member)
        for name in members:
            yield Part(f"{path}#{name}", path, archive.getinfo(name).file_size, name, chosen.sheet)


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


def _read(found: list[Part]) -> dict[Part, Head]:
    """Share the budget out. The small files go first, and leave to the large ones what they do not need."""
    heads, left = {}, BUDGET
    for place, part in enumerate(sorted(found, key=lambda part: part.size)):
        share = left // (len(found) - place)
        share = max(share if part.size <= share else share // 2, LEAST)  # Only reading a file whole is worth it all.
        with _explaining(part.source), ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(open(part.path, "rb"))
            if part.member:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(part.member))
            if opener := files.OPENERS.get(PurePosixPath(part.member or part.path).suffix):
                file = stack.enter_context(opener(file))
            heads[part] = formats.read_head(file, part.source, share, part.sheet)
        left -= heads[part].size
    return heads


def _joined(source: str, found: list[Part], heads: dict[Part, Head]) -> Sample:
    read = [part for part in found if part in heads and len(heads[part].rows.columns)]
    rows = pd.concat([heads[part].rows for part in read], ignore_index=True)
    is_whole, first = all(part in heads and heads[part].is_whole for part in found), read[0]
    is_quick = first.size <= formats.SMALL_BOOK / 4 or not (first.member or first.sheet or first.path.endswith(".json"))
    return Sample(source, rows, is_whole, heads[first].arrays, first.source if is_quick else None)


def _series(single: list[Part], heads: dict[Part, Head]) -> list[Sample]:
    """Unite files with the same columns whose names differ only in their numbers, if one pattern names just those."""
    groups = defaultdict(list)
    for part in single:
        pattern = re.sub(r"\d+([-_.]\d+)*", "*", glob.escape(os.path.basename(part.source)))
        folder = glob.escape(os.path.dirname(part.source))
        groups[os.path.join(folder, pattern), tuple(heads[part].rows.columns)].append(part)
    samples = []
    for (pattern, _), group in groups.items():
        if group[1:] and set(files.local_files(pattern)) == {os.path.abspath(part.source) for part in group}:
            samples.append(_joined(pattern, group, heads))
        else:
            samples += [_joined(part.source, [part], heads) for part in group]
    return samples


def _from_delta(folder: str) -> Sample:
    from deltalake import DeltaTable

    try:
        table = DeltaTable(folder).to_pyarrow_dataset().head(most := BUDGET // formats.ROW_BYTES)
    except Exception as error:
        raise InputError(
            f"Only Spark can read {folder}: {error}. Give it as file:{os.path.abspath(folder)}."
        ) from error
    head = formats.from_table(table, len(table) if len(table) < most else None, BUDGET)
    return Sample(folder, head.rows, head.is_whole, head.arrays)


def remote_sample(spark: SparkSession, source: str) -> Sample:
    if source.startswith("table:"):
        frame = snapshots.read_catalog_table(spark, source.removeprefix("table:")).frame
    elif "*" not in source and snapshots.is_delta(spark, source):
        frame = snapshots.read_pinned(spark, source).frame
    elif not (found := [each for each in files.remote_files(spark, source) if not parts.BESIDE_DATA.search(each)]):
        raise InputError(f"There is no file with any content at {source}. Check the path.")
    elif (data := files.remote_sample(spark, found[0])).startswith(parquet.MAGIC):
        reader, paths = files.reader_of(spark, found)
        frame = reader.parquet(*paths)
    else:
        head = formats.from_text(data + b"\n", source, is_whole=False)
        return Sample(source, head.rows, False, head.arrays)
    table = download(frame.limit(REMOTE_ROWS))
    head = formats.from_table(table, len(table) if len(table) < REMOTE_ROWS else None, BUDGET)
    return Sample(source, head.rows, head.is_whole, head.arrays)
