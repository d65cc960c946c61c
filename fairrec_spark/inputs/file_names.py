"""Which files of a folder, a pattern or a zip archive are parts of the input, told from their names."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from pathlib import PurePosixPath
from typing import NamedTuple

from fairrec_spark.errors import InputError

# What Redshift and Athena write beside the rows, and notes for people.
BESIDE_DATA = re.compile(r"(?i)(manifest(\.json)?|-manifest\.csv|\.metadata|(^|/)readme(\.txt)?|\.md|\.pdf)$")
# What else an archive may hold.
_HIDDEN_MEMBER = re.compile(r"(^|/)(\.|__MACOSX/|_SUCCESS$|~\$)")
_NO_DATA_MEMBER = re.compile(r"(?i)(^|/)(thumbs\.db|desktop\.ini|readme[^/]*|licen[cs]e[^/]*)$|\.html?$")

# What Spark, Hadoop, rsync, browsers and sync tools leave in a folder until they are done.
_UNFINISHED = re.compile(r"_temporary|\.(spark|hive)-staging.*|.*\.(_COPYING_|inprogress|crdownload|partial|filepart)")

# Words by which mail tools name the people who must not be written to.
_LEFT = re.compile(
    r"(?<![a-z])((un|non|not|never)[ _-]?subscri|unsubs?(?![a-z])|opt(ed)?[ _-]?outs?(?![a-z])|suppress"
    r"|(hard)?bounce[ds]?(?![a-z])|complain|(black|block|deny)[ _-]?list|do[ _-]?not[ _-]?(contact|e?mail|send)"
    r"|cleaned[ _-](members|segment|email)|abgemeldet|d[eé]sabonn|d[eé]sinscri)"
)
# These may describe a whole export, as in cleaned_1.csv and cleaned_2.csv, so they count only beside other names.
_MAY_HAVE_LEFT = re.compile(r"(?<![a-z])(cleaned|archived|deleted|removed|blocked|unconfirmed|spam|junk)(?![a-z])")


class Address(NamedTuple):
    path: str
    member: str | None = None  # of a zip archive
    sheet: str | None = None


def split_source(source: str) -> Address:
    """Split off what follows the name of an archive or a workbook.

    >>> split_source("all.zip#2026/orders.xlsx#March")
    Address(path='all.zip', member='2026/orders.xlsx', sheet='March')
    """
    book = re.fullmatch(r"(?i)(.+\.xls[xm])#([^/]+)", source)
    path, sheet = book.groups() if book else (source, None)
    archive = re.fullmatch(r"(?i)(.+?\.zip)#(.+)", path)
    return Address(archive[1], archive[2], sheet) if archive else Address(path, None, sheet)


def data_members(archive: str, names: Sequence[str], wanted: str | None) -> tuple[list[str], list[str]]:
    """Choose the members to read: those `wanted`, or else all that may hold data. Also return those passed over."""
    if {"mimetype", "[Content_Types].xml"} & set(names):
        raise InputError(f"{archive} is a document of a kind that cannot be read. Save it as .xlsx or CSV.")
    if len(set(names)) < len(names):
        raise InputError(f"{archive} holds two files of one name. Unpack it, and keep one of them.")
    names = [each for each in names if not _HIDDEN_MEMBER.search(each)]
    if wanted:
        return choose_members(names, wanted, archive), []
    others = {each for each in names if _NO_DATA_MEMBER.search(each) or BESIDE_DATA.search(each)}
    if len(others) == len(names):
        raise InputError(f"{archive} holds no data file. Check the export, or name a file in it as '{archive}#NAME'.")
    return [each for each in names if each not in others], sorted(others)


def choose_members(names: Sequence[str], wanted: str, archive: str) -> list[str]:
    """Find the member called `wanted`, whose folder and ending may be left out, or all that match it as a pattern.

    >>> choose_members(["a/subscribed_7.csv", "a/unsubscribed_7.csv"], "subscribed*", "members.zip")
    ['a/subscribed_7.csv']
    """
    if wanted in names:
        return [wanted]
    paths = {name: PurePosixPath(name.casefold()) for name in names}
    folded = wanted.casefold()
    named = [name for name, path in paths.items() if folded in (str(path), path.name, path.stem)]
    if len(named) > 1:
        raise InputError(f"{archive} has several files called {wanted!r}. After the #, name one of {_all(named)}.")
    matching = [
        name for name, path in paths.items() if fnmatchcase(str(path), folded) or fnmatchcase(path.name, folded)
    ]
    if not (named or matching):
        raise InputError(f"{archive} has no file {wanted!r}. After the #, name one of {_all(names)}.")
    return named or matching


def _all(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")


def refuse_unfinished(folder: str, names: Collection[str]) -> None:
    """Stop if the names in a folder show that it is still being written. Databricks marks a write's start and end."""
    begun = (name for name in names if name.startswith("_started_"))
    uncommitted = [name for name in begun if name.replace("_started_", "_committed_") not in names]
    signs = [*filter(_UNFINISHED.fullmatch, names), *uncommitted]
    if signs:
        raise InputError(
            f"{folder} holds {min(signs)}, so it is still being written, or its writer died. Run again once the export "
            "is whole. If that is only left over from an earlier one, remove it."
        )


