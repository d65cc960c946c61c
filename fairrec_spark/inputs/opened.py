"""An input between the reader of its format and the screening of its rows."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pyspark.sql import DataFrame, SparkSession

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.limits import MAX_FIELD_LENGTH
from fairrec_spark.record import Examples, InputSummary
from fairrec_spark.settings import Settings

PLACE = "place"  # a column of `path` and `line`, which rises within a file. It is there if asked for and known.
TRAITS, PROFILE = "traits", "profile"  # a struct of the columns on which eligibility depends, and the same as text
FLOOR_TRAITS = "floor_traits"  # of the catalog: an array of a struct, for each variant, of what --floor-where names
DAMAGED = "FAILED_READ_FILE|EOFException|ZipException|not a Parquet file|MALFORMED_|TextParsing"
MEETS, IS_SEEN = "meets", "is_seen"  # the roles of an input's condition, and of --seen-where
# The columns that the rules about known columns add.
LEFT_OUT = "left_out"  # the reason for which they leave a row out, or null
IS_RETURNED, TITLE = "is_returned", "title"  # of a line: whether its status says so, and the name of its product
REFUSES = "refuses"  # of the audience or an order: whether the row says no to the mail, and not just nothing
TOPIC = "topic"  # of an audience or a catalog: equal in the rows of an id that must agree; null if the row has no say
PART = "part"  # of the audience: the path of the row's file
NO_VARIANT = "further row of a product, with no id of its own"
OF_PARENT = "_of_parent"  # ends the name of the column that holds the cell of the parent's row
FAMILY = ("family", "rank", "is_variant", "shares_cap")  # the columns that `by_parent` adds
BY_ELEMENT = "_by_element"  # ends the name of an own column in which the row's element stands for its array
BASKET = "basket"  # a column: the number of products among which a row of the input was split
MALFORMED, UNCLOSED_QUOTE, WRONG_ENCODING = "malformed row", "unclosed quote", "wrong encoding"
NO_ORDER = "no such order in --orders"
ELEMENT = "element"  # a column: which of the rows that one line was unfolded into
SIDES = ("customer", "product")
VARIANTS = "variants"  # a column of the catalog: the profile and the traits of each variant on offer


class Marks(NamedTuple):
    """What is known of the decimal mark in an input's text. Each is "point", "comma" or "auto"."""

    given: str = "auto"
    found: str = "auto"  # in the columns of numbers that have a role, such as the value
    has_semicolons: bool = False  # between its cells, as files with a decimal comma do


class Lender(NamedTuple):
    """The table of orders from which an input took columns."""

    summary: InputSummary
    roles: frozenset[str]  # that it gave
    has_versions: bool


@dataclass(frozen=True)
class Input:
    """Columns named by role, then `file` and `fault`. Each number also has its `<role>_text`."""

    where: str
    frame: DataFrame
    columns: list[str]  # the names of all its own columns
    marks: Marks
    files: int | None = None  # None for a DataFrame or a view
    version: int | None = None
    warnings: list[str] = field(default_factory=list)
    hint: str | None = None  # of an option that would suit it
    order_column: str | None = None  # by which it must be read, as its later lines leave a needed column blank
    is_text: bool = False  # so that no cell has a type
    begins_with_iso_times: bool = False  # in the sample of each file
    is_in_order: bool = False  # whether each task reads whole files, from top to bottom
    is_filled: bool = False  # by order or by parent, which is slow to do again
    has_versions: bool = False  # whether --version-col is among its columns
    is_revenue_shared: bool = False  # whether the amount of an order or a basket was split among its lines
    dropped: Mapping[str, Examples] = field(default_factory=dict)  # by reason: the rows that are not in the frame
    orders: Lender | None = None
    checks: Sequence[Callable[[], None]] = ()  # each raises InputError if one piece of the user's SQL fails on a row


# What can be told of an input without Spark is told first; the function then reads it.
Reader = Callable[[SparkSession], Input]


@contextmanager
def reading(opened: Input) -> Iterator[None]:
    """Turn the errors of a damaged file, or of the user's SQL, into ours. Spark meets them only in a job."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        where = opened.where
        if "Length of parsed input" in str(error):
            limit = f"the limit of {MAX_FIELD_LENGTH:,} characters"
            raise InputError(f"{where} has a field above {limit}. Look for an unclosed quote.") from error
        if re.search(DAMAGED, str(error)):
            raise InputError(f"Cannot read {where}: {first_line(error)} Check that its files are whole.") from error
        for check in opened.checks:
            check()
        raise


class Writing(NamedTuple):
    """How the cells that SQL reads are written, and how many of them may be unreadable."""

    time_format: str | None
    time_zone: str | None
    max_unreadable: float

    @property
    def zone(self) -> datetime.tzinfo:
        return ZoneInfo(self.time_zone) if self.time_zone else datetime.timezone.utc

    @classmethod
    def of(cls, settings: Settings) -> Writing:
        return cls(settings.files.time_format, settings.night.time_zone, settings.files.max_unreadable)
