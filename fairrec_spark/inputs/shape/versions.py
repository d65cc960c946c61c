"""Keeping the latest row of each id, where a table gets a new row for each change."""

from __future__ import annotations

import json
import operator
from dataclasses import replace
from functools import reduce

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import AtomicType, StringType

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import known, known_columns
from fairrec_spark.inputs.cells.times import seconds_reader
from fairrec_spark.inputs.opened import ELEMENT, PLACE, SIDES, Input, reading
from fairrec_spark.inputs.request import Request
from fairrec_spark.inputs.shape.filling import blank_as_null
from fairrec_spark.inputs.shape.known_rules import about_of, known_cells, matches
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.spelling import NO_ID
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.record import Examples

KEY, RANK, CONTENT, FATE = "row_key", "row_rank", "row_content", "row_fate"
OLDER, COPY = "older version", "sent twice"
OLD_SNAPSHOT, OF_ANOTHER_STORE = "older snapshot", "order of another store"
MOST = 0.5  # of the ids: a day that has more lists everything, and one that has fewer only changes
TIE, UNDATED, OF_ANOTHER, NO_KEY = "tie", "no version", "older version, of another customer", "no id"
NUMBER = r"^-?\d{1,29}(\.\d{1,9})?$"
MOST_OF_ANOTHER = 0.25  # of the lines; guests' orders do move to their new accounts
SEVERAL_COLUMNS = """If no one column does, join several, as in --line-id-col "=concat_ws('|', order_id, sku)"."""


def latest(opened: Input, request: Request, caches: Caches | None) -> Input:
    """Drop older versions, older snapshots and copies, and count them.

    Where an option names the versions, rows that cannot be put in order are refused. Where only a known name does,
    such rows all stay, and screening stops the run if they disagree.
    """
    opened = replace(opened, has_versions="version" in opened.frame.columns)
    with reading(opened):
        opened = _latest_snapshot(opened, request)
        columns = opened.frame.columns
        rows = with_known_version(opened, request)
        is_asked = "line" in columns or (opened.has_versions and not request.kind.is_history)
        if not (is_asked or "version" in rows.columns):
            return opened
        if request.kind.is_history and "line" not in columns:
            line = _known_line(rows, opened)
            if line is None:
                _refuse_versions_of_a_pair(rows, opened)
                return opened
            rows = rows.withColumn("line", line)
        rows = with_fates(replace(opened, frame=rows), request)
        if not is_asked:
            rows = rows.withColumn(FATE, F.when(F.col(FATE).isin(OLDER, COPY), F.col(FATE)))
        rows = caches.keep(rows) if caches else rows
        found = count_fates(rows)
    refuse_doubtful(found, opened, request)
    warnings = list(opened.warnings)
    if request.kind.is_history and NO_KEY in found:
        warnings.append(
            f"{found[NO_KEY].rows:,} rows of {opened.where} have nothing in --line-id-col, so each of them counts, "
            "even if it is a copy or an older version. Fill that column in."
        )
    kept = rows.where(F.col(FATE).isNull() | (F.col(FATE) == NO_KEY)).select(*columns)
    return replace(
        opened, frame=kept, dropped={**opened.dropped, **dropped_of(found)}, warnings=warnings, is_filled=True
    )


def with_known_version(opened: Input, request: Request) -> DataFrame:
    """Make a known column the `version`, if no option names one, the condition names none, and ids repeat."""
    rows = opened.frame
    held = known_cells(opened)
    candidates = known_columns.version_columns(list(held), bool(request.kind.master_of))
    if "version" in rows.columns or not candidates or any(_is_named(each, request) for each in candidates):
        return rows
    if not request.kind.is_history or "line" in rows.columns:
        keys = _with_key(rows, _id_roles(rows, request), request).select(KEY)
    elif (line := _known_line(rows, opened)) is not None:
        keys = rows.select(line.alias(KEY))
    else:
        return rows.withColumn("version", F.col(held[candidates[0]]))
    if keys.dropna().groupBy(KEY).count().where("count > 1").isEmpty():
        return rows
    return rows.withColumn("version", F.col(held[candidates[0]]))


