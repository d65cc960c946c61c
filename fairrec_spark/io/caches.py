"""Rows that a run reads several times, and that cost more to make than to keep."""

from __future__ import annotations

from contextlib import AbstractContextManager, ExitStack, suppress

from pyspark.sql import DataFrame

from fairrec_spark.io.session.kinds import classic_context


class Caches:
    def __init__(self) -> None:
        self._frames: list[DataFrame] = []
        self._folders = ExitStack()

    def keep(self, frame: DataFrame) -> DataFrame:
        """Nothing is kept on Spark Connect, where not every server allows it."""
        if classic_context(frame.sparkSession) and not frame.storageLevel.useMemory:
            self._frames.append(frame.persist())
        return frame

    def own(self, folder: AbstractContextManager[str]) -> str:
        """Keep a temporary folder for as long as the rows."""
        return self._folders.enter_context(folder)

    def release(self) -> None:
        with suppress(OSError):
            self._folders.close()
        while self._frames:
            with suppress(Exception):  # The session may be gone.
                self._frames.pop().unpersist()
