"""What the commands print."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

from fairrec_spark.record import Recheck, Record
from fairrec_spark.report import price, verdict
from fairrec_spark.report.inputs import figures_header, figures_rows, input_notes
from fairrec_spark.words import count, money, percent, printed

MARKS = {"passed": "ok", "partly": "note", "failed": "FAILED", "skipped": "none", "pending": "note"}
MISSED_SHOWN = 20
KINDS = {"factors": "of factors", "candidates": "of customers, candidates and lists"}
METRICS = {
    "satisfied_producers": "Share at or above the floor",
    "coverage": "Share of products shown",
    "gini": "Gini of exposure (0 is even)",
    "mean_utility": "Value kept by the average list",
    "position_weighted_utility": "The same, weighted by place",
    "min_utility": "Value kept by the worst list",
    "lists_over_limit": "Lists over a limit",
    "products_over_cap": "Products over their cap",
}
RULED = ("position_weighted_utility", "lists_over_limit", "products_over_cap")  # measured only under their rules
SLOT_KINDS = {"floor": "To meet a floor", "top_up": "As a best match", "new_products": "New products, in either"}
OWN = {
    "preferred": "your own pick, which ranks ahead of the model's here and in the top k",
    "again": "a repeat that is due, which ranks ahead of the model's here and in the top k",
}
FACTORS_FROM = {
    "history": "Its factors were trained on its own history.",
    "given": "Its factors were given.",
    "words": "It is new, so its factors were predicted from its words in the catalog.",
    "prior": "It is new, and got the factors of the average product.",
}
SWEPT = {
    "satisfied_producers": "H",
    "exposure_entropy": "Z",
    "exposure_loss": "L",
    "mean_envy": "Y",
    "mean_utility": "utility",
    "utility_std": "spread",
    "products_below_floor": "below floor",
    "ef1_violations": "EF1 broken",
}


class Figure(str):
    """A number that is already written, and stands to the right in a table."""


def left_out(nights: int) -> str:
    was = "was" if nights == 1 else "were"
    return f" That leaves out {count(nights, 'night')} that {was} published but never exported." if nights else ""


def cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.4f}" if abs(value) < 1_000 else f"{value:,.2f}"
    return f"{value:,}" if isinstance(value, int) else "".join(c if c.isprintable() else " " for c in str(value))


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Text to the left, numbers to the right."""
    lines = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = ["<" if any(type(value) is str for value in column) else ">" for column in zip(*rows, strict=True)]
    return [
        "  " + "  ".join(f"{c:{a}{w}}" for c, a, w in zip(line, aligns, widths, strict=True)).rstrip() for line in lines
    ]


def paragraph(text: str) -> str:
    return textwrap.fill(text, 110, break_long_words=False, break_on_hyphens=False)


def wrapped(label: str, text: str) -> str:
    return textwrap.fill(text, 110, initial_indent=f"  {label:<8}", subsequent_indent=" " * 10, break_long_words=False)


def _accuracy(record: Record) -> list[str]:
    found = record.accuracy
    if not found:
        return []
    counted = {"hits": "first purchases", "repeat_hits": "repeats"} if found.has_repeats else {"hits": "found"}
    rows = [
        (method, each["recall_at_k"], each["ndcg_at_k"], *map(each.get, counted))
        for method, each in found.methods.items()
    ]
    title = f"On {count(found.pairs, 'held-out pair')}" + (f" from {found.since}" if found.since else "")
    title += f", by a model {count(found.model_age_days, 'day')} old" if found.model_age_days else ""
    slots = [(SLOT_KINDS[kind], hits.slots, hits.bought, hits.rate) for kind, hits in found.slots.items()]
    warning = verdict.popularity_note(found)
    return [
        *("", *table([title, f"recall@{record.k}", f"NDCG@{record.k}", *counted.values()], rows)),
        *(wrapped("", each) for each in filter(None, [price.of_run(record)])),
        *([wrapped("note", warning)] if warning else []),
        *("", *table(["Its slots", "sent", "bought", "hit rate"], slots)),
    ]