def _is_named(column: str, request: Request) -> bool:
    condition = (request.borrower or request).condition
    return bool(condition and known_columns.is_named_by(condition.words, column))


def _order_of(rows: DataFrame, opened: Input) -> list[Column]:
    """Find the columns that tell the order of each line: its store, and its number."""
    held = known_cells(opened)
    numbers = ["order"] if "order" in rows.columns else [held[name] for name in known.named("order", list(held))]
    stores = [held[name] for name in known.named("store", list(held))]
    return [F.col(column).cast("string") for column in (*stores, numbers[0])] if numbers else []


def _known_line(rows: DataFrame, opened: Input) -> Column | None:
    """Make an id for each line of a column that is named as one. It may be a number within an order, or an order's."""
    held = known_cells(opened)
    names = [name for role in ("line", "row_id") for name in known.named(role, list(held)) if "." not in name]
    if not names:
        return None
    own = F.col(held[names[0]]).cast("string")
    pair = [F.col(side).cast("string") for side in SIDES]
    return F.when(own.isNotNull(), F.concat_ws("|", own, *_order_of(rows, opened), *pair))


def _refuse_versions_of_a_pair(rows: DataFrame, opened: Input) -> None:
    """Stop if one order has a product in several versions. Nothing tells whether those are one line or several."""
    order = _order_of(rows, opened) or [F.col("time").cast("string") for role in rows.columns if role == "time"]
    if not (order or opened.has_versions):
        return
    kinds = [F.col("event")] if "event" in rows.columns else []
    kinds += [F.col("value") < 0] if "value" in rows.columns else []
    named = rows.where(reduce(operator.and_, (each != "" for each in (*order[-1:], F.col("product").cast("string")))))
    pairs = named.groupBy(*order, *SIDES, *kinds).agg((F.min("version") != F.max("version")).alias("differs"))
    found = pairs.where("differs").select(F.col("product").cast("string")).take(1)
    if found:
        raise InputError(
            f"{opened.where} has versions of one order and product, such as of {found[0][0]!r}, and no id of a line "
            "tells whether they are one purchase or several. Name that id with --line-id-col. "
            f"{SEVERAL_COLUMNS}"
        )


def _latest_snapshot(opened: Input, request: Request) -> Input:
    """Keep the latest day of a table that lists everything each day. Whoever has gone has no later row to say so."""
    held = known_cells(opened)
    days = known.named("snapshot", list(held))[:1] if request.kind.master_of else []
    if not days or _is_named(days[0], request):
        return opened
    rows = opened.frame
    keyed = _with_key(rows.withColumn("version", F.col(held[days[0]])), _id_roles(rows, request), request)
    on_days = keyed.dropna(subset=KEY).groupBy(KEY).agg(F.count_distinct("version").alias("days"))
    ids, repeated = on_days.agg(F.count("*"), F.count_if(F.col("days") > 1)).collect()[0]
    if not repeated:
        return opened
    ranked = _with_rank(keyed, opened.where, request)
    sizes = ranked.dropna(subset=RANK).groupBy(RANK).agg(F.count_distinct(KEY).alias("ids"))
    last = sizes.orderBy(F.desc(RANK)).limit(1)
    if sum(row.ids for row in last.collect()) <= MOST * ids:
        if not opened.has_versions and known.folded(days[0]) not in ("date", "day"):
            raise InputError(str(known_columns.snapshot_question(days[0], opened.where, request.kind.name)))
        return opened
    is_last = F.lit(True).alias("is_last")
    marked = ranked.join(F.broadcast(last.select(RANK, is_last)), RANK, "left")
    older = Examples(rows=marked.where(F.isnull("is_last")).count())
    return replace(opened, frame=marked.where("is_last").select(*rows.columns), dropped={OLD_SNAPSHOT: older})


