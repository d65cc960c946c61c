"""What became of the rows of the inputs, and their figures beside last night's."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fairrec_spark.record import InputStats, InputSummary, Record
from fairrec_spark.stats.input_stats import LABELS, LARGE, Change, written
from fairrec_spark.words import count

UNMATCHED = {"catalog": "new product, with no history", "audience": "new customer, scored as the average one"}

Row = tuple[str, str, str, str, bool]  # a label, tonight, last night, the change, and whether that is large


class InputNote(NamedTuple):
    """Some rows or ids of one input, and what happened to them."""

    input: str
    number: int
    fate: str
    examples: Sequence[str] = ()
    unit: str = "row"
    has_rows: bool = False  # whether the examples are whole rows, as JSON

    @property
    def table(self) -> list[dict[str, str]]:
        """The examples that are rows, with the same columns in each."""
        rows = [json.loads(example) for example in self.examples] if self.has_rows else []
        columns = dict.fromkeys(column for row in rows for column in row)
        return [{column: row.get(column, "") for column in columns} for row in rows]

    def __str__(self) -> str:
        example = f" Such as {self.examples[0]}" if self.examples else ""
        return f"{self.input}, {count(self.number, self.unit)}: {self.fate}.{example}"


def _fate(reason: str, summary: InputSummary, time_zone: str | None) -> str:
    if summary.still_seen and reason.startswith(("unreadable", "malformed", "no such order")):
        return f"{reason}, set aside for training but still counted as seen"
    if reason == "after the run date" and not time_zone:
        return f"{reason}, set aside (it ends at midnight UTC, unless --time-zone says otherwise)"
    return f"{reason}, set aside"


def input_notes(inputs: Mapping[str, InputSummary], time_zone: str | None = None) -> Iterator[InputNote]:
    """Describe the rows that were set aside or matched nothing, and the ids that were merged."""
    for name, summary in inputs.items():
        for reason, found in summary.rejected.items():
            yield InputNote(name, found.rows, _fate(reason, summary, time_zone), found.examples, has_rows=True)
        if summary.always_seen:
            yield InputNote(
                name,
                summary.always_seen,
                "returned, disliked or meets --seen-where: never offered to that customer",
            )
        if summary.lost_ids:
            lost = "no longer in the catalog, which has its title under another id; that counts as bought"
            yield InputNote(name, summary.lost_ids.rows, lost, summary.lost_ids.examples, unit="product id")
        if summary.respelt:
            merged = "another spelling of a known id, merged (--ids exact keeps them apart)"
            yield InputNote(name, summary.respelt.rows, merged, summary.respelt.examples, unit="id")
        if summary.unmatched and summary.unmatched.rows:
            fate = UNMATCHED.get(name, "unknown id, no effect")
            yield InputNote(name, summary.unmatched.rows, fate, summary.unmatched.examples)


def figures_header(record: Record) -> list[str]:
    last = record.last_night
    return ["This run", *([f"On {last.run_date}", "Change"] if last else [])]


def figures_rows(record: Record) -> list[Row]:
    """List tonight's figures, but for those that are and were 0. A record of an earlier release has none."""
    tonight = record.vitals or InputStats()
    before = record.last_night.vitals if record.last_night else InputStats()
    found = []
    for name, label in LABELS.items():
        change = Change(name, getattr(before, name), getattr(tonight, name))
        if change.now is None or not (change.now or change.before):
            continue
        cells = label.capitalize(), written(name, change.now)
        if change.before is None:
            found.append((*cells, "-", "", False))
        else:
            found.append((*cells, written(name, change.before), change.moved_text, change.exceeds(LARGE)))
    if tonight.newest_interaction:
        earlier = f"{before.newest_interaction:%Y-%m-%d %H:%M}" if before.newest_interaction else "-"
        found.append(("Newest interaction", f"{tonight.newest_interaction:%Y-%m-%d %H:%M}", earlier, "", False))
    return found
