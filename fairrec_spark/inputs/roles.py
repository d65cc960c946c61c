"""The columns that each kind of input has, by role. Side files may use the main input's names or the usual ones."""

from __future__ import annotations

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.columns import Wanted
from fairrec_spark.inputs.opened import SIDES
from fairrec_spark.inputs.sql_text import expression, without_alias
from fairrec_spark.settings import Settings, flag


def _column(settings: Settings, role: str, *usual: str, required: bool = True) -> Wanted:
    """Want the column that the role's option names, or else one of the `usual` names."""
    option = f"{role}_col"
    given = settings.value(option)
    names = (given,) if given else usual
    return Wanted(role, names, required or bool(given), flag(option), sql=expression(flag(option), given))


def _if_named(settings: Settings, *roles: str) -> list[Wanted]:
    return [_column(settings, role) for role in roles if settings.value(f"{role}_col")]


def ids_of(settings: Settings, side: str, option: str | None = None, *lenders: str) -> Wanted:
    """Want the ids that `option` names, or else look for those of other inputs' options and for the usual names."""
    if option and (given := settings.value(option)):
        return Wanted(side, (given,), flag=flag(option), sql=expression(flag(option), given))
    lent = {each: settings.value(each) for each in (*lenders, f"{side}_col") if settings.value(each)}
    names = [name for name in lent.values() if not name.isdecimal()]
    expressions = (expression(flag(each), name) for each, name in lent.items())
    return Wanted(
        role=side,
        names=(*names, f"{side}_id", "id"),
        flag=flag(option or f"{side}_col"),
        takes_position=bool(option),
        sql=next(filter(None, expressions), None),
        borrows_sql=True,
    )


def _pair(settings: Settings) -> list[Wanted]:
    return [_column(settings, side, f"{side}_id") for side in SIDES]


def _borrowed_pair(settings: Settings) -> list[Wanted]:
    """Want the pair in an input beside the one that --customer-col and --product-col are meant for."""
    return [each._replace(names=(*each.names, f"{each.role}_id"), borrows_sql=True) for each in _pair(settings)]


def of_interactions(settings: Settings) -> list[Wanted]:
    if settings.sources.scores:
        roles = _borrowed_pair(settings)
    else:
        roles = [*_pair(settings), _column(settings, "value", "value", required=False)]
    line = [each._replace(role="line") for each in _if_named(settings, "line_id")]
    is_counted = settings.command == "measure" or (settings.command == "sweep" and settings.scoring.holdout_days)
    measured = ["revenue"] if is_counted else []
    named = [*roles, *_if_named(settings, "time", "event", "order", *measured), *line]
    return [*named, *_of_sales(named)] if settings.command == "measure" else named


def _of_sales(named: list[Wanted]) -> list[Wanted]:
    """Want the known columns that tell a sale from a view or from a copy, unless an option names them."""
    roles = {each.role for each in named}
    own = {"event": "event", "order": "order_id", "line": "line_id"}
    return [Wanted(role, (), required=False, or_known=kind) for kind, role in own.items() if kind not in roles]


def of_mail_events(settings: Settings) -> list[Wanted]:
    """Want the columns of a log by our own names, or as Braze, Klaviyo and Iterable write them."""
    ids = ids_of(settings, "customer", None, "audience_id_col").names[:-1]
    return [
        Wanted("customer", ids, or_known="recipient"),
        Wanted("time", ("time",), or_known="logged_time"),
        Wanted("event", ("event",), or_known="logged_event"),
        Wanted("address", (), required=False, or_known="address"),
        Wanted("item", ("product_id",), required=False, or_known="logged_product"),
        Wanted("link", (), required=False, or_known="logged_link"),
    ]


def of_orders(settings: Settings) -> list[Wanted]:
    named = settings.columns.order_col or ""
    same = [] if named.isdecimal() or named.startswith("=") else [named]
    return [_column(settings, "orders_id", *same, "id")._replace(role="order")]


