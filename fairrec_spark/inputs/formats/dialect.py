"""How a text file is written, told from its first bytes. Spark does the reading."""

from __future__ import annotations

from typing import Any, NamedTuple

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.cells.numbers import by_mark
from fairrec_spark.inputs.formats.orders import Orders
from fairrec_spark.settings import FileSettings

DELIMITERS = (",", "\t", ";", "|")
COLONS, SPACES = "::", "spaces"
MULTIBYTE = ("cp932", "shift_jis", "euc_jp", "gbk", "gb18030", "big5", "cp950", "big5hkscs", "cp949")


class Dialect(NamedTuple):
    """Files with equal dialects are read together."""

    encoding: str
    delimiter: str | None  # None for JSON Lines
    width: int
    columns: tuple[tuple[str, Any], ...]  # role, and its position or JSON path
    skipped: tuple[tuple[str, ...], ...]  # the header and the rows above it
    quoted: bool = True
    newline: str = "\n"  # Left to guess, Spark would join the rows of a file that mixes line ends.
    names: tuple[str, ...] = ()  # of all the columns, where they are all kept
    shape: str = ""  # of JSON records, as Spark writes a schema
    has_places: bool = False  # whether each row's place in its file is read too
    keys: tuple[str, ...] = ()  # of its folders: the columns that follow its own, as far as any is read
    escapes: str = ""  # what a backslash escapes: "quotes" within quotes, or "all" where no cell is quoted
    tasks: int = 0  # among which the parsed rows are shared out. With 0, each stays in the task that parsed its file.

    @property
    def is_matrix(self) -> bool:
        return bool(self.delimiter) and not self.width

    @property
    def needs_driver(self) -> bool:
        """Whether Spark cannot split the rows. A character's second byte may be that of a delimiter such as |."""
        if self.escapes == "all":  # which Spark's parser does not know
            return True
        return self.encoding in MULTIBYTE and str(self.delimiter)[0] in "|\\^~@" and not self.is_matrix


class Sniffed(NamedTuple):
    dialect: Dialect
    numbers: list[str]  # the sample's numeric cells
    has_rows: bool
    json_kinds: frozenset[type] = frozenset()  # of the sample's numbers: int, float, or str for those in quotes
    names: tuple[str, ...] = ()  # of all its columns
    others: tuple[str, ...] = ()  # the sample's cells in the columns that SQL names
    times: tuple[str, ...] = ()  # the sample's cells in the column of times
    orders: Orders | None = None  # if it seems to hold orders of several lines


def delimiters(settings: FileSettings) -> tuple[str, ...]:
    given = "\t" if settings.delimiter in ("tab", "\\t") else settings.delimiter
    return (given,) if given else DELIMITERS


def decimal_mark(found: Sniffed, where: str, settings: FileSettings) -> str:
    """Tell the decimal mark: "point" or "comma", or "auto" if the sample has whole numbers only."""
    if settings.decimal == "comma" and found.json_kinds >= {str, float}:
        raise InputError(
            f"{where} has both JSON numbers, which have a point, and numbers in quotes. Write them all in one way, "
            "or drop --decimal comma."
        )
    if settings.decimal == "comma" and found.json_kinds and str not in found.json_kinds:
        return "auto"  # The option is meant for another file.
    if settings.decimal != "auto":
        return settings.decimal
    point, comma = by_mark(found.numbers)
    if point - comma and comma - point:
        raise InputError(
            f"{where} has both {min(point - comma)} and {min(comma - point)}. Use one decimal mark, "
            "or give --decimal point or --decimal comma to count the others as unreadable."
        )
    if point != comma:
        return "point" if point - comma else "comma"
    point_beside, comma_beside = by_mark(found.others)
    if point and (point_beside < comma_beside or comma_beside < point_beside):
        return "comma" if point_beside < comma_beside else "point"
    doubtful = [cell for cell in point if "," in cell or found.dialect.delimiter == ";"]
    if doubtful:
        raise InputError(f"{min(doubtful)} in {where} may have decimals or thousands. Give --decimal point or comma.")
    return "point" if point else "auto"
