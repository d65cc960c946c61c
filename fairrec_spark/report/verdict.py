"""What a run guaranteed, how that was checked and what it cost, in plain words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from fairrec_spark.record import IDLE_DAYS, STILL_SOLD, Accuracy, Record
from fairrec_spark.words import count, percent

MANY_IDLE = 0.1
ENVY, REACH = "Fairness to customers", "Who may see what"


class Check(NamedTuple):
    title: str
    state: Literal["passed", "partly", "failed", "skipped", "pending"]
    text: str

    @property
    def outcome(self) -> str:
        partly = "met in a sample" if self.title == ENVY else "met where possible"
        outcomes = {"passed": "met", "failed": "not met", "skipped": "no guarantee", "pending": "under way"}
        return outcomes.get(self.state, partly)


def _lists(record: Record) -> Check:
    audit = record.findings
    short = record.metrics["short_lists"]
    if not audit.lists_valid:
        text = (
            f"Lists with a repeated product: {audit.lists_with_repeats:,}; with an ineligible one: "
            f"{audit.lists_with_ineligible:,}; shorter than they could be: {audit.lists_unfilled:,}; over a limit: "
            f"{audit.lists_over_limit:,}. Products over their cap: {audit.products_over_cap:,}."
        )
        return Check("Lists", "failed", text)
    text = f"Every list was checked and holds {count(record.k, 'different product')} that the customer may see"
    limits = [
        f"{most} per {kind}"
        for kind in ("producer", "category")
        if (most := getattr(record.options, f"max_per_{kind}"))
    ]
    caps = " No product is on more lists than its cap." if record.options.max_exposure_col else ""
    if short:
        cause = (
            "for whom the rules leave fewer (raise the limits or caps, or lower k)"
            if limits or caps
            else "with fewer eligible products"
        )
        text += f", except for {count(short, 'customer')} {cause}"
    limited = f" None holds more than {' or '.join(limits)}." if limits else ""
    return Check("Lists", "partly" if short else "passed", f"{text}.{limited}{caps}")


def amount(record: Record, floor: int) -> str:
    return count(floor, "recommendation") + (", weighted by place" if record.options.position_weights else "")


def _window(record: Record) -> list[Check]:
    window = record.window
    if not window or not record.highest_floor:
        return []
    title = f"Over {window.nights} nights"
    quota_group = record.options.floor_by
    counted = len(window.counted)
    least = "their floor" if record.highest_floor > record.floor else amount(record, window.floor)
    got = f"{window.reached:,} of {count(record.floors, quota_group)} got at least {least}"
    if counted < window.nights:
        return [Check(title, "pending", f"This is night {counted} of the first {window.nights}. So far, {got}.")]
    text = f"In the mails from {window.counted[0].run_date} to this one, {got}."
    absent = "had no whole floor" if record.floored else "were not in the catalogue"
    text += f" {window.newcomers:,} others {absent} on all of them." if window.newcomers else ""
    if window.below:
        text += f" {window.below:,} stayed below, as caps, exclusions or tonight's slots allowed no more."
    return [Check(title, "partly" if window.below else "passed", text)]


def _without_floor(record: Record) -> str:
    if not record.floored:
        return ""
    others = record.products - record.floored.products
    text = f" The common floor is for {record.options.floor_where}: {count(others, 'product')} outside that"
    text += (
        f" (for {record.floored.undecided:,} it is null, as for a product that never sold)"
        if record.floored.undecided
        else ""
    )
    own = ", unless they have a minimum of their own" if record.own_minimums else ""
    return f"{text} {'is' if others == 1 else 'are'} shown only on merit{own}."


def _floors(record: Record) -> Check:
    audit = record.findings
    quota_group = record.options.floor_by
    if not record.floors:
        return Check("Exposure", "skipped", "No product meets --floor-where, so no exposure is guaranteed.")
    if not (record.highest_floor or record.own_minimums):
        return Check("Exposure", "skipped", "The floor is 0, so no exposure is guaranteed.")
    own = f" ({record.own_minimums:,} have a higher minimum of their own)" if record.own_minimums else ""
    own += f" (caps lower that for {record.floors_lowered:,})" if record.floors_lowered else ""
    floor = f"the floor of {amount(record, record.floor)}"
    if record.highest_floor > record.floor:
        floor = f"a floor of {record.floor:,} to {amount(record, record.highest_floor)}"
    floor = f"tonight's part of {floor} in {record.window.nights} nights{own}" if record.window else f"{floor}{own}"
    that_have = " that have a floor" if record.floored else ""
    others = _without_floor(record)
    if not audit.shortfalls:
        everyone = f"All {count(record.floors, quota_group)}"
        if record.reach and record.reach.unseen.rows:
            everyone = f"All {quota_group}s that someone may see"
        return Check("Exposure", "passed", f"{everyone}{that_have} reached {floor}, counted from the lists.{others}")
    worst = audit.shortfalls[0]
    missed = audit.floors_missed
    example = f"For example, {worst.who} has {worst.exposure:,} of {worst.floor:,}"
    below = (
        f"{missed + audit.floors_unreachable:,} of {count(record.floors, quota_group)}{that_have} stayed below {floor}"
    )
    if missed:
        return Check("Exposure", "failed", f"{below}. {example}.{others}")
    return Check("Exposure", "partly", f"{below}, with all that the rules allow. {example}: {worst.reason}.{others}")


def _envy(record: Record) -> Check:
    audit = record.findings
    title = ENVY
    if audit.envy_check == "skipped":
        return Check(title, "skipped", "Envy between customers was not checked.")
    is_full = audit.envy_check == "full"
    how = "Every pair of customers was checked"
    pairs = record.customers * (record.customers - 1)
    if is_full and audit.mean_envy_customers not in (None, record.customers):
        compared = f"{audit.pairs_compared:,} one by one, the rest by a bound"
        how = f"Every pair of customers was checked (of {pairs:,}: {compared})"
    if not is_full:
        how = f"A random sample of {audit.customers_checked:,} customers was checked against all lists"
    if audit.ef1_violations:
        text = (
            f"{how}: in {count(audit.ef1_violations, 'case')} one prefers another's list by more than one product "
            "(EF1 is broken)."
        )
        for worst in audit.violations[:1]:
            text += f" For example, customer {worst.customer} prefers that of {worst.rival}."
        return Check(title, "failed", text)
    if is_full:
        return Check(
            title, "passed", f"{how}. This proves that nobody prefers another's list by more than one product (EF1)."
        )
    bound = math.ceil((audit.envious_share_bound or 1) * 10_000) / 100
    text = (
        f"{how}: none of them prefers another's list by more than one product (EF1). This is no proof for the "
        f"others: with 95% confidence, at most {bound:g}% of all customers do."
    )
    return Check(title, "partly", text)


def _reach(record: Record) -> list[Check]:
    reach = record.reach
    if not reach:
        return []
    quota_group = record.options.floor_by
    text = f"The customers fall into {count(reach.segments, 'segment')}."
    if record.findings.lists_with_ineligible:
        return [Check(REACH, "failed", f"{text} Some lists hold a product that their customer may not see.")]
    text = f"Spark checked the condition on every recommendation. {text}"
    if record.highest_floor > record.floor:
        text += (
            f" A {quota_group}'s floor is {percent(record.alpha)} of an even share of the slots of those who may "
            "see it, rounded down."
        )
    if reach.without_floor and record.highest_floor:
        text += f" For {count(reach.without_floor, quota_group)} that is 0."
    for found, noun, fate in (
        (reach.unseen, "product", "may be seen by nobody"),
        (reach.few, "customer", f"may see fewer than {count(record.k, 'product')}"),
    ):
        such_as = f", such as {', '.join(found.examples)}" if found.examples else ""
        text += f" {count(found.rows, noun)} {fate}{such_as}." if found.rows else ""
    if reach.null_pairs:
        text += f" A blank cell makes the condition null for {count(reach.null_pairs, 'pair')}, which bars them."
    return [Check(REACH, "passed", text)]


def checks(record: Record) -> list[Check]:
    fairness = [_floors(record), *_window(record), _envy(record)]
    return [*(_as_promised(check, record.method) for check in fairness), _lists(record), *_reach(record)]


def _as_promised(check: Check, method: str) -> Check:
    """A baseline is published all the same, so what it misses is no failure of the run."""
    if method == "fairrec" or check.state != "failed":
        return check
    return Check(check.title, "skipped", f"The {method} baseline does not promise this. {check.text}")


def cost(record: Record) -> str:
    metrics = record.metrics
    if metrics["mean_utility"] is None:
        return "No score is above 0, so the cost to customers cannot be measured."
    text = (
        f"By the model's scores, the average list keeps {percent(metrics['mean_utility'])} of the value of the "
        f"customer's own top {record.k}; the worst keeps {percent(metrics['min_utility'])}."
    )
    weighted = metrics.get("position_weighted_utility")
    if weighted is not None:
        text += f" Weighted by position, the average keeps {percent(weighted)}."
    if record.utility_within_rules is not None:
        by_rules = 1 - record.utility_within_rules
        by_floor = max(record.utility_within_rules - metrics["mean_utility"], 0)
        text += f" The limits and caps alone would cost {percent(by_rules)}, and the floor adds {percent(by_floor)}."
    without = metrics["customers_without_utility"]
    if without:
        text += f" That leaves out {count(without, 'customer')} with no score above 0."
    return text


def chosen(values: Mapping[str, float]) -> str:
    """Write the settings that a run chose.

    >>> chosen({"rank": 8, "half_life_days": 30})
    'rank 8, a half-life of 30 days'
    """
    words = {"half_life_days": "a half-life of {:g} days"}
    return ", ".join(words.get(name, name + " {:g}").format(value) for name, value in values.items())


def process(record: Record) -> list[str]:
    """How the lists came about, where that is not the usual way."""
    notes = []
    if record.method != "fairrec":
        notes.append(f"The method {record.method} is a baseline, and is only measured.")
    elif not record.repair:
        notes.append("Repair was off: these are the paper's lists, and the audit only reports.")
    elif moved := record.repair["rows_moved"]:
        notes.append(f"Repair changed {moved:,} of {count(record.recommendations, 'recommendation')}.")
    if record.model and record.model.age_days:
        notes.append(
            f"The product factors are {count(record.model.age_days, 'day')} old, from {record.model.trained_for}; the "
            "customers' are tonight's."
        )
    if record.auto:
        notes.append(f"Chosen for these orders: {chosen(record.auto)}.")
    if record.rising:
        rising = ", ".join(f"{label} at {lift:.1f}" for label, lift in record.rising.items())
        notes.append(f"The scores follow what is selling now. Rising most, where 1 is selling as usual: {rising}.")
    if record.options.popularity and "popularity" not in record.auto:
        notes.append(f"{percent(record.options.popularity)} of each score is what sells to everyone.")
    for name, what in (("again", "repeats that are due"), ("preferred", "preferred pairs")):
        if record.top_k_slots_by_source.get(name):
            notes.append(
                f"{record.slots_by_source[name]:,} of {count(record.recommendations, 'recommendation')} are {what}; "
                f"top-k ranks the same pairs first, and holds {record.top_k_slots_by_source[name]:,}."
            )
    if record.accuracy and "preferred" in record.inputs:
        notes.append("--preferred speaks of tonight, so the holdout's lists have none of its pairs.")
    if record.options.boost_col:
        notes.append(
            f"The scores of {count(record.boosted, 'product')} are boosted by {record.options.boost_col!r}. The "
            "floors, EF1, the value kept and top-k all go by the boosted scores."
        )
    notes += filter(None, [idle_note(record)])
    catalog = record.inputs.get("catalog")
    if catalog and catalog.products:
        notes.append(f"The {count(catalog.used, 'row')} on offer make {count(catalog.products, 'product')}.")
    part = record.options.slice
    if part:
        notes.append(f"This campaign has the slice {part} of the customers, and that share of any caps and minimums.")
    if record.options.control:
        notes.append(f"The control group gets no list: {count(record.control_customers, 'customer')}.")
    if record.suppressed:
        notes.append(f"{count(record.suppressed, 'suppressed customer')} got no list.")
    if record.last_mail:
        share = percent(record.last_mail.repeated_share)
        notes.append(f"{share} of the recommendations repeat the customer's mail of {record.last_mail.run_date}.")
    words, prior = (record.factors_from.get(origin, 0) for origin in ("words", "prior"))
    if record.options.text_cols:
        others = f"; {prior:,} with no known word got the average product's" if prior else ""
        notes.append(f"{count(words, 'new product')} got scores from their words in the catalog{others}.")
    elif prior:
        notes.append(
            f"{count(prior, 'new product')} got the average product's factors, so their floor goes to arbitrary "
            "customers. --text-cols names catalog columns, such as name and category, to learn better ones from."
        )
    budget = record.options.min_utility
    if budget is not None:
        notes.append(f"Alpha {record.alpha} was chosen to keep mean utility at or above {budget}.")
    return notes + [summary.hint for summary in record.inputs.values() if summary.hint]


def idle_note(record: Record) -> str | None:
    """Suggest --floor-where if the floors place many products that no longer sell."""
    costs = record.view and record.view.costs
    if not costs or record.floored or record.method != "fairrec" or (costs.idle_share or 0) < MANY_IDLE:
        return None
    return (
        f"{percent(costs.idle_share)} of the slots that the floors hand out go to "
        f"{count(costs.idle_products, 'product')} that have not sold for {IDLE_DAYS} days. To promise those nothing, "
        f'give --floor-where "{STILL_SOLD}".'
    )


def popularity_note(accuracy: Accuracy) -> str | None:
    """Tell the user if the model did worse than sending everyone what is popular."""
    found = {method: each.get("hits") or 0 for method, each in accuracy.methods.items()}
    top_k = found["plain top-k"] if "plain top-k" in found else found["top-k"]
    for name, what in (("recently-popular", "What is popular lately"), ("most-popular", "The best sellers")):
        if found.get(name, 0) > top_k:
            return f"{what} found more purchases than the model's own top k. Try `fairrec tune`."
    return None
