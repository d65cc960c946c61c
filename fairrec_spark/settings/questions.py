"""What only the user can settle. A run stops at such a question, and `init` writes it into the settings file."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import tomlkit

KEY = "CHOOSE"  # begins the key of each open question in a settings file
WIDTH = 110


class Question(NamedTuple):
    text: str
    answers: Sequence[Mapping[str, Any]] = ()  # each is the settings that give one answer

    def __str__(self) -> str:
        """Write the question, and its answers as lines of a settings file.

        >>> print(Question("Who are they?", [{"audience": "a.csv"}, {"suppress": "a.csv"}]))
        Who are they?
        Put one of these into the settings file, in place of any line with the same key:
            audience = "a.csv"
          or
            suppress = "a.csv"
        """
        lines = textwrap.wrap(self.text, WIDTH, break_long_words=False, break_on_hyphens=False)
        if self.answers:
            which = "one of these" if self.answers[1:] else "this"
            lines.append(f"Put {which} into the settings file, in place of any line with the same key:")
            lines.append("\n  or\n".join(map(_indented, self.answers)))
        return "\n".join(lines)


def _indented(answer: Mapping[str, Any]) -> str:
    return "\n".join(f"    {toml_line(key, value)}" for key, value in answer.items())


def toml_line(key: str, value: Any) -> str:
    """Write a setting on one line.

    >>> toml_line("event_weights", {"view": 1})
    'event_weights = {view = 1}'
    """
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update(value)
        return f"{key} = {table.as_string()}"
    return f"{key} = {tomlkit.item(value).as_string()}"


def as_entry(number: int, question: Question) -> str:
    """Write a question as an entry of a settings file, from which its answers can be copied."""
    text = f"\n{question}\n"
    is_plain = not re.search(r"'''|[\x00-\x08\x0b-\x1f\x7f]", text)
    return f"{KEY}_{number} = {tomlkit.string(text, literal=is_plain, multiline=True).as_string()}"


def is_question(key: str) -> bool:
    return key.upper().startswith(KEY)
