"""Names, paths and conditions, made safe for SQL."""

from __future__ import annotations

import datetime
import os
import re
from typing import Any

from fairrec_spark.errors import InputError
from fairrec_spark.io.storage import has_scheme

Where = tuple[tuple[str, str, Any], ...]  # all of some (column, comparison or "in", value), on partition columns


def equals(**values: str | datetime.date) -> Where:
    return tuple((column, "=", value) for column, value in values.items())


def between(first: datetime.date, last: datetime.date) -> Where:
    return ("run_date", ">=", first), ("run_date", "<=", last)


def sql_value(value: Any) -> str:
    """Write a value as SQL. Unusual text goes in as bytes, so that no quoting rule or variable can reach it.

    >>> print(sql_value(["mail", "it's"]))
    ('mail', CAST(X'69742773' AS STRING))
    """
    if isinstance(value, list):
        return f"({', '.join(map(sql_value, value))})"
    if isinstance(value, datetime.date):
        return f"DATE'{value.isoformat()}'"
    return f"'{value}'" if re.fullmatch(r"[\w .-]*", value, re.ASCII) else f"CAST(X'{value.encode().hex()}' AS STRING)"


def as_sql(where: Where) -> str:
    return " AND ".join(f"{column} {comparison} {sql_value(value)}" for column, comparison, value in where) or "true"


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def identifier(name: str) -> str:
    """Quote each part of a dotted name, unless it is in backticks already.

    >>> identifier("main.`my.shop`")
    '`main`.`my.shop`'
    """
    part = r"`(?:[^`]|``)+`|[^.`]+"
    if not re.fullmatch(rf"({part})(\.({part})){{0,2}}", name) or "${" in name:
        raise InputError(f"{name!r} is not a name in the catalog. Write table:catalog.schema, then .name for a table.")
    return ".".join(piece if piece.startswith("`") else quoted(piece) for piece in re.findall(part, name))


def at_path(path: str) -> str:
    if "${" in path:
        raise InputError(f"Spark would take ${{...}} in {path} for a variable. Use another folder.")
    return f"delta.{quoted(path)}"


def resolve_out(out: str, is_local: bool) -> str:
    """Check `--out`, and spell it as Spark needs it: a local folder becomes an absolute path."""
    if out.startswith("table:"):
        identifier(out.removeprefix("table:"))
        return out
    at_path(out)
    if has_scheme(out) or (os.path.isabs(out) and not is_local):
        return out.rstrip("/")
    path = os.path.abspath(os.path.expanduser(out))
    if os.path.exists(path) and not os.path.isdir(path):
        raise InputError(f"The output {out} is a file. Name a folder for the tables.")
    return path
