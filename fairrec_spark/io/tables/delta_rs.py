"""What delta-rs may be trusted with, and how its commits reach the disk.

delta-rs passes over table properties that it cannot parse, such as `logRetentionDuration = '365 days'` or
`appendOnly = 'True'`. So it writes only to a table whose every property is listed here.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fairrec_spark.io.storage import sync

if TYPE_CHECKING:
    from deltalake import DeltaTable

log = logging.getLogger(__name__)

OLDEST_RELEASE = (1, 7)  # the first that can remove files in a commit of ours
CHECKPOINT_EVERY = 10  # commits, as in Spark
HARMLESS = {  # each property, and a pattern of the values that we honour just as Spark does
    "fairrec.format": r"\d+",
    "fairrec.table": r"\w+",
    "delta.randomizeFilePrefixes": "true",
    "delta.dataSkippingNumIndexedCols": "0",
    "delta.writePartitionColumnsToParquet": "false",
    "delta.deletedFileRetentionDuration": r"interval [0-9]{1,4} (hours|days)",
}


def is_installed() -> bool:
    """Tell whether a recent deltalake is there, and loads."""
    try:
        import deltalake

        return tuple(map(int, deltalake.__version__.split(".")[:2])) >= OLDEST_RELEASE
    except Exception:  # A broken install can raise anything.
        return False


def are_harmless(properties: Mapping[str, str]) -> bool:
    """Tell whether delta-rs would treat a table with these properties as Spark does.

    >>> are_harmless({"delta.deletedFileRetentionDuration": "interval 30 days"})
    True
    >>> are_harmless({"delta.deletedFileRetentionDuration": "30 days"})
    False
    """
    return all(key in HARMLESS and re.fullmatch(HARMLESS[key], value) for key, value in properties.items())


def is_plain(table: DeltaTable) -> bool:
    """Tell whether a table has no features, such as deletion vectors, so that its files alone are its rows."""
    return table.protocol().min_reader_version == 1 and table.protocol().min_writer_version <= 2


def load(folder: str, version: int | None = None, storage_options: dict[str, str] | None = None) -> DeltaTable | None:
    """Load a table's latest version or the one named, or return None if there is no table."""
    from deltalake import DeltaTable
    from deltalake.exceptions import TableNotFoundError

    if storage_options is None:
        files = Path(folder, "_delta_log").glob("[0-9]*")
        has_commits = any(file.suffix in (".json", ".parquet") for file in files)  # and not only a killed one's draft
        return DeltaTable(folder, version) if has_commits else None
    with suppress(TableNotFoundError):
        return DeltaTable(folder, version, storage_options)
    return None


def may_write(table: DeltaTable) -> bool:
    """Tell whether the table asks nothing more of a writer, in its properties or by a rule on a column."""
    has_rules = any(not field.nullable or field.metadata.keys() - {"comment"} for field in table.schema().fields)
    return is_plain(table) and not has_rules and are_harmless(table.metadata().configuration)


def finish_commit(folder: str, version: int) -> None:
    """Sync a commit to disk, which delta-rs does not. Now and then, write a checkpoint and drop the expired log."""
    commits = Path(folder, "_delta_log")
    try:
        sync(commits / f"{version:020}.json", commits)
        # Expiry goes by the properties of the latest version, so those are checked again.
        if version and version % CHECKPOINT_EVERY == 0 and (table := load(folder)) and may_write(table):
            (commits / "._last_checkpoint.crc").unlink(missing_ok=True)  # Hadoop's checksum
            table.create_checkpoint()
            sync(*commits.glob(f"{table.version():020}.checkpoint*.parquet"), commits / "_last_checkpoint", commits)
            table.cleanup_metadata()
    except Exception as error:  # The commit stands, so the run must not fail.
        log.warning("Version %s of %s is committed, but syncing or checkpointing it failed: %s", version, folder, error)
