"""Which columns each input has, and how they are found among a file's own."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from fairrec_spark.errors import InputError
from fairrec_spark.settings import Settings, flag


class MissingColumn(InputError):
    pass


class Wanted(NamedTuple):
    """A column that we read: the names or positions to try, and the flag that sets it."""

    role: str
    names: tuple[str, ...]
    required: bool = True
    flag: str | None = None
    takes_position: bool = True  # whether `flag` may give a position for this input

    @property
    def position(self) -> int | None:
        return next((int(name) - 1 for name in self.names if name.isdecimal() and int(name) > 0), None)


NUMBERS = ("value", "min_exposure", "max_exposure", "latitude", "longitude", "rating")


def wanted_columns(name: str, settings: Settings) -> list[Wanted]:
    """List the columns of one input. Side files may use the main input's names or the default ones."""

    def column(role: str, option: str, *defaults: str | None, required: bool = True) -> Wanted:
        given = getattr(settings, option)
        return Wanted(role, (given,) if given else tuple(filter(None, defaults)), required or bool(given), flag(option))

    def if_named(*roles: str) -> list[Wanted]:
        return [column(role, f"{role}_col") for role in roles if getattr(settings, f"{role}_col")]

    def id_names(side: str) -> tuple[str, ...]:
        given = getattr(settings, f"{side}_col")
        return (*([given] if given and not given.isdecimal() else []), f"{side}_id", "id")

    pair = [column("customer", "customer_col", "customer_id"), column("product", "product_col", "product_id")]
    lenient = [wanted._replace(names=(*wanted.names, f"{wanted.role}_id")) for wanted in pair]
    side = name.split("_")[0]
    if name == "interactions":
        if settings.scores:
            return [*lenient, *if_named("time", "event")]
        return [*pair, column("value", "value_col", "value", required=False), *if_named("time", "event")]
    if name == "scores":
        return [*pair, column("value", "value_col", "score", "value")]
    if name == "exclude":
        return [wanted._replace(flag=None) for wanted in lenient]  # The flags would change the main input too.
    if name == "audience":
        return [column("customer", "audience_id_col", *id_names("customer"))]
    if name == "catalog":
        return [
            column("product", "catalog_id_col", *id_names("product")),
            column(
                "producer",
                "producer_col",
                "producer_id",
                required=settings.floor_by == "producer" or bool(settings.max_per_producer),
            ),
            column("name", "name_col", "name", "product_name", required=False),
            column("min_exposure", "min_exposure_col", "min_exposure", required=False),
            *([column("category", "category_col", "category")] if settings.max_per_category else if_named("category")),
            *if_named("max_exposure"),
            *(Wanted(f"words{i}", (each,), flag="--text-cols") for i, each in enumerate(settings.text_cols or ())),
        ]
    identity = Wanted(side, id_names(side), flag=f"--{side}-col", takes_position=False)
    if name.endswith("_factors"):
        return [identity, Wanted("features", ("features",))]
    place = [identity, Wanted("latitude", ("latitude", "lat")), Wanted("longitude", ("longitude", "lon", "lng"))]
    return place if side == "customer" else [*place, Wanted("rating", ("rating",), required=False)]


@lru_cache(4_096)
def _plain(name: str) -> str:
    return re.sub(r"[\s_\-\ufeff]", "", name).casefold()


def find_column(wanted: Wanted, found: Sequence[str], where: str) -> int | None:
    """Find the index of a column by name, whatever its case, spaces and underscores."""
    for name in wanted.names:
        exact = [i for i, other in enumerate(found) if other == name]
        matches = exact or [i for i, other in enumerate(found) if _plain(other) == _plain(name)]
        if len(matches) > 1:
            twins = " and ".join(repr(found[i]) for i in matches)
            raise InputError(f"{where} has {twins}, so column {name!r} is ambiguous. Rename one of them.")
        if matches:
            return matches[0]
    return None


def listing(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:40]) + (", ..." if len(names) > 40 else "")


def export_columns(found: Sequence[str], asked: Sequence[str], where: str) -> dict[str, str]:
    """Find the catalog's column for each of `export_cols`. `name` and `producer_id` work under any header."""
    chosen, others = {}, ("name", "producer_id")
    for name in asked:
        index = find_column(Wanted("", (name,)), found, where)
        if index is None and name not in others:
            raise InputError(
                f"{where} has no column {name!r} for --export-cols. Choose from {listing(found or others)}."
            )
        chosen[name] = name if index is None else found[index]
    return chosen


def _remedy(missing: Wanted, found: Sequence[str]) -> str:
    if len(found) == 1 and (marks := re.findall(r"[,;|\t^~\x01\x1f]", found[0])):
        return f"Its rows are not split into cells. If {marks[0]!r} separates them, give that as --delimiter."
    if not missing.flag:
        return "Add it, or give it that name in the header."
    return f"Name it with {missing.flag}{', or give its position from 1' * missing.takes_position}."


def match_columns(
    wanted: Sequence[Wanted], found: Sequence[str], where: str, named: bool = True, top: int | None = None
) -> dict[str, int]:
    """Find the index of each role among the columns found. Only the first `top` have a position."""
    indices = {}
    for column in wanted:
        index = find_column(column, found, where) if named else None
        if index is None and column.position is not None and column.position < len(found[:top]):
            index = column.position
        if index is not None:
            indices[column.role] = index
        elif column.required:
            names = " or ".join(map(repr, dict.fromkeys(column.names)))
            raise MissingColumn(f"{where} has no column {names}. Found: {listing(found)}. {_remedy(column, found)}")
    if "customer" in indices and indices["customer"] == indices.get("product"):
        raise InputError(f"Customers and products are both column {found[indices['customer']]!r} of {where}. Name two.")
    return indices
