"""What `measure` found, in words."""

from __future__ import annotations

from typing import Any

from fairrec_spark.report import text, weekly
from fairrec_spark.report.inputs import InputNote, input_notes
from fairrec_spark.stats.differences import WORTH_KNOWING
from fairrec_spark.stats.measured import Difference, Measured
from fairrec_spark.words import count, money, percent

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
    "floor": "chosen to meet a minimum",
    "top": "chosen as a best match",
    "repair": "moved there for fairness",
    "spare": "filled in at the export",
    "baseline": "chosen by the baseline",
}
SOURCES = {"model": "of the model's picks", "preferred": "of preferred pairs", "again": "of repeats that were due"}
NO_CAUSE = (
    "This shows no cause: they might have bought the same without the mail. To learn that, keep some customers "
    "without mail, with --control."
)
LARGE_STEP = 0.05  # between the raw change and the estimate


def _main(found: Measured) -> tuple[str, Difference]:
    name = "revenue" if "revenue" in found.differences else "purchases"
    return name, found.differences[name]


def _interval(found: Difference) -> str:
    if found.change_low is None:
        return "not known"
    upper = "or more" if found.change_high is None else f"to {found.change_high:+.1%}"
    return f"{found.change_low:+.1%} {upper}"


def period(found: Measured) -> str:
    mails = count(sum(week.mails for week in found.weeks), "mail")
    weeks = count(len(found.weeks), "week")
    return f"{mails} in {weeks} from {found.weeks[0].week}.{text.left_out(found.nights_left_out)}"


def sentences(found: Measured) -> list[str]:
    """Write the three sentences that a manager can forward."""
    return [_brought(found), _bought(found), _shown(found)]


def _brought(found: Measured) -> str:
    if not found.against:
        return "What the mail brought cannot be told, as no customers were kept without it."
    name, main = _main(found)
    ours, theirs = ("The mail", "no mail") if found.has_control else (repr(found.campaign), repr(found.against))
    doubt = "" if found.is_random else ", but the split may not be fair"
    interval = "" if main.change_low is None else f" (95% interval: {_interval(main)})"
    if not main.is_shown:
        customers = sum(each.customers for each in found.campaigns.values())
        is_settled = main.customers_needed is not None and main.customers_needed <= customers
        start = "No difference was shown" if is_settled else "It is too early to tell: no difference was shown"
        pair = "mail and no mail" if found.has_control else f"{ours} and {theirs}"
        return f"{start} between {pair} in {name} per customer{interval}{doubt}."
    way = "more" if main.estimate > 0 else "less" if name == "revenue" else "fewer"
    size = "" if main.change is None else f"{abs(main.change):.1%} "
    return f"{ours} brought {size}{way} {name} per customer than {theirs}{interval}{doubt}."


def _bought(found: Measured) -> str:
    purchases = sum(week.list_purchases for week in found.weeks)
    has_revenue = found.weeks[0].list_revenue is not None
    revenue = f", for {money(sum(week.list_revenue or 0 for week in found.weeks))}" if has_revenue else ""
    ours = found.campaigns[found.campaign]
    again = f" ({ours.list_repeat_purchases:,} of them not for the first time)" if ours.list_repeat_purchases else ""
    start = "So far, customers" if any(week.is_open for week in found.weeks) else "Customers"
    within = f"within {count(found.days, 'day')}"
    return f"{start} bought {count(purchases, 'product')} from their lists {within}{again}{revenue}."


def _shown(found: Measured) -> str:
    sellers = found.sellers
    return (
        f"{sellers.shown:,} of {count(sellers.offered, sellers.noun)} {'was' if sellers.shown == 1 else 'were'} shown, "
        f"against {sellers.top_k_shown:,} if everyone got only their best matches (plain top-k)."
    )


