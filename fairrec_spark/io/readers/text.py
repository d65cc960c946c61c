"""Reading text files of one dialect with Spark. Every cell stays text."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from fairrec_spark.io.readers.dialect import THOUSANDS_OR_DECIMALS, WITH_COMMA, WITH_POINT, Dialect
from fairrec_spark.io.readers.files import reader_of
from fairrec_spark.limits import MAX_FIELD_LENGTH

MALFORMED, UNCLOSED_QUOTE, WRONG_ENCODING = "malformed row", "unclosed quote", "wrong encoding"
UNICODE = {"utf-8": "UTF-8", "utf-16-le": "UTF-16LE", "utf-16-be": "UTF-16BE"}
NO_CHARACTER = "\0"


def _recode(cell: Column, encoding: str) -> Column:
    """Spark 4 reads no code page but Latin-1, so read that and swap the characters that differ."""
    if encoding in UNICODE:
        return cell
    high = bytes(range(128, 256))
    return F.translate(cell, high.decode("latin-1"), high.decode(encoding, "replace"))


def _trim(cell: Column) -> Column:
    return F.btrim(cell, F.lit(" \t\r\n\u00a0\ufeff"))


def computed_once(rows: DataFrame) -> DataFrame:
    """The same rows, behind a step that stops Spark from copying their expressions into every later use."""
    return rows.select(F.inline(F.array(F.struct(*rows.columns))))


def _cells(spark: SparkSession, files: Sequence[str], dialect: Dialect, schema: str, **options: str) -> DataFrame:
    """Each file is parsed whole by one task, since a quoted cell may hold a line break."""
    reader, paths = reader_of(spark, files)
    reader = reader.schema(schema).options(
        recursiveFileLookup="true",  # which turns off the search for partition columns
        encoding=UNICODE.get(dialect.encoding, "ISO-8859-1"),
        multiLine="true",
        lineSep=dialect.newline,
        escape='"',
        ignoreLeadingWhiteSpace="true",
        **options,
    )
    return reader.csv(paths)


def read_delimited(spark: SparkSession, files: Sequence[str], dialect: Dialect) -> DataFrame:
    """The dialect's columns by role, then `file` and `fault`."""
    delimiter = str(dialect.delimiter)
    names = [f"c{i}" for i in range(dialect.width + 2)]  # with room to notice cells beyond the header's
    rows = _cells(
        spark,
        files,
        dialect,
        ", ".join(f"{name} string" for name in names),
        sep=delimiter,
        quote='"' if dialect.quoted else NO_CHARACTER,
        maxCharsPerColumn=str(MAX_FIELD_LENGTH),
    )
    cells = [F.coalesce(F.col(name), F.lit("")) for name in names]
    # A byte-order mark hides the opening quote of the first cell from the parser.
    cells[0] = F.when(cells[0].startswith('\ufeff"'), F.btrim(cells[0], F.lit('\ufeff"'))).otherwise(cells[0])
    cleaned = [_trim(_recode(cell, dialect.encoding)).alias(name) for cell, name in zip(cells, names, strict=True)]
    rows = computed_once(rows.select(*cleaned, F.col("_metadata.file_name").alias("file")))

    whole = F.concat_ws(NO_CHARACTER, *names)
    padded = [[*row, *[""] * len(names)][: len(names)] for row in [*dialect.skipped, ()]]
    rows = rows.where(~whole.isin([NO_CHARACTER.join(row) for row in padded]))

    def swallows_rows(cell: Column) -> Column:
        breaks = F.size(F.split(cell, "\n")) - 1
        marks = F.length(cell) - F.length(F.translate(cell, delimiter, ""))
        return (breaks >= 2) & (marks >= breaks * (dialect.width - 1))

    chosen = {role: F.col(f"c{index}") for role, index in dialect.columns}
    swallowed = swallows_rows(F.regexp_extract(whole, r"\n[^\x00]*", 0))
    fault = F.when(F.when(whole.contains("\n"), swallowed).otherwise(False), UNCLOSED_QUOTE)
    return _with_roles(rows, chosen, fault.when(F.concat(*names[-2:]) != "", MALFORMED))


def _with_roles(rows: DataFrame, chosen: dict[str, Column], fault: Column) -> DataFrame:
    ids = [cell.contains("\ufffd") for role, cell in chosen.items() if role in ("customer", "product", "producer")]
    fault = fault.when(reduce(operator.or_, ids), WRONG_ENCODING)
    return rows.select(*(cell.alias(role) for role, cell in chosen.items()), "file", fault.alias("fault"))


def _lines(spark: SparkSession, files: Sequence[str], dialect: Dialect) -> DataFrame:
    rows = _cells(spark, files, dialect, "line string", sep="\x01", quote=NO_CHARACTER)
    line = _trim(_recode(F.col("line"), dialect.encoding))
    return rows.select(line.alias("line"), F.col("_metadata.file_name").alias("file")).where(F.col("line") != "")


def read_json_lines(spark: SparkSession, files: Sequence[str], dialect: Dialect) -> DataFrame:
    keys = dict.fromkeys([*(str(key) for _, key in dialect.columns), "_unparsed"])
    schema = StructType([StructField(key, StringType()) for key in keys])
    record = F.from_json("line", schema, {"columnNameOfCorruptRecord": "_unparsed"})
    rows = computed_once(_lines(spark, files, dialect).select(record.alias("record"), "file"))
    chosen = {role: _trim(F.col("record")[str(key)]) for role, key in dialect.columns}
    return _with_roles(rows, chosen, F.when(F.col("record")["_unparsed"].isNotNull(), MALFORMED))


def read_matrix(spark: SparkSession, file: str, dialect: Dialect, decimal: str) -> DataFrame:
    """A row number from 0 and its scores. One task reads the file, so its rows keep their order."""
    line = F.regexp_replace(F.translate("line", '"', ""), f"\\Q{dialect.delimiter}\\E$", "")
    pattern = " +" if dialect.delimiter == " " else f"\\Q{dialect.delimiter}\\E"
    rows = _lines(spark, [file], dialect).where(F.translate(line, f"{dialect.delimiter} ", "") != "")
    if decimal == "comma":
        line = F.translate(line, ",.", ".")
    elif dialect.delimiter != "," and decimal == "point":
        line = F.translate(line, ",", "")
    return rows.select(
        F.monotonically_increasing_id().alias("customer"),
        F.split(line, pattern).alias("features"),
        "file",
        F.lit(None).cast("string").alias("fault"),
    )


def number(cell: Column, decimal: str) -> Column:
    """The number in a text cell, or null. With no known decimal mark, only what reads one way is taken."""
    text = F.translate(cell, " \u00a0\u202f'", "")
    text = F.when(cell.rlike("^[+-]?\\d{1,3}([ \u00a0\u202f']\\d{3})+([.,]\\d*)?$"), text).otherwise(F.trim(cell))
    is_whole = cell.rlike(r"^\d+$")
    point = F.when(text.rlike(WITH_POINT), F.translate(text, ",", "").cast("double"))
    comma = F.when(text.rlike(WITH_COMMA), F.translate(text, ",.", ".").cast("double"))
    if decimal == "auto":
        point = F.when(~text.rlike(THOUSANDS_OR_DECIMALS), F.coalesce(point, comma))
    return F.when(is_whole, cell.cast("double")).otherwise(comma if decimal == "comma" else point)