def with_fates(opened: Input, request: Request) -> DataFrame:
    """Add each row's `KEY`, and its `FATE`, which is null for the one that counts."""
    ids = _id_roles(opened.frame, request)
    about = about_of(opened, known_columns.ABOUT.get(request.kind.name, ()))
    rows = _with_rank(_with_key(opened.frame, ids, request), opened.where, request)
    rows = rows.withColumn(RANK, F.when(F.col(RANK).isNotNull(), F.struct(RANK, _step(opened).alias("step"))))
    if about is not None and not request.borrower:
        rows = rows.withColumn(KEY, F.concat(F.col(KEY).cast("string"), F.lit(" of "), about))
    rows = rows.withColumn(CONTENT, _content(opened, ids, request))
    element = F.col(ELEMENT) if ELEMENT in rows.columns and request.kind.is_history else F.lit(0)
    if "parent" in rows.columns:  # A product may have many rows with no id, such as one for each image.
        element = F.when(blank_as_null(rows, "product", request.ids.no_ids).isNull(), F.col(CONTENT))
    rows = rows.withColumn("row_element", element)
    tie_breaks = [*ids, *filter(rows.columns.__contains__, [PLACE])]
    newest_first = Window.partitionBy(KEY).orderBy(F.desc_nulls_first(RANK), "row_element", CONTENT, *tie_breaks)
    so_far = newest_first.rowsBetween(Window.unboundedPreceding, Window.currentRow)
    newest = F.first(RANK).over(so_far)
    is_older = ~F.col(RANK).eqNullSafe(newest)
    content_above = F.lag(CONTENT).over(newest_first)
    is_copy = content_above.isNotNull() & F.lag("row_element").over(newest_first).eqNullSafe(F.col("row_element"))
    has_moved = F.lit(False)
    if not request.kind.master_of and ids[0] not in SIDES and "customer" in rows.columns:
        has_moved = F.col("customer") != F.first("customer").over(so_far)
    is_elsewhere = F.lit(False) if about is None else about != F.first(about).over(so_far)
    fate = (
        F.when(F.col("fault").isNotNull(), F.lit(None).cast("string"))  # Screening judges such a row.
        .when(F.col(KEY).isNull(), NO_KEY)
        .when(is_elsewhere, OF_ANOTHER_STORE)
        .when(is_older & newest.isNull(), UNDATED)
        .when(is_older, F.when(has_moved, OF_ANOTHER).otherwise(OLDER))
        .when(is_copy, F.when(content_above == F.col(CONTENT), COPY).otherwise(TIE))
    )
    return rows.withColumn(FATE, fate).drop(RANK, CONTENT, "row_element")


def _step(opened: Input) -> Column:
    held = known_cells(opened)
    step = F.lit(0)
    for name, pattern, place in known_columns.version_steps(list(held)):
        step = F.when(matches(F.col(held[name]), pattern), place).otherwise(step)
    return step


def count_fates(rows: DataFrame) -> dict[str | None, Examples]:
    example = F.min(F.when(F.col(FATE).isNotNull(), F.col(KEY)))  # Nearly all rows have no fate.
    groups = rows.groupBy(FATE).agg(F.count("*"), F.to_json(F.struct(example.cast("string").alias("id"))))
    return {fate: Examples(rows=count, examples=[example]) for fate, count, example in groups.collect()}


def dropped_of(found: dict[str | None, Examples]) -> dict[str, Examples]:
    return {fate: found[fate] for fate in (OLDER, OF_ANOTHER, COPY) if fate in found}


def refuse_shared_ids(found: dict[str | None, Examples], orders: Input) -> None:
    """Stop if the "versions" of an order are orders of other stores or other customers."""
    total = sum(each.rows for each in found.values())
    moved = found.get(OF_ANOTHER)
    shared = found.get(OF_ANOTHER_STORE) or (moved if moved and moved.rows > MOST_OF_ANOTHER * total else None)
    if shared:
        store = quoted([*known.named("store", orders.columns), "store"][0])
        raise InputError(
            f"In {orders.where}, {shared.rows:,} rows share their id with an order of another store or customer, such "
            f"as {example_of(shared)}, so they are no versions of it. Name all that tells the orders apart, as in "
            f"""--order-col "=concat_ws('|', {store}, order_id)" --orders-id-col "=concat_ws('|', {store}, id)"."""
        )