def steps(found: Measured) -> weekly.Table | None:
    """Lead from the raw totals to the estimate, where the two disagree."""
    if not found.against:
        return None
    name, main = _main(found)
    ours, theirs = (getattr(each, name) / each.customers for each in found.campaigns.values())
    if not theirs or main.change is None or main.unadjusted_change is None:
        return None
    raw = ours / theirs - 1
    if abs(raw - main.change) < LARGE_STEP and raw * main.change >= 0:
        return None
    changes = {"The raw totals, for each customer": raw}
    if name == "revenue" and found.revenue_cap:
        changes[f"With nobody counted above {money(found.revenue_cap)}"] = main.unadjusted_change
    if main.variance_removed:
        changes["Allowing for what each group had bought before"] = main.change
    return ["", f"Change in {name}"], [[step, text.Figure(f"{change:+.1%}")] for step, change in changes.items()]


def corrections(found: Measured) -> list[InputNote]:
    return [InputNote("interactions", rows, what) for what, rows in found.corrections.items()]


def findings(found: Measured) -> list[str]:
    """Say what the first sentence leaves open."""
    if not found.against:
        return [NO_CAUSE]
    (_, main) = _main(found)
    total = sum(each.customers for each in found.campaigns.values())
    nights = found.campaigns[found.campaign].nights
    notes = []
    if len(nights) < sum(week.mails for week in found.weeks):
        notes.append(f"The comparison is of the mails from {nights[0]} to {nights[-1]}, which had the same groups.")
    if not main.is_shown:
        notes.append("That no difference was shown does not make them equal, since one could hide in the noise.")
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

    def if_mailed(row: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*row[:-1], None) if found.has_control else row

    of_lists = [
        *((METRICS[name], *(getattr(each, name) for each in both)) for name in listed),
        *parts("list_purchases_by_source", SOURCES),
        *parts("list_purchases_by_reason", REASONS),
    ]
    return [
        if_mailed(("Mails", *(len(each.nights) for each in both))),
        ("Customers", *(each.customers for each in both)),
        ("Buyers", *(each.buyers for each in both)),
        *(
            [("Revenue", *(text.Figure(money(each.revenue or 0)) for each in both))]
            if both[0].revenue is not None
            else []
        ),
        ("Purchases", *(each.purchases for each in both)),
        *parts("purchases_by_product", KINDS),
        *map(if_mailed, of_lists),
    ]


def difference_rows(found: Measured) -> list[tuple[str, ...]]:
    def row(name: str, each: Difference) -> tuple[str, ...]:
        form = "+,.2f" if name == "revenue" else "+,.1f"
        estimate, low, high = (format(1_000 * value, form) for value in (each.estimate, each.low, each.high))
        change = "" if each.change is None else f"{each.change:+.1%}"
        verdict = ("higher" if each.low > 0 else "lower") if each.is_shown else "no difference shown"
        return METRICS[name], *map(text.Figure, (estimate, f"{low} to {high}", change)), verdict

    return [row(name, each) for name, each in found.differences.items()]


def difference_header(found: Measured) -> tuple[str, ...]:
    return "Per 1,000 customers", f"{found.campaign} less {found.against}", "95% interval", "Change", "Verdict"


def summary(found: Measured) -> str:
    lines = [*map(text.paragraph, found.sentences), "", text.paragraph(period(found))]
    tables = [
        weekly.week_table(found),
        weekly.slot_table("Chosen", found.by_slot),
        (["All that was bought", *found.campaigns], sales_rows(found)),
        (difference_header(found), difference_rows(found)),
        steps(found),
    ]
    for header, rows in filter(None, tables):
        lines += ["", *text.table(header, rows)] if rows else []
    lines += ["", text.paragraph(" ".join([*weekly.week_notes(found), *findings(found), *method(found)]))]
    notes = [text.wrapped("input", str(each)) for each in (*input_notes(found.inputs), *corrections(found))]
    notes += [text.wrapped("WARNING", each) for each in found.warnings]
    return "\n".join([*lines, *([""] if notes else []), *notes])
