"""What `tune` found, in words."""

from __future__ import annotations

from typing import Any

from fairrec_spark.record import Interval, Record, Setting, Tuned
from fairrec_spark.report import text
from fairrec_spark.settings import flag
from fairrec_spark.words import count, percent

LISTS = {
    "most-popular": "The best sellers",
    "recently-popular": "What is popular lately",
    "top-k": "Top-k with the defaults",
    "top-k-tuned": "Top-k, tuned",
    "fair": "Fair lists with the defaults",
    "fair-tuned": "Fair lists, tuned",
}
HEADER = ("Lists", "Setting", "Bought", "Share of top-k's", "Gain over top-k (95% interval)")


def header(tuned: Tuned) -> tuple[str, ...]:
    if tuned.lists["top-k"].repeats is None:
        return HEADER
    return *(title.replace("Bought", "First purchases") for title in HEADER), "Repeats"


def named(setting: Setting) -> str:
    parts = [
        f"half-life {setting.half_life_days:,g} days" if setting.half_life_days else "no half-life",
        f"trend {setting.trend:g}" if setting.trend else None,
        f"popularity {setting.popularity:g}" if setting.popularity else None,
        f"rank {setting.rank}" if setting.rank else None,
    ]
    return ", ".join(filter(None, parts))


def _gain(gain: Interval) -> str:
    return f"{gain.estimate:+,.0f} ({gain.low:+,.0f} to {gain.high:+,.0f})"


def _share(purchases: int, of: int) -> str:
    return percent(round(purchases / of, 2) if of else None)


def headline(tuned: Tuned) -> str:
    chosen = tuned.chosen
    changes = tuned.changes
    if not changes:
        return "There is too little data to tell, so keep the defaults" if tuned.is_too_little else "Keep the defaults"
    parts = [f"a {name} of {value:g}" for name, value in changes.items() if name != "half_life_days"]
    if "half_life_days" in changes:
        days = chosen.half_life_days
        parts.insert(0, f"a half-life of {days:,g} days" if days else "no half-life")
    return "Use " + " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def findings(tuned: Tuned) -> list[str]:
    """Say how the choice was made, and what the last window shows."""
    windows = f"the {tuned.days:,} days from " + " and from ".join(map(str, tuned.earlier))
    if not tuned.earlier:
        found = ["No earlier window has both a history and purchases to choose on. Lower --holdout-days."]
    elif tuned.is_too_little:
        found = [f"In {windows}, too little was bought to tell settings apart. Raise --holdout-days, or tune later."]
    elif tuned.changes:
        found = [f"Summed over {windows}, that setting beat the defaults by more than the noise."]
    else:
        found = [f"In {windows}, no other setting sold better by more than the noise."]
    ours = tuned.lists["fair-tuned"]
    top_k = tuned.lists["top-k"].purchases
    share = f", or {_share(ours.purchases, top_k)} of what top-k with the defaults held" if top_k else ""
    found.append(
        f"In the {tuned.days:,} days from {tuned.since}, which played no part in the choice, the fair lists would "
        f"have held {count(ours.purchases, 'purchase')}{share}."
    )
    if ours.repeats is not None:
        found.append(f"Those are first purchases. Its {count(ours.repeats, 'repeat')} play no part in the choice.")
    if tuned.changes:
        verdict = "" if tuned.gain.low > 0 else ", which is within the noise"
        verdict = ": there it did harm, so tune again later" if tuned.gain.high < 0 else verdict
        found.append(f"Tuning changed that by {_gain(tuned.gain)}{verdict}.")
        best = tuned.lists["top-k-tuned"].purchases
        if best:
            found.append(f"Against top-k with its own best setting, they hold {_share(ours.purchases, best)}.")
    if tuned.guarantees_met is not None:
        found.append(f"Those lists {'passed' if tuned.guarantees_met else 'FAILED'} the audit of a run.")
    return found


def popularity_warning(tuned: Tuned) -> str | None:
    name = max(("recently-popular", "most-popular"), key=lambda each: tuned.lists[each].purchases)
    what = "what is popular lately" if name == "recently-popular" else "the best sellers"
    gain = tuned.lists[name].gain
    if gain.estimate <= 0:
        return None
    more = "more" if gain.low > 0 else "more, within the noise,"
    return (
        f"Sending everyone {what} would have sold {more} than top-k with the defaults: {_gain(gain)} purchases. "
        "In this shop, an untuned model of each customer's taste is no better than a list of best sellers."
    )


def rows(tuned: Tuned) -> list[tuple[Any, ...]]:
    top_k = tuned.lists["top-k"].purchases
    buyers = {"most-popular": "all buyers so far", "recently-popular": f"buyers in {count(tuned.days, 'day')}"}
    return [
        (
            LISTS[name],
            named(each.setting) if each.setting else buyers[name],
            each.purchases,
            _share(each.purchases, top_k),
            _gain(each.gain) if each.gain.low < each.gain.high else "",
            *([] if each.repeats is None else [each.repeats]),
        )
        for name, each in tuned.lists.items()
    ]


def summary(record: Record) -> str:
    tuned = record.tuning
    assert tuned
    flags = " ".join(f"{flag(name)} {value}" for name, value in tuned.changes.items())
    lines = [f"{headline(tuned)}{f': {flags}' if flags else '.'}", ""]
    lines += [*text.table(header(tuned), rows(tuned)), "", text.paragraph(" ".join(findings(tuned)))]
    return "\n".join([*lines, *text.notes(record)])
