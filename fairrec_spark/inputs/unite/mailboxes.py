"""The mailbox is the person: an address gets one mail, and a refusal under any of its ids bars it."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from fairrec_spark.digests import digest_of
from fairrec_spark.errors import InputError
from fairrec_spark.inputs.known_columns import NO_MAILBOX
from fairrec_spark.inputs.opened import REFUSES
from fairrec_spark.inputs.shape.known_rules import is_no_mailbox
from fairrec_spark.inputs.specs import KINDS
from fairrec_spark.inputs.unite.near_misses import with_near_misses
from fairrec_spark.inputs.validate import events
from fairrec_spark.inputs.validate.validated import Inputs, Validated
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.columns import id_text, try_cast, with_replaced
from fairrec_spark.io.transfer import stream, upload

MOST_IDS = 10  # of one person; an address with more is a till's placeholder
PLACEHOLDER = f"an address on over {MOST_IDS} ids, and so no mailbox"
REFUSED = "no consent under another id of the same address"
MERGED = "same address as another id, which gets the mail"


def by_mailbox(inputs: Inputs, reads_addresses: bool, mailed: DataFrame | None = None) -> Inputs:
    """Use up the input `addresses`.

    Args:
        mailed: The `customer`s who have a list already. Such an id keeps its address, whoever has ordered since.
    """
    addresses = inputs.get("addresses")
    suppress = inputs.get("suppress")
    audience = inputs.master_list("customer")
    inputs = inputs.without("addresses")
    if suppress:
        inputs = inputs.updated(replace(suppress, frame=suppress.frame.drop("address")))
    if not (addresses and audience):
        if suppress and reads_addresses:
            _refuse_addresses(suppress, inputs)
        return inputs

    people = _in_doubt(addresses, suppress, audience.summary.rows)
    people["fate"] = fates_of(people)
    twins = people[people.groupby("address").customer.transform("size").between(2, MOST_IDS) & ~people.is_no_mailbox]
    owners = owners_of(twins.assign(latest=_latest_orders(twins.customer, inputs.history, mailed)))
    people.loc[people.customer.isin(owners.customer) & people.is_kept & people.fate.isna(), "fate"] = MERGED

    left_out = people[people.is_kept & people.fate.notna()]
    if len(left_out):
        ids = _ids(left_out.customer, audience.frame)
        rows = audience.frame.join(ids, _text(audience.frame) == ids.id, "anti")
        counts = {str(fate): int(count) for fate, count in left_out.fate.value_counts().items()}
        audience = audience.without(counts, rows, digest_of(sorted(left_out.customer)))
        inputs = inputs.updated(replace(audience, rows=audience.summary.used))
    if len(owners):
        changes = pa.table({name: pa.array(owners[name], pa.string()) for name in ("customer", "owner")})
        pairs = (each for each in inputs.values() if len(each.sides) == 2 and not _gives_scores(each))
        inputs = inputs.updated(*(_under_owners(each, changes) for each in pairs))
    if suppress:
        barred = people.customer[people.is_suppressed & people.is_kept & people.fate.isin([None, MERGED])]
        inputs = inputs.updated(_as_ids(inputs["suppress"], barred, audience.has_addresses))
    return inputs


def with_refusals(inputs: Inputs, caches: Caches) -> Inputs:
    """Use up the input `answers`: those whose latest order refuses marketing get no list. A tie is a refusal."""
    answers = inputs.get("answers")
    if not answers:
        return inputs
    when = F.col("time") if "time" in answers.frame.columns else F.lit(0)
    latest = answers.frame.groupBy("customer").agg(F.max(F.struct(when, REFUSES))[REFUSES].alias(REFUSES))
    refused = caches.keep(latest.where(REFUSES).select("customer"))
    rows, hashed = refused.agg(F.count("*"), F.bit_xor(F.xxhash64("customer"))).collect()[0]
    found = replace(answers, kind=KINDS["refused"], frame=refused, rows=rows, fingerprint=f"{rows} {hashed}")
    return inputs.without("answers").updated(*([found] if rows else []))


def _gives_scores(rows: Validated) -> bool:
    return bool(rows.kind.gives_ids) and not rows.kind.is_history


def _text(rows: DataFrame) -> Column:
    return id_text(rows["customer"], dict(rows.dtypes)["customer"])


def _ids(ids: pd.Series, beside: DataFrame) -> DataFrame:
    return upload(beside.sparkSession, pa.table({"id": pa.array(ids, pa.string())}), "id string")


def _in_doubt(addresses: Validated, suppress: Validated | None, most_rows: int) -> pd.DataFrame:
    """Fetch the ids whose address is shared, is no mailbox or is suppressed. Nearly all others stay in Spark."""
    rows = addresses.frame.withColumn("customer", _text(addresses.frame))
    people = rows.groupBy("customer", "address").agg(F.max(REFUSES).alias(REFUSES), F.max("is_kept").alias("is_kept"))
    by_id = by_address = F.lit(False)
    if suppress and suppress.rows:
        named, _ = with_near_misses(suppress, {"customer": people})
        ids = named.frame.select(_text(named.frame).alias("customer")).distinct()
        texts = [F.lower(_text(named.frame)), *(F.col(each) for each in named.frame.columns if each == "address")]
        cells = named.frame.select(F.explode(F.array(*texts)).alias("address")).distinct()
        people = people.join(ids.withColumn("by_id", F.lit(True)), "customer", "left")
        people = people.join(cells.withColumn("by_address", F.lit(True)), "address", "left")
        by_id, by_address = (F.col(each).isNotNull() for each in ("by_id", "by_address"))
    mailbox = Window.partitionBy("address")
    people = people.select(
        "customer",
        "address",
        "is_kept",
        (F.col(REFUSES) & ~F.col("is_kept")).alias(REFUSES),
        F.max(by_id | by_address).over(mailbox).alias("is_suppressed"),
        is_no_mailbox(F.col("address")).alias("is_no_mailbox"),
        F.count("*").over(mailbox).alias("ids"),
    )
    found = stream(people.where((F.col("ids") > 1) | F.col("is_suppressed") | F.col("is_no_mailbox")), most_rows)
    return found.sort_by([("address", "ascending"), ("customer", "ascending")]).to_pandas()


def fates_of(people: pd.DataFrame) -> pd.Series:
    """Give the reason for which each id's address gets no mail at all, or None."""
    fates = pd.Series(None, people.index, object)
    fates[people.groupby("address")[REFUSES].transform("any").astype(bool)] = REFUSED
    fates[people.ids > MOST_IDS] = PLACEHOLDER
    fates[people.is_no_mailbox] = NO_MAILBOX
    return fates.where(fates.notna(), None)


