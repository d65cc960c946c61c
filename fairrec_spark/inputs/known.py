"""What other programs call their columns, looked up in `known.toml`."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any, NamedTuple

import tomlkit

KNOWN: dict[str, Any] = tomlkit.parse(files("fairrec_spark.inputs").joinpath("known.toml").read_text("utf-8")).unwrap()
CELLS: dict[str, str] = KNOWN["cells"]


def folded(name: str) -> str:
    """Reduce a name to its letters and digits.

    >>> folded("Order Lines/Quantité")
    'orderlinesquantite'
    """
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name)).casefold()


def export_of(columns: Collection[str]) -> dict[str, Any]:
    """Find the program whose export has these columns, or return an empty entry."""
    names = set(map(folded, columns))
    return next((each for each in KNOWN["exports"] if names.issuperset(each["has"])), {})


def named(role: str, columns: Sequence[str]) -> list[str]:
    """List the columns whose names suit a role, the likeliest first.

    >>> named("customer", ["Total", "E-Mail", "Kunden-Nr."])
    ['Kunden-Nr.', 'E-Mail']
    """
    own = export_of(columns).get("columns", {}).get(role)
    found = [column for column in columns if folded(column) == own]
    for pattern in KNOWN["columns"][role]:
        found += [column for column in columns if any(re.fullmatch(pattern, name) for name in _names_of(column))]
    return list(dict.fromkeys(found))


@lru_cache(4_096)
def _names_of(column: str) -> tuple[str, ...]:
    """List what a pattern may fit: the folded name, its last parts, and the name with its signs."""
    parts = re.split(r"[./]", column)
    return (*(folded("".join(parts[first:])) for first in range(len(parts))), column.lower())


def is_named(role: str, column: str) -> bool:
    return bool(named(role, [column]))


def new_name(name: str, columns: Sequence[str]) -> str | None:
    """Find the column that had this name in an older template of the same export."""
    if not any(folded(name) in each.get("renamed", ()) for each in KNOWN["exports"]):
        return None
    renamed = export_of(columns).get("renamed", {}).get(folded(name))
    return next((column for column in columns if folded(column) == renamed), None)


@cache
def holds_products(path: str, fields: tuple[str, ...]) -> bool:
    """Tell whether an array, whose elements may have these fields, lists products."""
    return bool(named("product", [path, *(f"{path}.{field}" for field in fields)]))


def statuses(kind: str) -> str:
    """Give the pattern of the statuses of a kind: "cancelled", "cart" or "returned"."""
    own = KNOWN["statuses"][kind]
    return "|".join([*own["usual"], own["others"]])


class Gate(NamedTuple):
    """The cells of a column that says who may be written to or what is on sale."""

    usual: list[str]
    allowed: str
    barred: str
    reason: str  # for which a barred row is set aside
    keeps_blanks: bool = False

    @property
    def kept(self) -> str:
        return "|".join([*self.usual, self.allowed])


def gate_of(role: str) -> Gate:
    return Gate(**KNOWN["gates"][role])


class Event(NamedTuple):
    fits: str
    weight: int
    is_purchase: bool = False
    bars_product: bool = False
    is_return: bool = False


def event_of(kind: str) -> Event | None:
    """Look a type of event up by its whole words.

    >>> [event and event.weight for event in map(event_of, ["AddToCart", "view_item", "view_item_list", "review"])]
    [3, 1, 0, None]
    """
    words = re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", kind).lower())
    telling = " ".join(word for word in words if not re.fullmatch(KNOWN["event_words"]["fillers"], word))
    return next((Event(**each) for each in KNOWN["events"] if re.fullmatch(each["fits"], telling)), None)


def mail_event_of(kind: str) -> str | None:
    """Look up an event of a mail tool's log.

    >>> [mail_event_of(each) for each in ("users.messages.email.Open", "Received Email", "emailSend", "smsClick")]
    ['opened', 'delivered', 'sent', None]
    """
    patterns = dict(KNOWN["mail_events"])
    telling = re.sub(patterns.pop("fillers"), "", folded(kind))
    return next((meaning for meaning, pattern in patterns.items() if re.fullmatch(pattern, telling)), None)
