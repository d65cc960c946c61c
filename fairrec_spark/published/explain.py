"""Why a customer got their list, and what a product or producer got."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from fairrec_spark.errors import InputError
from fairrec_spark.io.ids.spelling import CASELESS, normalize_ids
from fairrec_spark.io.tables.names import Where, equals
from fairrec_spark.io.tables.output import Output
from fairrec_spark.io.tables.table import Matching, MissingFiles
from fairrec_spark.published.history import has_table, of_run, published_run
from fairrec_spark.record import Record
from fairrec_spark.settings import RequestSettings
from fairrec_spark.words import count, printed

WHY = {
    "floor": "the best product that still needed exposure",
    "top": "the best remaining product",
    "repair": "moved here to meet a floor or to remove envy",
    "baseline": "chosen by the baseline, not by score",
}
COUNTS = ("floor", "exposure", "top_k_exposure", "attention")
RULES = {"attention": "position_weights", "cap": "max_exposure_col"}  # columns that tell nothing without these settings
SLOT = ("rank", "product_id", "score", "reason", "source", "because")
PRODUCTS_SHOWN = 50

Found = dict[str, Any]


def explain(output: Output, record: Record, settings: RequestSettings) -> Found:
    about = record.model_dump(mode="json", include={"run_id", "campaign", "run_date"})
    about["dry_run"] = record.dry_run
    about["floor_by"] = record.options.floor_by
    about["rules"] = [column for column, name in RULES.items() if getattr(record.options, name)]
    about["popularity"] = record.options.popularity
    about["boost_col"] = record.options.boost_col
    if settings.customer:
        return about | _customer(output, record, settings.customer)
    side, text = ("product", settings.product) if settings.product else ("producer", str(settings.producer))
    columns = ["product_id", "name", "producer_id", *COUNTS, "cap", "factors_from"]
    products = _with_id(output, "exposure", of_run(record), columns, side, text)
    if not products and settings.product and (variant := _variant(output, record, text)):
        about["variant_id"] = variant["variant_id"]
        products = _with_id(output, "exposure", of_run(record), columns, side, str(variant["product_id"]))
    if not products:
        raise InputError(why_absent(record, side, text))
    if settings.product and record.reach:
        (reach,) = _with_id(
            output, "reach", of_run(record), ["customers", "segments"], side, str(products[0]["product_id"])
        )
        about["reach"] = reach | {"all_customers": record.customers, "all_segments": record.reach.segments}
    power = record.options.trend
    if settings.product and power:
        (lift,) = _with_id(output, "lifts", of_run(record), ["lift"], side, str(products[0]["product_id"]))
        about |= lift | {"trend": power}
    for table, column, option in (("floored", "has_floor", "floor_where"), ("boosts", "boost", "boost_col")):
        if settings.product and getattr(record.options, option):
            (row,) = _with_id(output, table, of_run(record), [column], side, str(products[0]["product_id"]))
            about |= row | {option: getattr(record.options, option)}
    if settings.product:
        return about | products[0]
    total = _with_id(output, "producers", of_run(record), ["producer_id", "products", *COUNTS], side, text)[0]
    products.sort(key=lambda product: (-product["exposure"], product["product_id"]))
    return about | total | {"most_shown": products[:PRODUCTS_SHOWN]}


def _variant(output: Output, record: Record, text: str) -> Found | None:
    if not (record.options.parent_col and output.exists("variants")):
        return None
    return next(iter(_with_id(output, "variants", of_run(record), ["variant_id", "product_id"], "variant", text)), None)


def _with_id(output: Output, table: str, where: Where, columns: Sequence[str], side: str, text: str) -> list[Found]:
    """Fetch the rows of the id as it was typed or, if there are none, in another of its spellings."""
    rows = output.fetch(table, where, columns, Matching(f"{side}_id", [text]))
    if rows:
        return rows
    fixed = normalize_ids(pa.array([text]))[0].as_py()
    return output.fetch(
        table, where, columns, Matching(f"{side}_id", [fixed, f"{fixed}.0"], bool(re.match(CASELESS, fixed)))
    )


def _published_slots(output: Output, record: Record, customer: str) -> list[Found]:
    night = equals(campaign=record.campaign, run_date=record.run_date)
    if not output.exists("recommendations"):
        return []
    rows = _with_id(output, "recommendations", night, ["run_id", "customer_id", *SLOT], "customer", customer)
    return sorted((row for row in rows if row["run_id"] == record.run_id), key=lambda row: row["rank"])


def _unpublished_slots(output: Output, record: Record, customer: str) -> list[Found]:
    """Read a list from the run's working data or, if it was replaced or withdrawn, from the table's history."""
    entry = record.stored.get("lists")
    where = equals(key=entry.key, run_id=entry.run_id) if entry else ()
    if where and output.is_current("work_lists") and output.slices("work_lists", where, ["key"]):
        return _stored_slots(output, record, where, customer)
    earlier = output.as_written_by("recommendations", record.run_id) if output.exists("recommendations") else None
    if earlier:
        with suppress(MissingFiles, FileNotFoundError):
            return _published_slots(earlier, record, customer)
    raise InputError(
        f"The lists of run {record.run_id} are not published, and its working data was pruned, is in an older "
        "format or was not kept. Run it again."
    )


def _stored_slots(output: Output, record: Record, where: Where, customer: str) -> list[Found]:
    from fairrec_spark.core.allocation.lists import REASONS  # These bring Numba, which is slow to import.
    from fairrec_spark.core.scores.pinned import ORIGINS
    from fairrec_spark.io.packing import index_type

    cells = ["customer_id", "products", "reasons", "scores", "origins", "because"]
    found = _with_id(output, "work_lists", where, cells, "customer", customer)
    if not found:
        return []
    row = found[0]
    ids = pa.array([each["product_id"] for each in output.fetch("exposure", of_run(record), ["product_id"])]).sort()
    slots = zip(
        np.frombuffer(row["products"], index_type(len(ids))).tolist(),
        np.frombuffer(row["scores"], np.float64).tolist(),
        np.frombuffer(row["reasons"], np.int8).tolist(),
        np.frombuffer(row["origins"] or bytes(record.k), np.int8).tolist(),
        row["because"] or [None] * record.k,
        strict=True,
    )
    return [
        {
            "customer_id": row["customer_id"],
            "rank": rank,
            "product_id": ids[product].as_py(),
            "score": score,
            "reason": REASONS[reason],
            "source": ORIGINS[origin],
            "because": because,
        }
        for rank, (product, score, reason, origin, because) in enumerate(slots, 1)
        if product < len(ids)
    ]


def _customer(output: Output, record: Record, customer: str) -> Found:
    rows = _published_slots(output, record, customer)
    if not rows and not _is_published(output, record):
        rows = _unpublished_slots(output, record, customer)
    if not rows:
        raise InputError(why_absent(record, "customer", customer))
    top = _top_k(output, record, customer)
    reasons = [row["because"] for row in rows if row["because"] is not None]
    wanted = Matching(
        "product_id", [str(each) for each in (*(row["product_id"] for row in rows), *reasons, *(top or []))]
    )
    names = {
        row["product_id"]: row["name"]
        for row in output.fetch("exposure", of_run(record), ["product_id", "name"], wanted)
    }
    if has_table(output, "left_out"):
        gone = {
            row["product_id"]: row["name"]
            for row in output.fetch("left_out", of_run(record), ["product_id", "name"], wanted)
        }
        names = {each: gone.get(printed(each)) for each in reasons} | names
    ranks = {product: rank for rank, product in enumerate(top or [], 1)}
    entries = [
        {key: row[key] for key in SLOT}
        | {"source": row["source"] or "model", "because_name": names.get(row["because"])}
        | {"name": names.get(row["product_id"]), "why": WHY[row["reason"]], "top_k_rank": ranks.get(row["product_id"])}
        for row in rows
    ]
    named = top and [{"product_id": product, "name": names.get(product)} for product in top]
    return {"customer_id": rows[0]["customer_id"], "list": entries, "top_k": named}


def _is_published(output: Output, record: Record) -> bool:
    published = published_run(output, record.campaign, record.run_date)
    return published is not None and published.run_id == record.run_id


def _top_k(output: Output, record: Record, customer: str) -> list[Any] | None:
    """Read the customer's top k from their candidates, or None if those are pruned or of format 1."""
    entry = record.stored.get("candidates")
    if not (entry and output.is_current("candidates")):
        return None
    rows = _with_id(
        output, "candidates", equals(key=entry.key, run_id=entry.run_id), ["products"], "customer", customer
    )
    return rows[0]["products"][: record.k] if rows else None