def of_versions(settings: Settings) -> list[Wanted]:
    """Want the column of versions, if the input has one. Where several are named, the first that it has counts."""
    given = settings.columns.version_col
    if not given:
        return []
    if given.isdecimal():
        raise InputError(f"--version-col is {given}, but a position would fit every input. Give the column's name.")
    sql = expression("--version-col", given)
    names = (given,) if sql else (given, *map(str.strip, given.split(",")))
    return [Wanted("version", names, required=False, flag="--version-col", sql=sql, borrows_sql=True)]


def of_scores(settings: Settings) -> list[Wanted]:
    return [*_pair(settings), _column(settings, "value", "score", "value")]


def of_factors(side: str, settings: Settings) -> list[Wanted]:
    return [ids_of(settings, side), Wanted("features", ("features",))]


def of_locations(side: str, settings: Settings) -> list[Wanted]:
    place = [Wanted("latitude", ("latitude", "lat")), Wanted("longitude", ("longitude", "lon", "lng"))]
    rating = [Wanted("rating", ("rating",), required=False)] if side == "product" else []
    return [ids_of(settings, side), *place, *rating]


def of_catalog(settings: Settings) -> list[Wanted]:
    rules = settings.rules
    needs_producers = rules.floor_by == "producer" or bool(rules.max_per_producer)
    category = (
        [_column(settings, "category", "category")] if rules.max_per_category else _if_named(settings, "category")
    )
    words = [
        Wanted(f"words{place}", (name,), flag="--text-cols", sql=expression("--text-cols", name))
        for place, name in enumerate(settings.columns.text_cols or ())
    ]
    return [
        ids_of(settings, "product", "catalog_id_col"),
        _column(settings, "producer", "producer_id", required=needs_producers),
        _column(settings, "name", "name", "product_name", required=False),
        _column(settings, "min_exposure", "min_exposure", required=False),
        *category,
        *_if_named(settings, "max_exposure", "boost", "parent"),
        *words,
    ]


def of_audience(settings: Settings) -> list[Wanted]:
    asked = settings.export.export_audience_cols if settings.command == "export" else None  # A run keeps none.
    option = "--export-audience-cols"
    read = [without_alias(item)[0] for item in asked or ()]
    details = [
        Wanted(f"detail{place}", (name,), flag=option, takes_position=False, sql=expression(option, name))
        for place, name in enumerate(read)
    ]
    return [ids_of(settings, "customer", "audience_id_col"), *_address(settings), *details]


def _address(settings: Settings, may_lack: bool = False) -> list[Wanted]:
    """Want the column that --address-col names, or else one that is known by its name."""
    if not settings.columns.reads_addresses:
        return []
    named = _column(settings, "address", required=False)
    if named.required and not may_lack:
        return [named]
    names = tuple(name for name in named.names if not name.isdecimal())
    return [Wanted("address", names, required=False, or_known="address")]


def of_exclusions(settings: Settings) -> list[Wanted]:
    return [each._replace(flag=None) for each in _borrowed_pair(settings)]  # The flags would change the main input too.


def of_preferred(settings: Settings) -> list[Wanted]:
    return [*of_exclusions(settings), Wanted("value", ("score",), required=False)]


def of_suppression(settings: Settings) -> list[Wanted]:
    """Want the ids, the addresses, or both."""
    ids = ids_of(settings, "customer", "suppress_id_col", "audience_id_col")
    addresses = _address(settings, may_lack=True)
    if addresses and not settings.columns.suppress_id_col:
        ids = ids._replace(names=(*ids.names, *addresses[0].names), or_known="address")
    return [ids, *addresses]


def of_erasure(settings: Settings) -> list[Wanted]:
    """Want the ids under any name that they have in a run's inputs."""
    wanted = ids_of(settings, "customer", None, "suppress_id_col", "audience_id_col")
    position = settings.columns.suppress_id_col or ""
    names = (position,) if position.isdecimal() else wanted.names
    return [wanted._replace(names=names, flag="--suppress-id-col", takes_position=True)]


def of_our_pairs(_: Settings) -> list[Wanted]:
    return [Wanted(side, (f"{side}_id",)) for side in SIDES]
