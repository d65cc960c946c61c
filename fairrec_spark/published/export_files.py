"""Putting an export's files in the place of the last one's, so that two nights never lie side by side."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from pyspark.sql import SparkSession

from fairrec_spark.io import storage


class ExportFiles:
    """The files of one export. They stay hidden until `commit`."""

    def __init__(self, spark: SparkSession, path: str, is_split: bool, cleanup: ExitStack) -> None:
        self.paths: list[str] = []  # that the files will have
        self._spark = spark
        self._path = path
        self._is_split = is_split
        self._cleanup = cleanup
        self._is_uri = storage.has_scheme(path)
        self._hidden: list[IO[bytes]] = []
        self._earlier, leftovers = self._already_there()
        for leftover in leftovers:
            storage.remove_file(spark, leftover)

    def _already_there(self) -> tuple[list[str], list[str]]:
        """Find the files of an earlier export, the first part first, and the hidden ones of a killed export."""
        name = os.path.basename(self._path)
        folder = self._path.removesuffix(name)
        stem, ending = map(re.escape, os.path.splitext(name))
        ours = rf"{stem}(-part-\d{{3,}})?{ending}"
        names = sorted(storage.file_names(self._spark, folder or "."))
        earlier = [folder + each for each in names if re.fullmatch(ours, each)]
        leftovers = [folder + each for each in names if re.fullmatch(rf"\.{ours}\.\d+\.partial", each)]
        return earlier, leftovers

    def open_next(self) -> IO[bytes]:
        """Begin the whole file, or the next part. It gets the permissions of the file that it replaces."""
        stem, ending = os.path.splitext(self._path)
        path = f"{stem}-part-{len(self.paths) + 1:03}{ending}" if self._is_split else self._path
        if self._is_uri:
            file: IO[bytes] = self._cleanup.enter_context(tempfile.NamedTemporaryFile(prefix="fairrec-"))  # noqa: SIM115
        else:
            replaced = path if path in self._earlier else next(iter(self._earlier), path)
            file = self._cleanup.enter_context(storage.hidden_beside(Path(path), like=Path(replaced)))
        self.paths.append(path)
        self._hidden.append(file)
        return file

    def commit(self) -> None:
        """Remove the earlier files, and then show the new ones.

        No storage renames several files at once. So the first part goes first and comes last: parts without it are
        those of an export that was killed. A whole file replaces its namesake in one step.
        """
        for file in self._hidden:
            file.flush()
            os.fsync(file.fileno())
        for path in self._earlier:
            if self._is_split or path != self._path:
                storage.remove_file(self._spark, path)
        for file, path in zip(self._hidden[::-1], self.paths[::-1], strict=True):
            if self._is_uri:
                storage.put(self._spark, file.name, path)
            else:
                file.close()
                os.replace(file.name, path)
        if not self._is_uri:
            storage.sync(Path(self._path).parent)


@contextmanager
def export_files(spark: SparkSession, path: str, is_split: bool) -> Iterator[ExportFiles]:
    """Commit the files at the end of the block. After an error they vanish, and the earlier export stays."""
    with ExitStack() as cleanup:
        files = ExportFiles(spark, path, is_split, cleanup)
        yield files
        files.commit()
