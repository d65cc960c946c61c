"""Changing some keys of a user's settings file, and nothing else in it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import tomlkit


def with_values(text: str, values: Mapping[str, Any]) -> str:
    """Set keys in the text of a TOML file.

    >>> print(with_values("half-life-days = 9  # a guess\\nk = 5", {"half_life_days": "none", "trend": 0}))
    half-life-days = "none"  # a guess
    k = 5
    trend = 0
    <BLANKLINE>
    """
    document = tomlkit.parse(text if text.endswith("\n") or not text else f"{text}\n")
    spelt = {key.replace("-", "_"): key for key in document}
    for name, value in values.items():
        document[spelt.get(name, name)] = value
    return tomlkit.dumps(document)
