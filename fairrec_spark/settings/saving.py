"""Changing some keys of a user's settings file, and nothing else in it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import Item


def with_values(text: str, values: Mapping[str, Any]) -> str:
    """Set keys in the text of a TOML file. A key whose new value is None becomes a comment, as TOML has no null.

    >>> print(with_values("half-life-days = 9  # a guess\\nk = 5", {"half_life_days": None, "trend": 0}))
    # half-life-days = 9  # a guess
    k = 5
    trend = 0
    <BLANKLINE>
    """
    document = tomlkit.parse(text if text.endswith("\n") or not text else f"{text}\n")
    spelt = {key.replace("-", "_"): key for key in document}
    for name, value in values.items():
        if value is not None:
            document[spelt.get(name, name)] = value
        elif name in spelt and isinstance(item := document.item(spelt[name]), Item):
            item.trivia.indent = "# "
    return tomlkit.dumps(document)