def _beside_last_night(record: Record) -> list[str]:
    if not record.last_night:
        return []
    return ["", *table(["The input", *figures_header(record)], [row[:-1] for row in figures_rows(record)])]


def notes(record: Record) -> list[str]:
    lines = [wrapped("input", str(note)) for note in input_notes(record.inputs, record.options.time_zone)]
    lines += [wrapped("WARNING", warning) for warning in record.warnings]
    return ["", *lines] if lines else []


def summary(record: Record) -> str:
    lines = [f"Run {record.run_id} of campaign {record.campaign!r} for {record.run_date}: {record.status}"]
    if record.dry_run:
        lines.append("This is a dry run: no lists were published or exported.")
    if record.metrics:
        lines += [
            f"{count(record.customers, 'customer')}, {count(record.products, 'product')}, k {record.k}, "
            f"alpha {record.alpha:g}, floor {record.floor:,}"
            + (f" to {record.highest_floor:,}" if record.highest_floor > record.floor else "")
            + f" per {record.options.floor_by}"
            + (f" for the {record.floors:,} that have one" if record.floored else "")
            + (f" in {record.window.nights} nights" if record.window else ""),
            "",
            *table(
                ["", record.method, "plain top-k"],
                [
                    (label, record.metrics[name], record.top_k_metrics[name])
                    for name, label in METRICS.items()
                    if name not in RULED or record.metrics.get(name) is not None
                ],
            ),
            *_accuracy(record),
            *_beside_last_night(record),
            "",
            *(wrapped(MARKS[check.state], check.text) for check in verdict.checks(record)),
            *(wrapped("", note) for note in verdict.process(record)),
        ]
    return "\n".join([*lines, *notes(record), "", f"Tables: {record.out}"])


def envy_scope(record: Record) -> str:
    """How a sweep measured envy."""
    checked = record.envy_customers_checked
    if checked == record.customers and record.mean_envy_customers not in (None, checked):
        return f"EF1 was checked for every pair; Y is that of {record.mean_envy_customers:,} sampled customers."
    if checked == record.customers:
        return "Envy was measured over every pair of customers."
    return f"Envy was measured on a sample of {checked:,} customers only." if checked else "Envy was not measured."


def accuracy_scope(record: Record) -> str:
    """A sweep counts purchases at each of its points, and measures the rest once."""
    return f"Recall and NDCG are those of --method {record.method} --k {record.k} --alpha {record.alpha:g}."


def swept(record: Record) -> dict[str, str]:
    """The metrics that a sweep shows, with their headings."""
    weighted = {"position_weighted_utility": "by position"} if record.options.position_weights else {}
    sold = {"hits": "purchases", "repeat_hits": "repeats", "revenue": "revenue"}
    if "repeat_hits" in record.sweep[0]:
        sold["hits"] = "first purchases"
    return {name: title for name, title in sold.items() if name in record.sweep[0]} | SWEPT | weighted


def swept_cell(point: dict[str, Any], name: str) -> Any:
    return Figure(money(point[name])) if name == "revenue" else point[name]


def sweep_summary(record: Record) -> str:
    axes = ["method", "k", "alpha", "floor"]
    rows = [[swept_cell(point, name) for name in [*axes, *swept(record)]] for point in record.sweep]
    key = paragraph(
        "H: share at or above the floor. Z: evenness of exposure. L: exposure lost against top-k. Y: envy, or how "
        "much more than their own a customer values another's list, on average."
    )
    quote = price.of_sweep(record)
    lines = [
        *([paragraph(quote), ""] if quote else []),
        *table([*axes, *swept(record).values()], rows),
        "",
        key,
        envy_scope(record),
        *_accuracy(record),
        *([accuracy_scope(record)] if record.accuracy else []),
        *notes(record),
    ]
    return "\n".join([*lines, "", f"Table: sweeps under {record.out}, run {record.run_id}"])


