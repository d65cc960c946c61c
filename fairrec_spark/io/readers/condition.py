"""`--catalog-where`: a SQL condition on any of the catalog's own columns."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.io.readers.columns import listing
from fairrec_spark.io.readers.text import number
from fairrec_spark.io.tables.names import quoted

ROLES = "__fairrec_roles"


def meeting(rows: DataFrame, roles: Sequence[Column], condition: str, names: Sequence[str], where: str) -> DataFrame:
    """The roles, and `offered`: whether the row meets the condition. The catalog's columns have these `names`."""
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
        raise InputError(
            f"--catalog-where {condition!r} cannot be applied to {where}: "
            f"{first_line(error).rstrip('.;')}. Its columns are "
            f"{listing(names)}. Put a name with spaces or signs in backticks, and text in single quotes."
        ) from error
    return chosen.withColumn("offered", F.coalesce("offered", F.lit(False)))


def meeting_as_text(rows: DataFrame, condition: str, names: Sequence[str], decimal: str, where: str) -> DataFrame:
    """The same for rows whose `cells` are all text. A column of nothing but numbers is compared as numbers."""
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
