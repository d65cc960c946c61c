"""The price of fairness in held-out purchases, as a sentence to quote."""

from __future__ import annotations

from typing import Any

from fairrec_spark.record import WITHIN_RULES, Accuracy, Interval, Record
from fairrec_spark.words import count, money

USUAL_ALPHA = 0.5


def _when(found: Accuracy) -> str:
    return f"In a replay of the {count(found.days, 'day')} from {found.since}" if found.days else "On held-out pairs"


def _beside_top_k(hits: float, gain: Interval, noun: str) -> str:
    """Compare with top-k, whose hits are ours less the gain.

    >>> _beside_top_k(75, Interval(estimate=-25, low=-35, high=-15), "purchase")
    '75 purchases, 25% fewer than the 100 of plain top-k (95% interval: -35% to -15%)'
    """
    top_k = round(hits - gain.estimate)
    held = count(round(hits), noun)
    if not (top_k and gain.estimate):
        return f"{held}, against {top_k:,} for plain top-k"
    way = "more" if gain.estimate > 0 else "fewer"
    interval = f"95% interval: {gain.low / top_k:+.0%} to {gain.high / top_k:+.0%}"
    noise = ", which is within the noise" if gain.low <= 0 <= gain.high else ""
    return f"{held}, {abs(gain.estimate) / top_k:.0%} {way} than the {top_k:,} of plain top-k ({interval}){noise}"


def _repeats(ours: Any, top_k: Any) -> str:
    return f" Apart from those, they held {count(ours, 'repeat')}, and top-k with the same pairs {top_k:,}."


def of_run(record: Record) -> str | None:
    found = record.accuracy
    if not (found and found.gain) or record.is_plain_top_k or record.sweep:
        return None
    ours = found.methods[record.method]
    top_k = found.methods[record.name_of_plain]
    noun = "first purchase" if found.has_repeats else "purchase"
    text = f"{_when(found)}, lists like these held {_beside_top_k(ours['hits'] or 0, found.gain, noun)}."
    if WITHIN_RULES in found.methods:
        text += f" With the limits and caps but no floor, they would have held {found.methods[WITHIN_RULES]['hits']:,}."
    return text + (_repeats(ours["repeat_hits"], top_k["repeat_hits"]) if found.has_repeats else "")


def fair_points(record: Record) -> list[dict[str, Any]]:
    """List a sweep's fair points that have purchases, at the run's own k or else the highest."""
    points = [point for point in record.sweep if point["method"] == "fairrec" and "hits" in point]
    ks = {point["k"] for point in points}
    k = record.k if record.k in ks else max(ks, default=0)
    return [point for point in points if point["k"] == k]


def of_sweep(record: Record) -> str | None:
    points = fair_points(record)
    if not (points and record.accuracy):
        return None
    wanted = record.alpha or USUAL_ALPHA
    point = min(points, key=lambda each: (not each["floor"], abs(each["alpha"] - wanted)))
    low, estimate, high = (point[name] - point["top_k_hits"] for name in ("hits_low", "hits", "hits_high"))
    noun = "first purchase" if "repeat_hits" in point else "purchase"
    held = _beside_top_k(point["hits"], Interval(estimate=estimate, low=low, high=high), noun)
    text = f"{_when(record.accuracy)}, lists with a floor of {point['floor']:,} (alpha {point['alpha']:g}) held {held}."
    if "revenue" in point:
        text += f" Those brought in {money(point['revenue'])}, against {money(point['top_k_revenue'])}."
    return text + (_repeats(point["repeat_hits"], point["top_k_repeat_hits"]) if "repeat_hits" in point else "")
