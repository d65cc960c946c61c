"""Taking customers' ids and credentials out of records: as they are written, in copies, and after an erasure."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from fairrec_spark.io.ids.spelling import EDGES, POINT_ZERO
from fairrec_spark.record import Examples, InputSummary, ReachSummary, Record, Segment
from fairrec_spark.settings import RECORDED, Settings
from fairrec_spark.settings.option import CONDITIONS
from fairrec_spark.stats.measured import Measured
from fairrec_spark.words import HIDDEN, QUOTED, count

ROW = r'\{"(?:file|customer)".*?\}(?=[ .,;]|$)'  # an example of a row that was set aside
LITERAL = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?<![\w`])\d[\w.]*|--.*|/\*[\s\S]*?\*/"""  # of SQL, or a comment
LOGIN = r"(?<=://)[^/@\s]*:[^@\s]*@"
QUERY = r"(?<=://)([^?;\s]*)[?;]\S*"
CUT_AT = (60, 119)  # the lengths to which examples and labels are cut
IN_ENVY = r"(?<=customer ).+?(?= prefers that of )|(?<= prefers that of ).+?(?=\.(?: |$))"
WORD = r"""[^\s,;|:'"`()\[\]{}=]*[^\s,;|:'"`()\[\]{}=.]"""


# The record of a run that leaves people out may name only those who have a list tonight.


def is_needed(settings: Settings) -> bool:
    return bool(settings.sources.suppress or settings.sources.audience or settings.columns.interactions_where)


def without_values(message: str, settings: Settings) -> str:
    """Hide the rows and the quoted values of an error, but for those that the settings hold. The log has it whole."""
    given = [str(value) for value in settings.flat(*RECORDED).values()]

    def hidden(found: re.Match[str]) -> str:
        text = found[0][1:-1]
        is_given = found[0][0] != "{" and (text in given or any(found[0] in each for each in given))
        return found[0] if is_given else HIDDEN

    return re.sub(f"{ROW}|{QUOTED}", hidden, message)


def listed_among(summaries: Mapping[str, InputSummary], *listed: pa.Array | pa.ChunkedArray) -> set[str]:
    """Find the ids in the examples that are among tonight's customers or products."""
    named = pa.array(sorted({text for summary in summaries.values() for text in _ids_in(summary)}), pa.string())
    if not len(named):
        return set()
    chunks = (chunk for ids in listed if "binary" not in str(ids.type) for chunk in getattr(ids, "chunks", [ids]))
    texts = (chunk.cast(pa.string()) for chunk in chunks)
    return {text for each in texts for text in each.filter(pc.is_in(each, named)).to_pylist()}


def _ids_in(summary: InputSummary) -> Iterator[str]:
    for found in summary.rejected.values():
        yield from (json.loads(row).get("customer", "") for row in found.examples)
    yield from map(_merged_into, summary.respelt.examples if summary.respelt else ())
    yield from summary.unmatched.examples if summary.unmatched else ()


def _merged_into(example: str) -> str:
    """Take the second id of an example such as "'17.0' is '17'"."""
    return example.rpartition(" is ")[2][1:-1]


def without_unlisted(summaries: Mapping[str, InputSummary], listed: Collection[str] = ()) -> dict[str, InputSummary]:
    """Take out of the examples every id that may be a person's, and is not `listed`. The counts stay."""
    return {name: each if name == "catalog" else _without_unlisted(each, listed) for name, each in summaries.items()}


def _without_unlisted(summary: InputSummary, listed: Collection[str]) -> InputSummary:
    def of_row(example: str) -> str:
        row = json.loads(example)
        if row.get("customer", "") in ("", *listed):
            return example
        return json.dumps(row | {"customer": HIDDEN}, ensure_ascii=False, separators=(",", ":"))

    changes: dict[str, object] = {
        "rejected": {
            reason: Examples(rows=found.rows, examples=list(dict.fromkeys(map(of_row, found.examples))))
            for reason, found in summary.rejected.items()
        }
    }
    if summary.respelt:
        kept = [each for each in summary.respelt.examples if _merged_into(each) in listed]
        changes["respelt"] = Examples(rows=summary.respelt.rows, examples=kept)
    if summary.unmatched:
        kept = [each for each in summary.unmatched.examples if each in listed]
        changes["unmatched"] = Examples(rows=summary.unmatched.rows, examples=kept)
    return summary.model_copy(update=changes)


# A copy for a place that more people can read has no customer's id and no credential.


def without_credentials(text: str) -> str:
    """Take the login and the query out of any URI.

    >>> without_credentials("s3a://key:se/cret@shop/lists?sig=abc")
    's3a://shop/lists'
    """
    return re.sub(QUERY, r"\1", re.sub(LOGIN, "", text))


