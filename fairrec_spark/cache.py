"""Where this machine keeps compiled kernels and Delta's jars between runs."""

from __future__ import annotations

import os
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs


@cache
def cache_folder() -> Path:
    """`FAIRREC_CACHE`, else the user's cache folder, else a private temporary one if neither can be written."""
    try:
        folder = Path(os.environ.get("FAIRREC_CACHE") or platformdirs.user_cache_dir("fairrec-spark")).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # The second is for a user with no home.
        return _private_folder()
    return folder.resolve()


def _private_folder() -> Path:
    """Find the temporary folder that this user's processes share.

    The cache holds code that is run, so one that anyone else could have written gives way to a new folder.
    """
    with suppress(OSError, AttributeError):  # Windows has no user ids.
        folder = Path(tempfile.gettempdir(), f"fairrec-cache-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and stat.S_IMODE(found.st_mode) == 0o700:
            return folder
    return Path(tempfile.mkdtemp(prefix="fairrec-cache-"))