def explanation(found: dict[str, Any]) -> str:
    def label(product: dict[str, Any]) -> str:
        identity = printed(product["product_id"])
        return f"{product['name']} ({identity})" if product["name"] else identity

    def counts(row: dict[str, Any]) -> list[Any]:
        return [row["floor"], row["exposure"], row["top_k_exposure"], *(row.get(name) for name in found["rules"])]

    lines = [f"Run {found['run_id']} of campaign {found['campaign']!r} for {found['run_date']}", ""]
    if found["dry_run"]:
        lines.insert(1, "This is a dry run: its lists were not published.")
    heads = ["producer's floor" if found["floor_by"] == "producer" else "floor", "exposure", "top-k exposure"]
    heads += found["rules"]
    if "customer_id" in found:
        top = [*map(label, found["top_k"] or []), *[None] * len(found["list"])]
        rows = [
            (entry["rank"], label(entry), entry["score"], _why(entry), entry["top_k_rank"], best)
            for entry, best in zip(found["list"], top, strict=False)
        ]
        lines += table(
            ["", f"list of {printed(found['customer_id'])}", "score", "reason", "place in top k", "plain top k"], rows
        )
        explained = [
            (entry["rank"], label({"product_id": entry["because"], "name": entry["because_name"]}))
            for entry in found["list"]
            if entry["because"] is not None
        ]
        lines += ["", *table(["", "because they bought"], explained)] if explained else []
        lines += ["", *(f"  {reason}: {why}" for reason, why in {e["reason"]: e["why"] for e in found["list"]}.items())]
        sources = [entry["source"] for entry in found["list"]]
        lines += [
            f"  {name} ({sources.count(name)} of {len(sources)}): {what}"
            for name, what in OWN.items()
            if name in sources
        ]
        if found["boost_col"]:
            lines.append(f"  The scores are boosted by {found['boost_col']!r}, and the floors and EF1 hold by these.")
        if found["top_k"] is None:
            lines.append(
                "  The top k is not shown, because this run's working data was pruned or is in an older format."
            )
    elif "most_shown" in found:
        lines += table(
            ["producer", "products", *heads], [(str(found["producer_id"]), found["products"], *counts(found))]
        )
        title = (
            f"its {len(found['most_shown'])} most shown products"
            if len(found["most_shown"]) < found["products"]
            else "its products"
        )
        lines += ["", *table([title, *heads], [(label(row), *counts(row)) for row in found["most_shown"]])]
    else:
        producer = None if found["producer_id"] is None else str(found["producer_id"])
        if "variant_id" in found:
            lines += [f"  {cell(found['variant_id'])} is a variant of this product:", ""]
        lines += table(["product", "producer", *heads], [(label(found), producer, *counts(found))])
        reach = found.get("reach")
        if reach:
            customers = f"{reach['customers']:,} of {count(reach['all_customers'], 'customer')}"
            segments = f"{reach['segments']:,} of {count(reach['all_segments'], 'segment')}"
            lines += ["", f"  Its reach: {customers} may see it, in {segments}."]
        lift = found.get("lift")
        if lift and round(lift, 2) != 1:
            effect = f"Under --trend {found['trend']:g} its scores are multiplied by {lift ** found['trend']:.2f}."
            lines += ["", f"  Its lift is {lift:.2f}, where 1 is selling as usual. {effect}"]
        if "has_floor" in found:
            outcome = "meets it, and so has the" if found["has_floor"] else "does not meet it, and so has no"
            lines += ["", f"  Floors are for {found['floor_where']}. It {outcome} common floor."]
        if "boost" in found:
            lines += [
                "",
                f"  Its scores are multiplied by its boost of {found['boost']:g}. Floors and EF1 hold by those.",
            ]
        lines += ["", f"  {FACTORS_FROM[found['factors_from']]}"] if found["factors_from"] else []
    if found["popularity"]:
        lines.append(f"  {percent(found['popularity'])} of each score is what sells to everyone.")
    return "\n".join(lines)


def _why(entry: dict[str, Any]) -> str:
    return str(entry["reason"]) if entry["source"] == "model" else f"{entry['reason']}, {entry['source']}"


