"""Columns inside structs and arrays, named by paths such as `items.item_id`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, AtomicType, DataType, StringType, StructField, StructType

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.columns import NUMBERS, OWN, Wanted, match_columns
from fairrec_spark.inputs.opened import BASKET, BY_ELEMENT, ELEMENT
from fairrec_spark.io.tables.names import quoted

Path = tuple[str, ...]
IDS = ("customer", "product")
WHOLE = ("features", "words", "name", "category", OWN)  # roles that take an array as it is
DEEPEST = 12


def _element(kind: DataType) -> DataType:
    return _element(kind.elementType) if isinstance(kind, ArrayType) else kind


def _paths(kind: DataType) -> dict[Path, DataType]:
    """List every column at every depth, the shallowest first."""
    inner = _element(kind)
    found = {(field.name,): field.dataType for field in inner.fields} if isinstance(inner, StructType) else {}
    return found | {(*path, *rest): leaf for path, each in found.items() for rest, leaf in _paths(each).items()}


def schema_of(values: Sequence[Any], depth: int = 0) -> DataType:
    """Work out the shape of some JSON values, with text at every leaf."""
    if depth < DEEPEST and (lists := [value for value in values if isinstance(value, list)]):
        return ArrayType(schema_of([item for each in lists for item in each], depth + 1))
    records = [value for value in values if isinstance(value, dict) and depth < DEEPEST]
    keys = dict.fromkeys(key for record in records for key in record)
    fields = [StructField(key, schema_of([each[key] for each in records if key in each], depth + 1)) for key in keys]
    return StructType(fields) if fields else StringType()


def values_at(value: Any, path: Path) -> list[Any]:
    """Collect what a JSON value holds at a path, through any arrays.

    >>> values_at({"items": [{"id": 1}, {"id": 2}]}, ("items", "id"))
    [1, 2]
    """
    if isinstance(value, list):
        return [found for item in value for found in values_at(item, path)]
    if not path:
        return [value]
    return values_at(value[path[0]], path[1:]) if isinstance(value, dict) and path[0] in value else []


def find_paths(wanted: Sequence[Wanted], schema: StructType, where: str) -> dict[str, Path]:
    """Find the path of each role. A real column with a dot in its name wins over a nested one."""
    kinds = _paths(schema)
    paths = [path for path in kinds if len(path) == 1 or ".".join(path) not in schema.names]
    indices = match_columns(wanted, [".".join(path) for path in paths], where, top=len(schema))
    found = {role: paths[index] for role, index in indices.items()}
    for role in IDS:
        if role in found and (inner := _paths(kinds[found[role]])):
            choices = ", ".join(".".join((*found[role], *path)) for path in list(inner)[:20])
            raise InputError(
                f"The column {'.'.join(found[role])!r} of {where} holds records, not {role} ids. Name one of their "
                f"fields: {choices}."
            )
    return found


def pruned(kind: DataType, paths: Mapping[str, Path], keeps_others: bool = False) -> DataType:
    """Cut a JSON shape down to the `paths` of the roles. Each ends in text, unless it is a list or for SQL."""
    if any(role.startswith(OWN) and not path for role, path in paths.items()):
        return kind
    if not any(paths.values()):
        is_list = isinstance(kind, ArrayType) and set(paths) & {"value", "revenue"}
        return kind if is_list or set(paths) & set(IDS) else StringType()
    if isinstance(kind, ArrayType):
        return ArrayType(pruned(kind.elementType, paths))
    assert isinstance(kind, StructType)
    within = {name: {role: path[1:] for role, path in paths.items() if path[:1] == (name,)} for name in kind.names}
    fields = [field for field in kind.fields if within[field.name] or keeps_others]
    return StructType([StructField(field.name, pruned(field.dataType, within[field.name])) for field in fields])


def unnested(
    rows: DataFrame, schema: StructType, paths: Mapping[str, Path], where: str
) -> tuple[DataFrame, dict[str, Column]]:
    """Make a row for each element of the arrays that hold the ids. Return those rows, and each role's column."""
    exploded: dict[Path, Column] = {}
    kinds = _paths(schema)
    columns = {}
    basket = F.lit(1)
    places: list[Column] = []  # of the row in each array that was unfolded
    for role, path in sorted(paths.items(), key=lambda item: item[0] not in IDS):
        column = F.col(quoted(path[0]))
        if role.startswith(OWN) and len(path) == 1:
            columns[role] = column
            for start in (start for start in exploded if start[:1] == path):
                inner = ".".join(map(quoted, start[1:]))
                column = columns[role + BY_ELEMENT] = (
                    column.withField(inner, exploded[start]) if inner else exploded[start]
                )
            continue
        for depth in range(1, len(path) + 1):
            start = path[:depth]
            kind = kinds[path[:depth]]
            if start in exploded:
                column = exploded[start]
            elif role in NUMBERS and start == path and _are_parallel(path, paths.get("product", ()), kinds):
                column = F.get(column, places[-1])
            elif isinstance(kind, ArrayType) and not role.startswith(WHOLE):
                if role not in IDS or any(
                    other != start[: len(other)] and other[: len(start)] != start for other in exploded
                ):
                    raise InputError(
                        f"The column {'.'.join(path)!r} of {where} is in another array than the ids, so their elements "
                        "cannot be paired. Name columns of one array."
                    )
                while isinstance(kind, ArrayType):
                    name = f"__fairrec_{len(rows.columns)}"
                    kind = kind.elementType
                    basket = basket * F.greatest(F.size(column), F.lit(1))
                    rows = rows.select("*", F.posexplode_outer(column).alias(f"{name}_place", name))
                    places.append(F.col(f"{name}_place"))
                    column = F.col(name)
                exploded[start] = column
            if depth < len(path):
                column = column.getField(path[depth])
        columns[role] = column
    revenue = paths.get("revenue", ())
    is_of_element = any(revenue[: len(start)] == start for start in exploded)
    if exploded and not is_of_element and any(role == "revenue" or role.startswith(OWN) for role in paths):
        columns[BASKET] = basket
    if places and any(role == "line" or role.startswith(OWN) for role in paths):
        columns[ELEMENT] = F.concat_ws(" ", *(place.cast("string") for place in places))
    return rows, {role: columns[role] for role in paths} | columns


def _are_parallel(numbers: Path, products: Path, kinds: Mapping[Path, DataType]) -> bool:
    """Tell whether two arrays of plain values stand side by side, so that their elements pair up by place."""
    arrays = [kinds.get(path) for path in (numbers, products)]
    are_plain = all(isinstance(each, ArrayType) and isinstance(each.elementType, AtomicType) for each in arrays)
    return are_plain and numbers[:-1] == products[:-1]
