"""What other programs call their columns, looked up in `known.toml`."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

from fairrec_spark.settings.check import tomllib

KNOWN: dict[str, Any] = tomllib.loads(files("fairrec_spark.io.readers").joinpath("known.toml").read_text("utf-8"))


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
        for column in columns:
            parts = re.split(r"[./]", column)
            if any(re.fullmatch(pattern, folded("".join(parts[first:]))) for first in range(len(parts))):
                found.append(column)
    return list(dict.fromkeys(found))


@cache
def holds_products(path: str, fields: tuple[str, ...]) -> bool:
    """Tell whether an array, whose elements may have these fields, lists products."""
    return bool(named("product", [path, *(f"{path}.{field}" for field in fields)]))


def barred_cells(role: str, cells: Iterable[str]) -> list[str]:
    """List the cells that leave a row out: the usual ones, and those of these that mean the same."""
    own = KNOWN["cells"][role]
    return sorted({*own["usual"], *(cell for cell in cells if re.fullmatch(own["others"], cell))})


def event_of(kind: str) -> dict[str, Any]:
    return next((each for each in KNOWN["events"] if re.fullmatch(each["fits"], folded(kind))), {})
