"""What `init` has decided and what it is unsure of, and both as a settings file and as lines to print."""

from __future__ import annotations

import datetime
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fairrec_spark.report import text
from fairrec_spark.settings.questions import KEY, Question, as_entry, toml_line


class Decision(NamedTuple):
    key: str
    value: Any  # None if there are only candidates
    why: str
    others: Sequence[Any] = ()  # candidates, which are written as comments


@dataclass
class Choices:
    sections: dict[str, list[Decision]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # that the user should look at
    open: list[Question] = field(default_factory=list)  # nothing is published until they are settled
    newest_order: datetime.date | None = None
    counts: list[str] = field(default_factory=list)

    def begin(self, title: str) -> None:
        self.sections[title] = []

    def set(self, key: str, value: Any, why: str, others: Iterable[Any] = ()) -> None:
        """Decide a setting. Any `others` could be meant too."""
        rest = [each for each in others if each != value]
        if rest and value is not None:
            self.notes.append(f"{key} is {value!r}, but could also be {' or '.join(map(repr, rest))}.")
        next(reversed(self.sections.values())).append(Decision(key, value, why, rest))

    def change(self, key: str, value: Any, why: str) -> None:
        """Decide anew a setting of the present section."""
        own = next(reversed(self.sections.values()))
        own[:] = [Decision(key, value, why) if each.key == key else each for each in own]

    def offer(self, key: str, why: str, *candidates: Any) -> None:
        """Write a setting as comments alone."""
        self.set(key, None, why, candidates)

    def ask(self, text: str, *answers: Mapping[str, Any]) -> None:
        self.open.append(Question(text, answers))

    @property
    def values(self) -> dict[str, Any]:
        return {each.key: each.value for own in self.sections.values() for each in own if each.value is not None}

    def as_toml(self) -> str:
        lines = ["# Written by fairrec init. A setting behind a # is off. `fairrec run --help` lists them all."]
        if self.open:
            lines += ["", f"# Nothing is published or exported until each {KEY} entry is settled, and then deleted."]
            lines += [*(as_entry(number, each) for number, each in enumerate(self.open, 1)), ""]
        for note in self.notes:
            lines += _comment(f"Unsure: {note}")
        for title, own in self.sections.items():
            lines += ["", *_comment(f"--- {title}")]
            for each in own:
                lines += ["", *_comment(each.why[:1].upper() + each.why[1:])]
                lines += [toml_line(each.key, each.value)] if each.value is not None else []
                lines += [f"# {toml_line(each.key, other)}" for other in each.others]
        return "\n".join([*lines, ""])

    def as_lines(self) -> list[str]:
        lines = []
        for title, own in self.sections.items():
            settings = {toml_line(each.key, each.value): each.why for each in own if each.value is not None}
            lines += [title] if settings else []
            for setting, why in settings.items():
                lines += [f"  {setting:<40}  {why}"] if len(setting) <= 40 else [f"  {setting}", f"{'':<44}{why}"]
        lines += ["", *map(text.paragraph, self.counts)] if self.counts else []
        notes = [text.wrapped("unsure", each) for each in self.notes]
        notes += [f"  {KEY}  {textwrap.indent(str(each), ' ' * 10).lstrip()}" for each in self.open]
        return [*lines, *([""] if notes else []), *notes]


def _comment(words: str) -> list[str]:
    return [
        f"# {line}" for line in textwrap.wrap(text.cell(words), 110, break_long_words=False, break_on_hyphens=False)
    ]
