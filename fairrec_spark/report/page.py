"""Self-contained HTML pages, built from a run record alone."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence
from typing import Any

import jinja2
from markupsafe import Markup

from fairrec_spark.record import Record
from fairrec_spark.report import charts, measuring, price, statement_text, text, tuning, verdict, weekly
from fairrec_spark.report.inputs import figures_header, figures_rows, input_notes
from fairrec_spark.report.redact import without_unlisted
from fairrec_spark.stats.measured import Measured
from fairrec_spark.stats.seller_totals import SellerTotals
from fairrec_spark.words import count, money, percent, printed

STEPS = {
    "start": "Starting Spark",
    "open": "Opening the tables",
    "read": "Reading and checking the input",
    "guards": "Comparing with the run before",
    "train": "Training the model",
    "prepare": "Preparing products and customers",
    "pilot": "Pilot",
    "candidates": "Scoring",
    "load": "Loading the candidates",
    "budget": "Searching for the floor",
    "allocate": "Allocating",
    "audit": "Audit and repair",
    "store": "Storing the lists",
    "evaluate": "Metrics",
    "holdout": "Held-out accuracy",
    "publish": "Publishing",
}


def _price(cell: str) -> str:
    """Give a plain number two decimals. A cell with a currency or a comma stays as the catalog has it."""
    return money(float(cell)) if re.fullmatch(r"\d+(\.\d\d?|\.\d{4,})?", cell) else cell


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fairrec_spark.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "percent": percent,
        "number": text.cell,
        "id": printed,
        "money": money,
        "seller_row": lambda each: (each.label, each.exposure, each.top_k_exposure, each.list_purchases),
        "price": _price,
        "svg": lambda figure: Markup(charts.svg(figure)),
    }
    return environment.get_template(template).render(
        slot_kinds=text.SLOT_KINDS, popularity_note=verdict.popularity_note, **values
    )


def _headline(record: Record) -> str:
    audit = record.findings
    quota_group = record.options.floor_by
    if record.status == "failed":
        return "These lists were not published"
    if record.status == "withdrawn":
        return "These lists were withdrawn"
    if record.method != "fairrec":
        return f"The {record.method} baseline, which guarantees nothing"
    if not audit.passed:
        return "These lists do not meet every guarantee"
    if not (record.highest_floor and record.floors) or (record.floored and not record.floored.products):
        return (
            "Only products with their own minimum have a floor"
            if record.own_minimums
            else "No minimum exposure was guaranteed"
        )
    window = record.window
    floor = record.floor
    reached = record.floors - audit.floors_unreachable
    verb = "recommended"
    span = ", or as often as its cap allows" if record.floors_lowered else ""
    if window and len(window.counted) < window.nights:
        verb = "due to be recommended"
        span = f" in {window.nights} nights{span}"
    elif window:  # as counted from the published nights
        floor = window.floor
        reached = window.reached
        span = f" in the last {window.nights} nights"
    all_reached = reached == record.floors
    has_few_floors = bool(record.floored and record.floored.products < record.products)
    if not all_reached:
        who = f"{reached:,} of {count(record.floors, quota_group)} are"
    elif has_few_floors:
        who = f"Each of the {count(reached, quota_group)} with a floor is"
    elif record.reach and record.reach.unseen.rows:
        who = f"Every {quota_group} that someone may see is"
    else:
        who = f"Every {quota_group} is"
    if has_few_floors and record.own_minimums:
        span += ", or as often as its own minimum"
    if record.reach and (record.highest_floor > record.floor or record.reach.unseen.rows):
        times = (f"{record.floor:,} to " if record.highest_floor > record.floor else "") + count(
            record.highest_floor, "time"
        )
        return f"{who} {verb} at least {times}{span}, depending on how many customers may see each"
    times = "once" if floor == 1 else count(floor, "time")
    return f"{who} {verb} at least {times}{span}{', counting position' if record.options.position_weights else ''}"


def run_page(record: Record, nights: Sequence[Record] = ()) -> str:
    trends = {"mean_utility": "Value kept, on average", "coverage": "Share of products shown"}
    return _render(
        "run.html",
        record=record,
        headline=_headline(record),
        name=charts.style_of(record)[0],
        checks=verdict.checks(record),
        price=price.of_run(record),
        cost=verdict.cost(record),
        process=[note for note in verdict.process(record) if note != verdict.idle_note(record)],
        input_notes=list(input_notes(without_unlisted(record.inputs), record.options.time_zone)),
        vitals_header=figures_header(record),
        vitals=figures_rows(record),
        idle_note=verdict.idle_note(record),
        lorenz=charts.lorenz(record),
        utility=charts.utility(record),
        attention=charts.attention(record) if record.view and record.view.against_floor else None,
        trends=[charts.trend(nights, *each) for each in trends.items()] if len(nights) > 1 else [],
        steps={label: record.timings[step] for step, label in STEPS.items() if step in record.timings},
    )


def sweep_page(record: Record) -> str:
    points = record.sweep
    sections = {}
    for along, fixed in (("alpha", "k"), ("k", "alpha")):
        if len({point[along] for point in points}) > 1 or (along == "alpha" and len({p["k"] for p in points}) == 1):
            at = max(point[fixed] for point in points)
            chosen = [point for point in points if point[fixed] == at]
            measured = [metric for metric in charts.SWEEP_CHARTS if any(point[metric] is not None for point in chosen)]
            sections[f"As {along} changes, at {fixed} = {at:g}"] = [
                charts.sweep(chosen, along, each) for each in measured
            ]
    return _render(
        "sweep.html",
        record=record,
        quote=price.of_sweep(record),
        purchases=charts.purchases(price.fair_points(record), record.sweep) if price.fair_points(record) else None,
        sections=sections,
        columns=text.swept(record),
        envy_scope=text.envy_scope(record),
        accuracy_scope=text.accuracy_scope(record),
    )


def tuning_page(record: Record) -> str:
    tuned = record.tuning
    assert tuned
    return _render(
        "tune.html",
        record=record,
        headline=tuning.headline(tuned),
        findings=tuning.findings(tuned),
        header=tuning.header(tuned),
        rows=tuning.rows(tuned),
        contenders=charts.contenders(tuned, tuning.LISTS),
        trials=charts.trials(tuned, [tuning.named(each.setting) for each in tuned.trials]) if tuned.trials else None,
    )


def measure_page(found: Measured) -> str:
    return _render(
        "measure.html",
        found=found,
        period=measuring.period(found),
        noun=found.sellers.noun,
        weekly=charts.by_week(found),
        weeks=weekly.week_table(found),
        week_notes=weekly.week_notes(found),
        places=weekly.slot_table("Place", found.by_place),
        slots=weekly.slot_table("Chosen", found.by_slot),
        steps=measuring.steps(found),
        chart=charts.intervals(found, measuring.METRICS),
        findings=measuring.findings(found),
        header=measuring.difference_header(found),
        differences=measuring.difference_rows(found),
        method=measuring.method(found),
        sales=measuring.sales_rows(found),
        input_notes=[*input_notes(found.inputs), *measuring.corrections(found)],
    )


def statement_page(found: SellerTotals) -> str:
    """Draw the page for one seller. It is given no warning, since those may speak of others."""
    return _render(
        "statement.html",
        producer=found.producer,
        period=statement_text.period(found),
        promise=statement_text.promise(found),
        sales=statement_text.sales(found),
        opens=statement_text.opens(found),
        beside_others=statement_text.beside_others(found),
        gaps=found.products.filter(found.products["gap"].is_valid()).to_pylist(),
        left_out=found.left_out,
        totals=found.totals,
        counts_attention=found.counts_attention,
        shares_floors=found.shares_floors,
        nights=found.nights.to_dict("records"),
        products=found.products.sort_by([("exposure", "descending")]).to_pylist(),
        chart=charts.by_night(found) if len(found.nights) > 1 else None,
    )


def inline(page: str) -> str:
    """A page for a notebook, in a frame so that its styles stay its own."""
    return f'<iframe sandbox style="width:100%;height:900px;border:0" srcdoc="{html.escape(page)}"></iframe>'
