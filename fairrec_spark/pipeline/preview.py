"""A look at what is about to go out: the products that are mailed most, sample mails, and the repeats."""

from __future__ import annotations

import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from fairrec_spark.core.allocation.lists import Lists
from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.workers import THREADS
from fairrec_spark.inputs import known
from fairrec_spark.io.transfer import upload
from fairrec_spark.published.sent import LastMail
from fairrec_spark.record import Card, Counted, Preview, PreviewFacts, Repeats
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stages.prepare.reasons import names_of_known
from fairrec_spark.words import label_of

SHOWN = 8  # products in each ranking
BOUGHT_SHOWN = 12
MOST_COMPARED = 20_000  # customers, whose lists are compared with their last mail


def preview(dataset: Dataset, lists: Lists, last: LastMail | None) -> PreviewFacts:
    n = dataset.source.n
    exposure = np.bincount(lists.products.ravel(), minlength=n + 1)[:n]
    firsts = np.bincount(lists.products[:, 0], minlength=n + 1)[:n]
    found = Preview(most_mailed=_highest(dataset, exposure), most_often_first=_highest(dataset, firsts))
    if not last:
        return PreviewFacts(preview=found)
    places = pc.index_in(dataset.catalog.ids, last.exposure["product_id"].cast(dataset.catalog.ids.type))
    before = last.exposure["exposure"].take(places).fill_null(0).to_numpy()
    found.risen = _highest(dataset, exposure - before, exposure, before)
    return PreviewFacts(preview=found, last_mail=_repeats(dataset, lists, last))


def _highest(dataset: Dataset, by: Array, now: Array | None = None, before: Array | None = None) -> list[Counted]:
    catalog = dataset.catalog
    best = np.argsort(-by, kind="stable")[: min(SHOWN, np.count_nonzero(by > 0))].tolist()
    return [
        Counted(
            label=label_of(catalog.ids[each].as_py(), catalog.names[each].as_py()),
            lists=(by if now is None else now)[each],
            before=None if before is None else before[each],
        )
        for each in best
    ]


def _repeats(dataset: Dataset, lists: Lists, last: LastMail) -> Repeats:
    """Count the slots that the customer's last mail held too. Of a large audience, an even sample is compared."""
    step = -(-dataset.source.m // MOST_COMPARED)
    sample = lists.products[::step]
    rows, places = np.nonzero(sample < dataset.source.n)
    if not len(rows):
        return Repeats(run_date=last.run_date, repeated_share=0, customers=0)
    pairs = {
        "customer_id": dataset.customers.ids.take(rows * step),
        "product_id": dataset.catalog.ids.take(sample[rows, places]),
    }
    schema = ", ".join(f"{side}_id {dataset.scores.id_type(side)}" for side in ("customer", "product"))
    tonight = F.broadcast(upload(last.lists.sparkSession, pa.table(pairs), schema))
    repeated = last.lists.join(tonight, list(pairs), "semi").count()
    return Repeats(run_date=last.run_date, repeated_share=repeated / len(rows), customers=len(sample))


def mail_of(dataset: Dataset, products: Array, customer: int) -> tuple[list[Card], list[str], int]:
    """Make a customer's cards. Also returns some of what they bought, reasons first, and how many that is in all."""
    catalog = dataset.catalog
    products = products[products < dataset.source.n]
    baskets = dataset.customers.baskets
    basket = baskets.of(customer, customer + 1) if baskets else None
    reasons = [-1] * len(products)
    if dataset.reasons and basket:
        reasons = dataset.reasons.find(products[None], basket, THREADS)[0].tolist()
    names = names_of_known(catalog)

    def name_of(index: int) -> str:
        return label_of(names[index].as_py() or catalog.known_ids[index].as_py())

    cards = [
        _card(dataset, product, name_of(reason) if reason >= 0 else None)
        for product, reason in zip(products.tolist(), reasons, strict=True)
    ]
    bought = sorted(basket.products.tolist(), key=lambda each: each not in reasons) if basket else []
    return cards, list(map(name_of, bought[:BOUGHT_SHOWN])), len(bought)


def _card(dataset: Dataset, product: int, because: str | None) -> Card:
    catalog = dataset.catalog
    cells = json.loads(catalog.cells[product].as_py() or "{}")
    price, image = (next(map(cells.get, known.named(role, list(cells))), None) for role in ("price", "image"))
    address = re.match(r"https?://[^\s|]+?(?=,\s*https?:|[\s|]|$)", image or "")  # A cell may list several.
    return Card(
        name=label_of(catalog.names[product].as_py() or catalog.ids[product].as_py()),
        price=price and label_of(price),
        image=address[0] if address else None,
        because=because,
    )
