"""The paper's baselines that ignore some or all of the scores."""

from __future__ import annotations

import numpy as np

from fairrec_spark.core.allocation.lists import exposure_of
from fairrec_spark.core.native.compiled import Array, inline, kernel
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.core.scores.scoring import may_take

BLIND_DRAWS = 32  # after this many rejections, count the allowed products and draw among them


@inline
def _is_allowed(source: ScoreModel, customer: int, held: Array, product: int, exposure: int) -> bool:
    is_capped = len(source.limits.cap) > 0 and exposure >= source.limits.cap[product]
    return not is_capped and may_take(source, customer, held, product)


@inline
def _option(source: ScoreModel, open_products: Array, exposure: Array, customer: int, held: Array, index: int) -> int:
    """Return option `index` among the open products and then the customer's pinned ones, or -1 if it does not fit."""
    if index < len(open_products):
        product = open_products[index]
    else:
        product = source.pair_product[source.pair_start[customer] + index - len(open_products)]
        if source.open_to_all[product]:
            return -1
    return product if _is_allowed(source, customer, held, product, exposure[product]) else -1


@kernel
def _draw(source: ScoreModel, open_products: Array, exposure: Array, lists: Array, first_slot: int, seed: int) -> None:
    np.random.seed(seed)  # Numba's own generator, private to this thread
    for customer in range(source.m):
        held = lists[customer]
        options = len(open_products) + source.pair_start[customer + 1] - source.pair_start[customer]
        for slot in range(first_slot, len(held) if options else 0):
            pick = -1
            allowed = 0
            for attempt in range(BLIND_DRAWS + options):
                if attempt <= BLIND_DRAWS and pick >= 0:
                    break
                index = int(np.random.random() * options) if attempt < BLIND_DRAWS else attempt - BLIND_DRAWS
                product = _option(source, open_products, exposure, customer, held, index)
                if product >= 0:
                    allowed += 1
                    if np.random.random() * allowed < 1:
                        pick = product
            if pick < 0:
                break
            held[slot] = pick
            exposure[pick] += 1


def draw(source: ScoreModel, lists: Array, first_slot: int, seed: int) -> None:
    """Fill the lists from that slot on with uniform draws from the products that may join them."""
    _draw(source, np.flatnonzero(source.open_to_all), exposure_of(lists, source.n), lists, first_slot, seed % 2**32)


@inline
def _sink(heap: Array, place: int) -> None:
    while 2 * place + 1 < len(heap):
        child = 2 * place + 1
        if child + 1 < len(heap) and heap[child + 1] < heap[child]:
            child += 1
        if heap[place] <= heap[child]:
            break
        heap[place], heap[child] = heap[child], heap[place]
        place = child


@kernel
def _take_poorest(source: ScoreModel, heap: Array, keys: Array, stack: Array, lists: Array) -> None:
    """Hand out products by the key exposure * n + product, which is in `heap` for open products and else in `keys`."""
    n = source.n
    for slot in range(lists.shape[1]):
        for customer in range(source.m):
            held = lists[customer]
            least = np.int64(2**62)
            at = -1
            if slot and held[slot - 1] == n:
                continue
            stack[0] = 0
            depth = 1
            while depth:  # Look below a heap entry only when the customer cannot take it.
                depth -= 1
                place = stack[depth]
                if place < len(heap) and heap[place] < least:
                    if _is_allowed(source, customer, held, heap[place] % n, heap[place] // n):
                        least = heap[place]
                        at = place
                    else:
                        stack[depth] = 2 * place + 1
                        stack[depth + 1] = 2 * place + 2
                        depth += 2
            for product in source.pair_product[source.pair_start[customer] : source.pair_start[customer + 1]]:
                if not source.open_to_all[product] and keys[product] < least:  # noqa: SIM102
                    if _is_allowed(source, customer, held, product, keys[product] // n):
                        least = keys[product]
                        at = -1
            if least < 2**62:
                held[slot] = least % n
                keys[least % n] += n
                if at >= 0:
                    heap[at] += n
                    _sink(heap, at)


def take_poorest(source: ScoreModel, lists: Array) -> None:
    """Give each customer, round after round, the least exposed product that they may."""
    _take_poorest(source, np.flatnonzero(source.open_to_all), np.arange(source.n), np.empty(128, np.int64), lists)
