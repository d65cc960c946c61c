"""JSON Lines. Every leaf stays text."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.cells.text import cells_of, computed_once, trimmed, typed_text
from fairrec_spark.inputs.columns import KNOWN, NUMBERS, OWN, Wanted, is_among
from fairrec_spark.inputs.files import SAMPLE_BYTES, SAMPLE_ROWS, refuse_wide
from fairrec_spark.inputs.formats import nested
from fairrec_spark.inputs.formats.dialect import Dialect, Sniffed
from fairrec_spark.inputs.formats.encoding import decode, newline_of
from fairrec_spark.inputs.formats.lines import Files, key_column, lines_of, origin_of, with_roles
from fairrec_spark.inputs.formats.nested import IDS, unnested
from fairrec_spark.inputs.formats.orders import find_orders
from fairrec_spark.inputs.opened import BASKET, ELEMENT, MALFORMED
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.limits import MAX_JSON_DEPTH, MAX_JSON_RECORD
from fairrec_spark.settings import FileSettings

JSON_START = r'\s*(\{\s*["}]|\[\s*\{)'
NO_BRACKET = r'''"(?:[^"\\]++|\\.)*+"|[^\[\]{}"]+|"'''  # for Java
OUTSIZE = f"JSON record of over {MAX_JSON_RECORD:,} characters or {MAX_JSON_DEPTH} levels"


def refuse_outsize(record: str, where: str) -> None:
    """Stop at the text of a record that is beyond the limits, whether or not it is whole."""
    if len(record) > MAX_JSON_RECORD:
        raise InputError(
            f"{where} has a record of over {MAX_JSON_RECORD:,} characters, which is the limit. Leave its long fields "
            "out, and write one record on each line."
        )
    if record.count("[") + record.count("{") > MAX_JSON_DEPTH:
        bare = re.sub(r'"[^"]*"', "", re.sub(r"\\.", "", record))
        steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[\[\]{}]", bare))
        if max(accumulate(steps), default=0) > MAX_JSON_DEPTH:
            raise too_deep(where)


def too_deep(where: str) -> InputError:
    return InputError(
        f"{where} has a record that is nested over {MAX_JSON_DEPTH} deep, which is the limit. Flatten it."
    )


def _records(text: str, where: str) -> list[Any]:
    records = []
    for line in text.split(newline_of(text))[:SAMPLE_ROWS]:
        refuse_outsize(line, where)
        with suppress(ValueError):  # Spark counts such a line as unreadable.
            records.append(json.loads(line))
    return [record for record in records if isinstance(record, dict)]


def is_json_document(text: str) -> bool:
    """Tell whether the text starts an array of records, or one record that spans lines."""
    return bool(re.match(r'\s*(\[\s*[{\]]|\{[ \t\r]*\n\s*"|\{.*[\[{][ \t\r]*\n)', text))


def starts_document(sample: bytes, where: str, settings: FileSettings) -> bool:
    """Do as `is_json_document`, for the first bytes of any file."""
    first = sample[:200].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]
    return first in (b"[", b"{") and is_json_document(decode(sample, where, settings)[0])


def from_document(data: bytes, where: str, settings: FileSettings) -> bytes:
    """Rewrite an array of records, or one record that spans lines, as JSON Lines."""
    _, encoding = decode(data[:SAMPLE_BYTES], where, settings)
    try:
        found = json.loads(data.decode(encoding).lstrip("\ufeff"))
    except RecursionError:
        raise too_deep(where) from None
    except UnicodeError as error:
        raise InputError(f"{where} is only partly in one encoding ({error}). Save it as UTF-8.") from None
    except ValueError as error:
        remedy = "Write one array of records, or one complete record on each line."
        raise InputError(f"{where} is not one whole JSON document: {error}. {remedy}") from None
    return "\n".join(map(json.dumps, found if isinstance(found, list) else [found])).encode()


def layout(text: str, where: str, wanted: Sequence[Wanted], keeps_all: bool, folder_keys: Sequence[str]) -> Sniffed:
    records = _records(text, where)
    shape = nested.schema_of(records)
    if not isinstance(shape, StructType) or is_json_document(text):
        raise InputError(f"{where} is not JSON Lines. Write one complete object on each line.")
    if keeps_all:
        refuse_wide(where, len(shape))
    keys = tuple(key for key in folder_keys if not is_among(key, shape.names))
    shape = StructType([*shape.fields, *(StructField(key, StringType()) for key in keys)])
    paths = nested.find_paths(wanted, shape, where)
    names = tuple(shape.names)
    kept = nested.pruned(shape, paths, keeps_all)
    read = tuple(key for key in keys if isinstance(kept, StructType) and key in kept.names)
    dialect = Dialect("", None, 0, tuple(paths.items()), (), shape=kept.json(), keys=read)
    numbers = [value for role, path in paths.items() if role in NUMBERS for value in nested.values_at(records, path)]
    kinds = frozenset(type(value) for value in numbers if value not in (None, ""))
    rows = [["" if record.get(name) is None else str(record[name]) for name in names] for record in records]
    by_option = [names.index(path[0]) for role, path in paths.items() if not role.startswith(KNOWN)]
    as_known = [names.index(path[0]) for role, path in paths.items() if role.startswith(KNOWN)]
    orders = find_orders(names, rows, by_option, as_known)
    return Sniffed(dialect, [], True, json_kinds=kinds, names=names, orders=orders)


def frame(spark: SparkSession, files: Files, dialect: Dialect, where: str) -> DataFrame:
    shape = StructType.fromJson(json.loads(dialect.shape))
    schema = StructType([*shape.fields, StructField("__fairrec_unparsed", StringType())])
    record = F.from_json("line", schema, {"columnNameOfCorruptRecord": "__fairrec_unparsed"})
    is_outsize = _is_outsize(F.col("line")).alias("is_outsize")
    rows = computed_once(
        lines_of(spark, files, dialect).select(record.alias("record"), is_outsize, *origin_of(dialect))
    )
    rows = rows.select("record.*", F.struct("is_outsize", *origin_of(dialect)).alias("__fairrec_origin"))
    for place, key in enumerate(dialect.keys):
        rows = rows.withColumn(key, F.col(f"__fairrec_origin.{key_column(place)}"))
    rows, columns = unnested(rows, shape, dict(dialect.columns), where)
    chosen = {
        role: cell if role.startswith((OWN, BASKET, ELEMENT)) else trimmed(cell.cast("string"))
        for role, cell in columns.items()
    }
    is_malformed = F.col("__fairrec_unparsed").isNotNull()
    for role in filter(chosen.__contains__, IDS):  # A record or a list, where the first lines had an id.
        is_malformed |= F.substring(chosen[role], 1, 2).isin('{"', "[{", '["', "[]", "{}")
    if dialect.names:
        chosen["cells"] = cells_of([(each.name, typed_text(F.col(quoted(each.name)), each.dataType)) for each in shape])
    chosen |= {name: F.col(f"__fairrec_origin.{name}") for name in origin_of(dialect)}
    return with_roles(rows, chosen, F.when(F.col("__fairrec_origin.is_outsize"), OUTSIZE).when(is_malformed, MALFORMED))


def _is_outsize(line: Column) -> Column:
    """Do as `refuse_outsize`, for the lines after the sample. Only one with many brackets is looked into."""
    has_many = (
        F.octet_length(line) - F.octet_length(F.replace(F.replace(line, F.lit("[")), F.lit("{"))) > MAX_JSON_DEPTH
    )
    brackets = F.split(F.regexp_replace(line, NO_BRACKET, ""), "")

    def deeper(depth: Column, bracket: Column) -> Column:  # Once it is past the limit, it stays there.
        return F.when((depth > MAX_JSON_DEPTH) | bracket.isin("[", "{"), depth + 1).otherwise(depth - 1)

    is_deep = has_many & (F.aggregate(brackets, F.lit(0), deeper) > MAX_JSON_DEPTH)
    return (F.octet_length(line) > MAX_JSON_DEPTH) & ((F.length(line) > MAX_JSON_RECORD) | is_deep)


def first_records(text: str, where: str) -> Iterator[Any]:
    """Yield the objects of JSON Lines or of an array, up to where the text is cut."""
    decoder = json.JSONDecoder()
    place = 0
    while (place := text.find("{", place)) >= 0:
        try:
            record, end = decoder.raw_decode(text, place)
        except RecursionError:
            raise too_deep(where) from None
        except ValueError:
            return
        refuse_outsize(text[place:end], where)
        place = end
        yield record