def why_absent(record: Record, side: str, identity: str) -> str:
    """Write the message for a customer with no list, or a product or producer that is not on offer."""
    if side == "customer":
        finding = f"has no list for customer {identity!r}"
        causes = _of_customers(record)
    else:
        finding = f"did not offer the {side} {identity!r}"
        causes = _of_products(record)
    lines = "".join(f"\n  - {cause}" for cause in causes)
    return f"Run {record.run_id} {finding}. It keeps no names of what it left out, but knows this:{lines}"


def _set_aside(record: Record, name: str) -> list[str]:
    summary = record.inputs[name]
    return [
        f"{count(found.rows, 'row')} of {summary.source} set aside: {reason}"
        for reason, found in summary.rejected.items()
    ]


def _of_customers(record: Record) -> list[str]:
    causes = []
    if "suppress" in record.inputs:
        causes.append(f"--suppress left out {count(record.suppressed, 'customer')}")
    causes += _master_list(record, "audience", "customers")
    part = record.options.slice
    if part:
        causes.append(f"--slice {part} kept only that part of the customers, {record.customers:,} of them")
    if record.options.control:
        causes.append(f"--control kept {count(record.control_customers, 'customer')} without mail")
    if record.reach and record.reach.few.rows:
        causes.append(f"--eligible-where left {count(record.reach.few.rows, 'customer')} few products or none")
    if record.recommendations < record.customers * record.k:
        causes.append("a customer who has seen or is barred from every product gets no list")
    return causes


def _of_products(record: Record) -> list[str]:
    causes = _master_list(record, "catalog", "products")
    if record.options.parent_col:
        causes.append("--parent-col made variants into products, which are on offer only if a variant is")
    return causes


def _master_list(record: Record, name: str, who: str) -> list[str]:
    """Say who took part: those of the audience or the catalog, or else those that the scores know."""
    if name in record.inputs:
        return [*_set_aside(record, name), f"only the {who} in --{name} {record.inputs[name].source} took part"]
    if "interactions" in record.inputs and record.model:
        return [*_set_aside(record, "interactions"), f"only the {who} with a usable row in --interactions took part"]
    return [f"only the {who} that the scores know took part"]