def pruning(done: dict[str, Any]) -> str:
    verb = "Would delete" if done["dry_run"] else "Deleted"
    lines = [
        f"{verb} {count(stages, 'stored stage')} {KINDS[name]}." for name, stages in done["stages"].items() if stages
    ]
    lines += [f"{verb} the published lists of {', '.join(done['nights'])}."] if done["nights"] else []
    lines = lines or ["Nothing is old enough to delete."]
    hours = done["hours_in_flight"]
    if hours:
        lines.append(
            f"A run of the last {count(hours, 'hour')} may still be going, so some files stay for a later prune."
        )
    return "\n".join(lines)


def status(found: dict[str, Any]) -> str:
    night = f"Campaign {found['campaign']!r} for {found['run_date']}"
    if found["published"]:
        lists = f"{count(found['recommendations'], 'recommendation')} of run {found['run_id']}"
        return f"{night} is published: {lists}." + ("" if found["audit_passed"] else " They did not pass the audit.")
    if found["withdrawn"]:
        return f"{night} was withdrawn, so do not send it. A rerun can publish it again."
    latest = found["latest_run"]
    if not latest:
        return f"{night} is not published, and has no run. Check --out, --campaign and --run-date."
    state = f"Its latest run, {latest['run_id']}, says {latest['status']}."
    return f"{night} is not published. {state} {latest['error'] or ''}".strip()


def withdrawal(done: dict[str, Any]) -> str:
    night = f"campaign {done['campaign']!r} for {done['run_date']}"
    if done["was_withdrawn"]:
        return f"The night of {night} was withdrawn already."
    lists = f"{count(done['recommendations'], 'recommendation')} of run {done['run_id']}, of {night}"
    exported = (
        f" They had been exported, at {done['exported_at']}, so the mail may have gone out."
        if done["exported_at"]
        else ""
    )
    if done["dry_run"]:
        return f"Would withdraw {lists}.{exported}"
    files = " The night no longer counts as sent. Exported files are not touched." if exported else ""
    return paragraph(f"Withdrew {lists}.{exported}{files} A rerun can publish the night again.")


def erasure(done: dict[str, Any]) -> str:
    verb = "Would remove" if done["dry_run"] else "Removed"
    found = f"{done['found']:,} of the {count(done['named'], 'id')} given"
    lines = [f"{verb} {found} from {done['out']}.", ""]
    rows = [each for each in (*done["rows"].items(), ("runs (records that name them)", done["records"])) if each[1]]
    lines += table(["Table", "Rows"], rows) if rows else []
    freed = (
        "" if done["dry_run"] else "The files that held them are freed, and with them the tables' earlier versions. "
    )
    beyond = (
        "Later runs drop these customers' rows too. This does not reach exported files, reports, logs or the inputs. "
        "Delta's log holds no id, unless you or another tool had it keep statistics of a "
        "table's files. Then it may hold one until the log expires, which is after 30 days by default."
    )
    return "\n".join([*lines, "", paragraph(freed + beyond)])


def rechecking(found: Recheck, has_spares: bool) -> list[str]:
    if not (found.customers_dropped or found.slots_dropped or found.floors_missed):
        return ["Rechecked: every list is as it was published."]
    lines = [
        f"Rechecked: {count(found.customers_dropped, 'customer')} dropped and {count(found.lists_changed, 'list')} "
        f"changed, with {count(found.slots_dropped, 'recommendation')} taken out and {found.slots_filled:,} filled "
        "from the spares."
    ]
    if found.lists_shorter:
        remedy = "More --spares" if has_spares else "The run stored no spares; --spares N"
        lines.append(f"Shorter than published: {count(found.lists_shorter, 'list')}. {remedy} would fill them.")
    missed = [
        f"{cell(each.who)} has {each.exposure:,} of {each.floor:,}{'' if each.is_offered else ' (no longer on offer)'}"
        for each in found.floors_missed
    ]
    lines += [f"The file misses {count(len(missed), 'floor')}:"] if missed else []
    lines += [f"  {each}" for each in missed[:MISSED_SHOWN]]
    if missed[MISSED_SHOWN:]:
        lines.append("  ... and --json lists them all.")
    return [*lines, "EF1 is not claimed for this file. The audit is of the published lists, which stay as they are."]