def anonymous_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Also hide the values in conditions and expressions, since they may be ids.

    >>> anonymous_settings({"k": 10, "audience_where": "id <> 17 AND line2 <> 'x'"})
    {'k': 10, 'audience_where': 'id <> ? AND line2 <> ?'}
    """

    def anonymous(name: str, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        is_sql = name in CONDITIONS or value.startswith("=")
        return re.sub(LITERAL, "?", value) if is_sql else without_credentials(value)

    return {name: anonymous(name, value) for name, value in settings.items() if name != "slice_salt"}


def _counted(found: Examples | None) -> Examples | None:
    return found and Examples(rows=found.rows)


def _inputs(summaries: Mapping[str, InputSummary]) -> dict[str, InputSummary]:
    return {
        name: InputSummary(
            source=without_credentials(each.source),
            rejected={reason: Examples(rows=found.rows) for reason, found in each.rejected.items()},
            unmatched=_counted(each.unmatched),
            respelt=_counted(each.respelt),
            **each.model_dump(include={"version", "files", "rows", "used", "still_seen", "always_seen", "products"}),
        )
        for name, each in summaries.items()
    }


def _warnings(warnings: Sequence[str]) -> list[str]:
    return [f"This copy leaves out {count(len(warnings), 'warning')}, which may name customers."] if warnings else []


def _reach(reach: ReachSummary) -> ReachSummary:
    def unnamed(segments: Sequence[Segment]) -> list[Segment]:
        return [each.model_copy(update={"label": HIDDEN}) for each in segments]

    changes = {"few": _counted(reach.few), "largest": unnamed(reach.largest), "worst_off": unnamed(reach.worst_off)}
    return reach.model_copy(update=changes)


def anonymous_record(record: Record) -> Record:
    changes = {
        "out": record.out and without_credentials(record.out),
        "settings": anonymous_settings(record.settings),
        "inputs": _inputs(record.inputs),
        "warnings": _warnings(record.warnings),
        "error": record.error and "The run failed. Its log and its record have the cause.",
        "audit": record.audit and record.audit.model_copy(update={"violations": []}),
        "view": record.view and record.view.model_copy(update={"samples": []}),
        "reach": record.reach and _reach(record.reach),
    }
    return record.model_copy(update=changes)


def anonymous_measure(found: Measured) -> Measured:
    return found.model_copy(update={"inputs": _inputs(found.inputs), "warnings": _warnings(found.warnings)})


# After an erasure, stored records of any release lose the erased ids. They hold their messages only as text.


def _loose(text: str) -> str:
    """Write an id so that all its spellings agree.

    >>> _loose(" Ann@Shop.example"), _loose("'17.0"), _loose("+44 (20) 7946-0000")
    ('ann@shop.example', '17', '442079460000')
    """
    bare = unicodedata.normalize("NFC", text).strip(EDGES).removeprefix("'").removesuffix("…").casefold()
    bare = re.sub(POINT_ZERO, r"\1", re.sub(r"\s", " ", bare))
    is_phone_or_guid = re.fullmatch(r"[+(]*\d[\d ()./-]{5,}\d|\+\d+|\{?[0-9a-f-]{32,36}\}?", bare)
    return re.sub(r"\W", "", bare) if is_phone_or_guid else bare


class Mentions:
    def __init__(self, ids: Iterable[str]) -> None:
        self._ids = {_loose(text[:length]) for text in ids for length in (*CUT_AT, None)} - {""}

    def _is_one(self, text: str) -> bool:
        return _loose(text) in self._ids

    def _name(self, text: str) -> str:
        return HIDDEN if self._is_one(text) else text

    def _text(self, text: str) -> str:
        """Hide the ids in a message. A bare number there is a count, since messages quote their ids."""
        text = re.sub(QUOTED, lambda found: f"'{HIDDEN}'" if self._is_one(found[0][1:-1]) else found[0], text)
        text = re.sub(r'"([^"]*)"', lambda found: f'"{self._name(found[1])}"', text)
        text = re.sub(IN_ENVY, lambda found: self._name(found[0]), text)
        return re.sub(WORD, lambda found: found[0] if found[0].isdecimal() else self._name(found[0]), text)

    def _examples(self, found: dict[str, Any]) -> None:
        def cells(example: str) -> Iterator[str]:
            yield example
            with suppress(ValueError, AttributeError):
                yield str(json.loads(example).get("customer", ""))

        kept = (each for each in found.get("examples", []) if not any(map(self._is_one, cells(each))))
        if "examples" in found:
            found["examples"] = [each for each in kept if self._text(each) == each]

    def removed_from(self, record: dict[str, Any]) -> dict[str, Any]:
        """Copy a record without their samples and examples, and with their ids hidden elsewhere. The counts stay."""
        record = json.loads(json.dumps(record))
        for summary in record.get("inputs", {}).values():
            for found in (*summary["rejected"].values(), summary.get("unmatched"), summary.get("respelt")):
                self._examples(found or {})
        view = record.get("view")
        if view:
            view["samples"] = [each for each in view["samples"] if not self._is_one(each["customer"])]
        for violation in (record.get("audit") or {}).get("violations", []):
            violation.update({role: self._name(violation[role]) for role in ("customer", "rival")})
        reach = record.get("reach")
        if reach:
            self._examples(reach["few"])
            for segment in (*reach["largest"], *reach["worst_off"]):
                segment["label"] = self._text(segment["label"])
        if record.get("error"):
            record["error"] = self._text(record["error"])
        if "warnings" in record:
            record["warnings"] = list(map(self._text, record["warnings"]))
        settings = record["settings"]
        settings.update({name: self._text(sql) for name, sql in settings.items() if name.endswith("_where") and sql})
        return record