def owners_of(twins: pd.DataFrame) -> pd.DataFrame:
    """Pair each `customer` with the `owner` of their address: of the ids that may be mailed, that with the `latest`.

    >>> twins = pd.DataFrame({"customer": [*"abc"], "address": "x", "is_kept": [True, True, False]})
    >>> owners_of(twins.assign(latest=[1, 2, 3])).values.tolist()
    [['a', 'b'], ['c', 'b']]
    """
    best_first = twins[twins.is_kept].sort_values(["latest", "customer"], ascending=[False, True])
    owner = twins.address.map(best_first.drop_duplicates("address").set_index("address").customer)
    pairs = pd.DataFrame({"customer": twins.customer, "owner": owner}).dropna().drop_duplicates("customer")
    return pairs[(pairs.customer != pairs.owner) & ~pairs.customer.isin(pairs.owner)]


def _latest_orders(ids: pd.Series, history: Validated | None, mailed: DataFrame | None) -> pd.Series:
    """Find the time of each id's latest order or, with no times, its number of rows. A list beats any order."""
    latest = pd.Series(float("nan"), ids.index)
    if history and len(ids):
        rows = events.readable(history.frame)
        rows = rows.select(_text(rows).alias("id"), *filter(rows.columns.__contains__, ["time"]))
        last = F.max("time") if "time" in rows.columns else F.count("*")
        found = stream(rows.join(_ids(ids, rows), "id", "semi").groupBy("id").agg(last.alias("last")), len(ids))
        latest = ids.map(found.to_pandas().set_index("id")["last"]).astype(float)
    if mailed is not None and len(ids):
        listed = stream(mailed.select(_text(mailed).alias("id")).join(_ids(ids, mailed), "id", "semi"), len(ids))
        latest[ids.isin(listed["id"].to_pandas())] = float("inf")
    return latest


def _under_owners(pairs: Validated, changes: pa.Table) -> Validated:
    kind = pairs.id_type("customer")
    rows = with_replaced(pairs.frame.withColumn("customer", _text(pairs.frame)), "customer", changes)
    if kind == "binary":  # which stays text
        return pairs.changed(rows, digest_of(changes))
    return pairs.changed(rows.withColumn("customer", try_cast("customer", kind)), digest_of(changes))


def _as_ids(suppress: Validated, barred: pd.Series, ids_are_addresses: bool) -> Validated:
    """Put the ids of the suppressed addresses on the list, in place of the addresses."""
    drops_addresses = suppress.has_addresses and not ids_are_addresses
    if not (len(barred) or drops_addresses):
        return suppress
    rows = suppress.frame.select(_text(suppress.frame).alias("customer"))
    if drops_addresses:
        rows = rows.where(~F.col("customer").contains("@"))
    rows = rows.union(_ids(barred, rows)).distinct()
    return suppress.changed(rows, digest_of(sorted(barred)), rows=rows.count(), has_addresses=ids_are_addresses)


def _refuse_addresses(suppress: Validated, inputs: Inputs) -> None:
    """Stop if people are suppressed by their address, and nothing tells which customers those are."""
    people = [
        each for each in inputs.values() if "customer" in each.sides and (each.kind.gives_ids or each.kind.master_of)
    ]
    if suppress.has_addresses and people and not any(each.has_addresses for each in people):
        raise InputError(
            f"suppress: {suppress.where} names people by their address, but {people[0].where} has other ids. Give an "
            "--audience that has each customer's id and address, and name that column with --address-col if need be. "
            "Or name the list's own ids with --suppress-id-col, and give --address-col none."
        )