def refuse_doubtful(found: dict[str | None, Examples], opened: Input, request: Request) -> None:
    where = opened.where
    lines = (
        f" Or else --line-id-col does not tell the lines apart. {SEVERAL_COLUMNS}" if request.kind.is_history else ""
    )
    if UNDATED in found:
        raise InputError(
            f"In {where}, the id {example_of(found[UNDATED])} has several rows, and in one of them --version-col "
            "is blank, or neither a number nor a time. Fill it in, or fall back on another column, as in "
            '--version-col "=coalesce(updated_at, created_at)".'
        )
    if TIE in found:
        same = " with the same --version-col" if opened.has_versions else ""
        raise InputError(
            f"In {where}, {found[TIE].rows:,} rows differ from another row of their id{same}, such as those of "
            f"{example_of(found[TIE])}, so it is not known which holds. Give as --version-col a column that rises "
            f"with each change, or remove the wrong rows.{lines}"
        )
    total = sum(each.rows for each in found.values())
    if OF_ANOTHER in found and found[OF_ANOTHER].rows > MOST_OF_ANOTHER * total:
        raise InputError(
            f"In {where}, {found[OF_ANOTHER].rows:,} of {total:,} rows share their --line-id-col with another "
            f"customer's line, such as {example_of(found[OF_ANOTHER])}. Name a column that tells all lines apart. "
            f"{SEVERAL_COLUMNS}"
        )


def example_of(found: Examples) -> str:
    return repr(json.loads(found.examples[0])["id"])


def _id_roles(rows: DataFrame, request: Request) -> list[str]:
    if request.kind.is_history:
        return ["line"]
    return ["order"] if request.borrower else [side for side in SIDES if side in rows.columns]


def _with_key(rows: DataFrame, ids: list[str], request: Request) -> DataFrame:
    """Add a key that is equal for all spellings of an id, and null where there is none."""
    policy = request.ids
    if ids[0] not in SIDES:
        return rows if KEY in rows.columns else rows.withColumn(KEY, policy.quick_key(rows, ids[0]))
    named = {f"{role}_key": role for role in (*ids, "parent") if role in rows.columns}
    keyed = rows.withColumns({key: blank_as_null(rows, role, policy.no_ids) for key, role in named.items()})
    keyed = policy.with_keys(keyed, list(named))
    key = F.concat(F.col("customer_key"), F.lit(" and "), F.col("product_key")) if ids[1:] else F.col(f"{ids[0]}_key")
    if "parent" in rows.columns:
        key = F.coalesce(key, F.concat(F.lit("a row of "), F.col("parent_key")))
    return keyed.withColumn(KEY, key).drop(*named)


def _with_rank(rows: DataFrame, where: str, request: Request) -> DataFrame:
    """Add the version as something that can be ordered. Text is read as numbers if it all is, and else as times."""
    if "version" not in rows.columns:
        return rows.withColumn(RANK, F.lit(0))
    kind = rows.schema["version"].dataType
    if not isinstance(kind, AtomicType):
        raise InputError(f"--version-col is {kind.simpleString()} in {where}. Name a column of numbers or of times.")
    version = blank_as_null(rows, "version", NO_ID)
    if not isinstance(kind, StringType):
        return rows.withColumn(RANK, version)
    cells = rows.select(F.trim(version).alias("cell")).dropna()
    if cells.where(~F.col("cell").rlike(NUMBER)).isEmpty():
        return rows.withColumn(RANK, F.trim(version).cast("decimal(38, 9)"))
    read = seconds_reader(cells, where, request.writing.time_format, request.writing.time_zone)
    return read(rows, version, RANK)


def _content(opened: Input, ids: list[str], request: Request) -> Column:
    """Hash what a row says, in the columns that bear on a run."""
    held = known_cells(opened)
    ruling = {name for role in known_columns.ROLES.get(request.kind.name, ()) for name in known.named(role, list(held))}
    idle = (role for name, role in held.items() if name not in ruling)
    aside = (*ids, *idle, "version", "file", "fault", PLACE, KEY)
    kinds = [(name, kind) for name, kind in opened.frame.dtypes if name not in aside]
    cells = [F.to_json(F.struct(name)) if "map<" in kind else F.col(name) for name, kind in kinds]
    return F.xxhash64(F.lit(0), *cells, *map(F.isnull, cells))
