"""`--catalog-where`: a SQL condition on any of the catalog's own columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.io.readers.columns import listing
from fairrec_spark.io.readers.text import number
from fairrec_spark.io.tables.names import quoted

ROLES = "__fairrec_roles"
_TOKEN = r"""(?s)'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`(?:``|[^`])*`|\w+|[<>=!]+"""
_OPERATOR_WORDS = {"not", "in", "is", "null", "like", "ilike", "rlike", "between", "and", "true", "false"}


def refuse_quoted_names(condition: str, names: Sequence[str], option: str = "--catalog-where") -> None:
    """Stop at a column's name in quotes. Spark takes it for text, so the comparison would be the same for every row.

    Text that happens to spell a name may still be compared with a column:

    >>> refuse_quoted_names("Type = 'Sale'", ["Type", "Sale"])
    """
    columns = {name.casefold(): name for name in names}
    for tokens in _comparisons(condition):
        texts = [token for token in tokens if token[0] in "'\""]
        words = [token.casefold() for token in tokens if re.match(r"`|\w", token)]
        has_column = any(word[0] == "`" or (word in columns and not word.isdecimal()) for word in words)
        is_constant = all(word.isdecimal() or word in _OPERATOR_WORDS for word in words)
        for text in texts:
            name, is_subject = columns.get(text[1:-1].casefold()), text[0] == '"' and text == tokens[0]
            if (name and not has_column) or (is_subject and (name or is_constant)):
                remedy = f"as in {quoted(name)}" if name else f"choosing from {listing(names)}"
                raise InputError(
                    f"In {option} {condition!r}, {text} is a piece of text and not a column, because of its quotes. "
                    f"Put a column's name in backticks, {remedy}, and text in single quotes."
                )


def _comparisons(condition: str) -> list[list[str]]:
    """Split a condition's tokens at AND and OR, but not within BETWEEN ... AND."""
    found: list[list[str]] = [[]]
    for token in re.findall(_TOKEN, condition):
        words = [each.lower() for each in found[-1]]
        ends_range = token.lower() == "and" and words.count("between") > words.count("and")
        if token.lower() in ("and", "or") and not ends_range:
            found.append([])
        else:
            found[-1].append(token)
    return found


def meeting(rows: DataFrame, roles: Sequence[Column], condition: str, names: Sequence[str], where: str) -> DataFrame:
    """Select the roles, and `offered`: whether the row meets the condition. `names` are the catalog's columns."""
    refuse_quoted_names(condition, names)
    try:
        chosen = rows.select(*roles, F.expr(condition).alias("offered"))
        if (kind := dict(chosen.dtypes)["offered"]) != "boolean":
            raise InputError(
                f"--catalog-where {condition!r} gives a {kind}, not true or false. Compare it, as in stock > 0."
            )
        chosen.agg(F.max("offered")).collect()  # A cell that cannot be compared shows only now.
    except InputError:
        raise
    except Exception as error:
        if cell := re.search(r"CAST_INVALID_INPUT\] The value ('.*?') of the type", str(error)):
            raise InputError(
                f"--catalog-where {condition!r} cannot compare the text {cell[1]} in {where} with another type. "
                "Compare with text in single quotes, or convert what can be, as in try_cast(stock AS double) > 0."
            ) from error
        raise InputError(
            f"--catalog-where {condition!r} cannot be applied to {where}: "
            f"{first_line(error).rstrip('.;')}. Its columns are "
            f"{listing(names)}. Put a name with spaces or signs in backticks, and text in single quotes."
        ) from error
    return chosen.withColumn("offered", F.coalesce("offered", F.lit(False)))


def meeting_as_text(rows: DataFrame, condition: str, names: Sequence[str], decimal: str, where: str) -> DataFrame:
    """Do as `meeting` for rows whose `cells` are all text. A column of nothing but numbers is compared as numbers."""
    used = [name for name in names if name.replace("`", "``").casefold() in condition.casefold()]
    cells = {name: F.col("cells")[name] for name in used}
    numbers = {name: F.when(~cell.rlike(r"^0\d|^\d{16}"), number(cell, decimal)) for name, cell in cells.items()}
    signs = [
        F.max(F.when(cells[name].isNull(), 0).when(value % 1 == 0, 0).when(value.isNotNull(), 1).otherwise(2))
        for name, value in numbers.items()
    ]
    kinds = rows.agg(*signs).collect()[0] if used else ()
    typed = [
        (numbers[name].cast("decimal(38, 0)"), numbers[name], cells[name])[kind or 0].alias(name)
        for name, kind in zip(used, kinds, strict=True)
    ]
    roles = [F.col(f"{ROLES}.{quoted(role)}") for role in rows.columns]
    return meeting(rows.select(F.struct(*rows.columns).alias(ROLES), *typed), roles, condition, names, where)
