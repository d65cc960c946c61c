"""Numbers and ids as messages and reports write them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

FORMULA = r"^\s*[=+\-@]|^[\t\r]"  # how a cell starts that a spreadsheet would run
LABEL_LENGTH = 120
HIDDEN = "[hidden]"  # stands in for a person's id
QUOTED = r"""(?<!\w)(?:'(?:\\.|[^'\\])*'|"[^"']*'[^"]*")(?!\w)"""  # a text as repr() writes it


class Note(NamedTuple):
    """A warning, with the ids of the customers whom its text quotes."""

    text: str
    customers: tuple[str, ...] = ()

    @property
    def redacted(self) -> str:
        text = self.text
        for customer in self.customers:
            text = text.replace(repr(customer), HIDDEN)
        return text


def count(number: float, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printed(identity: Any) -> str:
    """An id. A whole number that is stored as a float has no point and no exponent."""
    return str(int(identity) if isinstance(identity, float) and identity.is_integer() else identity)


def label_of(identity: Any, name: str | None = None) -> str:
    """Write a name with its id, at a length that a table can show."""
    text = f"{name} ({printed(identity)})" if name else printed(identity)
    return text if len(text) <= LABEL_LENGTH else text[: LABEL_LENGTH - 1] + "…"


def money(amount: float) -> str:
    return f"{amount:,.2f}"


def percent(share: float | None) -> str:
    """A share, never rounded to all or nothing when it is neither."""
    if share is None:
        return "n/a"
    if 0 < share < 0.0005 or 0.9995 <= share < 1 - 1e-12:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}".replace(".0%", "%")


def first_few(texts: Sequence[str], most: int) -> str:
    """Join some texts, and show that there are more.

    >>> first_few(["a", "b", "c"], 2)
    'a, b, ...'
    """
    return ", ".join([*texts[:most], "..."] if len(texts) > most else texts)