def refuse_unfinished_folder(source: str) -> None:
    """Do as `refuse_unfinished` for a local folder and those within it, or for the folder of a pattern."""
    path = os.path.expanduser(source)
    is_pattern = not os.path.exists(path) and re.search(r"[*?\[]", path)
    for folder, folders, names in os.walk(os.path.dirname(path) if is_pattern else path):
        is_done = "_SUCCESS" in names and "_temporary" in folders and not os.listdir(os.path.join(folder, "_temporary"))
        refuse_unfinished(folder, [*names, *(() if is_done else folders)])
        if is_pattern:
            break


def _spaced(name: str) -> str:
    """Part the words of a name such as listOptOuts, in lower case."""
    return re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()


def says_left(name: str) -> bool:
    """Tell whether the name of a file says that its people have left."""
    return bool(_LEFT.search(_spaced(name)))


def refuse_people_who_left(names: Sequence[str], source: str, asked_for: str) -> None:
    """Stop if an audience would take in files whose `names` say that those people have left.

    A word in `asked_for`, the user's own pattern or choice of a member, shows that they are meant.
    """

    def says(words: re.Pattern[str], name: str) -> bool:
        return any(found[0] not in _spaced(asked_for) for found in words.finditer(_spaced(name)))

    doubtful = [name for name in names if says(_MAY_HAVE_LEFT, name)]
    left = [name for name in names if says(_LEFT, name) or (name in doubtful and len(doubtful) < len(names))]
    if not left:
        return
    example = next((name for name in names if name not in left), left[0])
    path = split_source(source).path
    if path.lower().endswith(".zip") and not re.search(r"[*?]", path):
        choice = f"{path}#{example}"
    else:
        folder = re.split(r"[*?\[{]", path)[0].rpartition("/")[0] if re.search(r"[*?\[{]", path) else path.rstrip("/")
        choice = re.sub(r"(?i)(?<=\.zip)/", "#", f"{folder}/{example}" if folder else example, count=1)
    raise InputError(
        f"The audience {source} holds {_all(left)}. By those names, these people have left or must not be written to. "
        f"Name the file of those who should get a list, as in --audience {choice!r}, or a pattern for several."
    )


def refuse_subscribers(names: Sequence[str], source: str) -> None:
    """Stop if the people to suppress would take in a file of subscribers, beside files of those who left."""
    left = [name for name in names if says_left(name)]
    stayed = [name for name in names if name not in left and re.search(r"(?<![a-z])subscribe", _spaced(name))]
    if left and stayed:
        raise InputError(
            f"--suppress {source} holds {_all(stayed)} too, whose people would then get no list. Name only the files "
            f"of those who left, such as {left[0]!r}, by a pattern or, in an archive, as 'FILE.zip#NAME'."
        )
