"""What `measure` found, in words."""

from __future__ import annotations

from typing import Any

from fairrec_spark.report import text
from fairrec_spark.report.inputs import input_notes
from fairrec_spark.stats.differences import WORTH_KNOWING
from fairrec_spark.stats.measured import Difference, Measured
from fairrec_spark.words import count, percent

METRICS = {
    "revenue": "Revenue",
    "buyers": "Buyers",
    "purchases": "Purchases",
    "list_purchases": "Listed products bought",
    "list_first_purchases": "Listed products bought for the first time",
    "list_repeat_purchases": "Listed products bought again",
    "new_purchases": "Purchases of new products",
    "rare_purchases": "Purchases of rarely bought products",
    "best_selling_purchases": "Purchases of best sellers",
}
KINDS = {
    "new": "of new products",
    "rare": "of rarely bought products",
    "best_selling": "of the best-selling tenth",
    "other": "of all others",
}
REASONS = {
    "floor": "in floor slots",
    "top": "in top-up slots",
    "repair": "in repaired slots",
    "baseline": "by baseline",
}
SOURCES = {"model": "of the model's picks", "preferred": "of preferred pairs", "again": "of repeats that were due"}
NO_CAUSE = "This shows no cause: they might have bought the same without the lists. To learn that, give --against."


def _main(found: Measured) -> tuple[str, Difference]:
    name = "revenue" if "revenue" in found.differences else "purchases"
    return name, found.differences[name]


def _sized(amount: float, base: float, sign: str = "") -> str:
    """Write an amount for each customer as a share of the second campaign's, or as it is if that has none."""
    return f"{amount / base:{sign}.1%}" if base else f"{amount:{sign}.3g}"


def headline(found: Measured) -> str:
    """Write the sentence that a manager can quote."""
    ours = found.campaigns[found.campaign]
    window = f"In the {count(found.days, 'day')} after sending"
    if not found.against:
        sold = f"{count(ours.list_purchases, 'listed product')} sold"
        if ours.list_first_purchases is not None:
            first = count(ours.list_first_purchases, "listed product")
            sold = f"{first} sold for the first time and {ours.list_repeat_purchases:,} again"
        return (
            f"{window}, {ours.buyers:,} of the {count(ours.customers, 'customer')} of {found.campaign!r} bought "
            f"something, and {sold}; this shows no cause."
        )
    (name, main) = _main(found)
    doubt = "" if found.is_random else ", but the split may not be fair"
    interval = f"95% interval: {_sized(main.low, main.base, '+')} to {_sized(main.high, main.base, '+')}"
    if not main.is_shown:
        pair = f"{found.campaign!r} and {found.against!r}"
        return f"{window}, no difference was shown between {pair} in {name} per customer ({interval}){doubt}."
    way = "more" if main.estimate > 0 else "less" if name == "revenue" else "fewer"
    return (
        f"{window}, {found.campaign!r} brought {_sized(abs(main.estimate), main.base)} {way} {name} per customer than "
        f"{found.against!r} ({interval}){doubt}."
    )


def findings(found: Measured) -> list[str]:
    """Say what the headline leaves open."""
    if not found.against:
        return [NO_CAUSE]
    (_, main) = _main(found)
    total = sum(each.customers for each in found.campaigns.values())
    notes = []
    if not main.is_shown:
        notes.append(
            f"That does not make them equal: a loss of up to {_sized(-main.low, main.base)} or a gain of up to "
            f"{_sized(main.high, main.base)} could hide in the noise."
        )
        if main.customers_needed is None:
            notes.append("Nobody bought, so it cannot be told how many customers would settle it.")
        elif main.customers_needed > total:
            notes.append(
                f"About {int(float(f'{main.customers_needed:.2g}')):,} customers, split in the same way, would settle "
                f"whether there is a difference of {percent(WORTH_KNOWING)}; this experiment had {total:,}."
            )
        else:
            needed = f"{main.customers_needed:,} would settle a difference of {percent(WORTH_KNOWING)}"
            notes.append(f"Its {total:,} customers were enough, as {needed}.")
    for way, is_so in (("higher", lambda each: each.low > 0), ("lower", lambda each: each.high < 0)):
        names = [METRICS[name].lower() for name, each in found.differences.items() if is_so(each)]
        if names:
            notes.append(f"Shown to be {way} under {found.campaign!r}: {', '.join(names)}.")
    return notes


def method(found: Measured) -> list[str]:
    """Say how the differences were adjusted."""
    notes = []
    if found.revenue_cap:
        notes.append(
            f"In this comparison, a customer's revenue is capped at {found.revenue_cap:,.2f}, which 1% of buyers "
            "exceed, so that one huge order cannot decide it."
        )
    if any(each.variance_removed for each in found.differences.values()):
        notes.append("Where it narrows an interval, the difference allows for what each customer had bought before.")
    return notes


def sales_rows(found: Measured) -> list[tuple[Any, ...]]:
    """Make a row for each figure, with a cell for each campaign."""
    both = list(found.campaigns.values())
    apart = ["list_first_purchases", "list_repeat_purchases"] if both[0].list_purchases_by_source else []
    listed = [*apart, "list_purchases"]

    def parts(field: str, labels: dict[str, str]) -> list[tuple[Any, ...]]:
        cells = {label: [(getattr(each, field) or {}).get(key) for each in both] for key, label in labels.items()}
        return [(f"  {label}", *row) for label, row in cells.items() if any(row)]

    return [
        ("Nights", *(len(each.nights) for each in both)),
        ("Customers", *(each.customers for each in both)),
        ("Buyers", *(each.buyers for each in both)),
        *([("Revenue", *(round(each.revenue or 0) for each in both))] if both[0].revenue is not None else []),
        ("Purchases", *(each.purchases for each in both)),
        *parts("purchases_by_product", KINDS),
        *((METRICS[name], *(getattr(each, name) for each in both)) for name in listed),
        *parts("list_purchases_by_source", SOURCES),
        *parts("list_purchases_by_reason", REASONS),
    ]


def difference_rows(found: Measured) -> list[tuple[str, ...]]:
    return [
        (
            METRICS[name],
            f"{1_000 * each.estimate:+,.1f}",
            f"{1_000 * each.low:+,.1f} to {1_000 * each.high:+,.1f}",
            _sized(each.estimate, each.base, "+") if each.base else "",
            ("higher" if each.low > 0 else "lower") if each.is_shown else "no difference shown",
        )
        for name, each in found.differences.items()
    ]


def difference_header(found: Measured) -> tuple[str, ...]:
    return "Per 1,000 customers", f"{found.campaign} less {found.against}", "95% interval", "Change", "Verdict"


def summary(found: Measured) -> str:
    lines = [text.paragraph(" ".join([found.headline, *findings(found)])), ""]
    lines += text.table(["", *found.campaigns], sales_rows(found))
    if found.differences:
        lines += ["", *text.table(difference_header(found), difference_rows(found))]
    notes = [text.wrapped("", each) for each in method(found)] + [
        text.wrapped("input", str(each)) for each in input_notes(found.inputs)
    ]
    notes += [text.wrapped("WARNING", each) for each in found.warnings]
    return "\n".join([*lines, *([""] if notes else []), *notes])
