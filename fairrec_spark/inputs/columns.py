"""How the columns that we read are found among a file's own."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import known
from fairrec_spark.inputs.sql_text import Sql, without_alias
from fairrec_spark.settings.output import OF_THE_SLOT


class MissingColumn(InputError):
    pass


class Wanted(NamedTuple):
    """A column that we read: the names or positions to try, and the flag that sets it."""

    role: str
    names: tuple[str, ...]
    required: bool = True
    flag: str | None = None
    takes_position: bool = True  # whether `flag` may give a position for this input
    sql: Sql | None = None  # which makes the column if none of the names is there
    borrows_sql: bool = False  # from the main input's option, so that it may not fit this one
    known: tuple[str, ...] = ()  # roles in `known.toml`; it then stands for every column that is named as one of them
    or_known: str | None = None  # a role there, whose column serves if none has one of the names

    @property
    def is_by_position(self) -> bool:
        """Whether a file needs no header for this column."""
        return self.position is not None or bool(self.sql and any(map(str.isdecimal, self.sql.words)))

    @property
    def position(self) -> int | None:
        return next((int(name) - 1 for name in self.names if name.isdecimal() and int(name) > 0), None)


NUMBERS = ("value", "revenue", "min_exposure", "max_exposure", "boost", "latitude", "longitude", "rating")
OWN = "own"  # begins the roles of the columns that a user's SQL names
KNOWN = f"{OWN}_known_"  # begins those of the columns that are read because their names are known


@lru_cache(4_096)
def plain_name(name: str) -> str:
    return re.sub(r"[\s_\-\ufeff]", "", name).casefold()


def is_among(name: str, names: Sequence[str]) -> bool:
    return plain_name(name) in map(plain_name, names)


def find_column(wanted: Wanted, found: Sequence[str], where: str) -> int | None:
    """Find the index of a column by name, whatever its case, spaces and underscores."""
    for name in wanted.names:
        exact = [i for i, other in enumerate(found) if other == name]
        matches = exact or [i for i, other in enumerate(found) if plain_name(other) == plain_name(name)]
        if len(matches) > 1:
            twins = " and ".join(repr(found[i]) for i in matches)
            raise InputError(f"{where} has {twins}, so column {name!r} is ambiguous. Rename one of them.")
        if matches:
            return matches[0]
    renamed = next(filter(None, (known.new_name(name, found) for name in wanted.names)), None)
    if not renamed and wanted.or_known:
        renamed = next(iter(known.named(wanted.or_known, found)), None)
    return list(found).index(renamed) if renamed else None


def known_role(name: str) -> str:
    """Make the role under which a known column is read. It is the same for every spelling of the name."""
    return KNOWN + plain_name(name).encode().hex()


def known_columns(roles: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """Find which of a frame's `roles` hold known columns, by the name that each has among the input's `names`.

    >>> list(known_columns(["customer", known_role("is_deleted")], ["id", "Is Deleted"]))
    ['Is Deleted']
    """
    spelt = {known_role(name): name for name in names}
    held = (role for role in roles if re.fullmatch(f"{KNOWN}[0-9a-f]+", role))
    return {spelt.get(role) or bytes.fromhex(role.removeprefix(KNOWN)).decode(): role for role in held}


def match_known(wanted: Sequence[Wanted], found: Sequence[str], where: str) -> dict[str, int]:
    """Find the index of each known column. A name that stands twice is passed over, unless it is one of consent."""
    roles = [role for column in wanted for role in column.known]
    spellings = Counter(map(plain_name, found)) if roles else Counter()
    indices = {}
    for role in roles:
        for name in known.named(role, found):
            if spellings[plain_name(name)] == 1:
                indices[known_role(name)] = found.index(name)
            elif role in ("consent", "refusal"):
                raise InputError(f"{where} has the column {name!r} twice, so consent is ambiguous. Rename one of them.")
    return dict(sorted(indices.items()))


def is_named_in(wanted: Wanted, found: Sequence[str], where: str) -> bool:
    """Tell whether a header has the column, or one that its SQL names."""
    if wanted.sql and {*map(plain_name, wanted.sql.words)} & {*map(plain_name, found)}:
        return True
    return find_column(wanted, found, where) is not None


def listing(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:40]) + (", ..." if len(names) > 40 else "")


def export_columns(found: Sequence[str], asked: Sequence[str], where: str) -> dict[str, str]:
    """Find the catalog's column for each of `export_cols`. `name`, `producer_id` and the slot's own need none."""
    chosen = {}
    others = ("name", "producer_id", *OF_THE_SLOT)
    for name in asked:
        index = find_column(Wanted("", (name, without_alias(name)[0])), found, where)
        if index is None and name.startswith("="):
            raise InputError(f"{where} was read without {name!r}. Run that night again with it in --export-cols.")
        if index is None and name not in others:
            raise InputError(
                f"{where} has no column {name!r} for --export-cols. Choose from {listing(found or others)}."
            )
        chosen[name] = name if index is None else found[index]
    return chosen


def _remedy(missing: Wanted, found: Sequence[str]) -> str:
    if len(found) == 1 and (marks := re.findall(r"[,;|\t^~\x01\x1f]", found[0])):
        return f"Its rows are not split into cells. If {marks[0]!r} separates them, give that as --delimiter."
    if not missing.flag:
        return "Add it, or give it that name in the header."
    return f"Name it with {missing.flag}{', or give its position from 1' if missing.takes_position else ''}."


def match_columns(
    wanted: Sequence[Wanted], found: Sequence[str], where: str, named: bool = True, top: int | None = None
) -> dict[str, int]:
    """Find the index of each role among the columns found. Only the first `top` have a position.

    A role that is left to its SQL has no index.
    """
    indices = {}
    for column in wanted:
        index = find_column(column, found, where) if named else None
        if index is None and column.position is not None and column.position < len(found[:top]):
            index = column.position
        if index is not None:
            indices[column.role] = index
        elif column.sql and (not column.borrows_sql or is_named_in(column, found, where)):
            continue
        elif column.required:
            names = " or ".join(map(repr, dict.fromkeys(column.names)))
            raise MissingColumn(f"{where} has no column {names}. Found: {listing(found)}. {_remedy(column, found)}")
    if "customer" in indices and indices["customer"] == indices.get("product"):
        raise InputError(f"Customers and products are both column {found[indices['customer']]!r} of {where}. Name two.")
    return indices | (match_known(wanted, found, where) if named else {})
