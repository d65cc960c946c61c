"""From the samples of a shop's files to the settings of its first campaign."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from fairrec_spark.errors import InputError
from fairrec_spark.init import campaign, catalog, columns, orders, sides, warehouse
from fairrec_spark.init.choices import Choices
from fairrec_spark.inputs import FATAL, ROUNDED_TEXT, Preview, ids_of, known, known_columns, listing, open_input
from fairrec_spark.settings import checked, make_settings
from fairrec_spark.words import count

UNDOING = r"(?i)return|refund|dislike|retour"  # in the name of a file
TITLES = {"catalog": "The catalogue", "audience": "Who gets a list", "suppress": "Who must get none"}


def draft(samples: Sequence[Preview], given: Mapping[str, object], roles: Mapping[str, str]) -> Choices:
    """Choose the settings for these inputs.

    Args:
        given: The settings that say how the files are written.
        roles: The input that the user has made of each of some sources, such as "audience".
    """
    choices = Choices()
    if given:
        choices.begin("The files")
    for key, value in given.items():
        choices.set(key, value, "as you gave it")
    named = [each for each in samples if roles.get(each.source) in sides.KINDS]
    exclusions = [each for each in samples if roles.get(each.source) == "exclude"]
    exclusions += [each for each in samples if samples[1:] and each.source not in roles and _is_exclusions(each)]
    rest = [each for each in samples if each not in (*exclusions, *named)]
    tables = warehouse.two_tables(rest)
    of_orders = warehouse.version_of(tables.orders, [tables.id_col]) if tables else None
    if tables:
        joined = tables.joined([of_orders] if of_orders else [])
        rest = [joined, *(each for each in rest if each.source not in (tables.lines.source, tables.orders.source))]
    history, rivals, others = _tell_apart(rest)
    if tables and history.source != tables.lines.source:
        tables = of_orders = None
    ids = _id_candidates(history)
    links = sides.sort_out([*named, *others], roles, history, ids, choices)
    for each in (*exclusions[1:], *(rival for rival in rivals if re.search(UNDOING, sides.file_name(rival)))):
        choices.ask(
            f"{each.source} is not used, but its name says that its pairs should not be offered. Make it one file with "
            "any other such pairs.",
            {"exclude": each.source},
        )

    choices.begin("The orders")
    choices.set(
        "interactions",
        history.source,
        _what_it_is(history, "it has customers and products"),
        (each.source for each in rivals),
    )
    if tables:
        warehouse.describe_two_tables(tables, choices)
    customer, product = (_choose_id(side, history, ids, links, choices) for side in ids)
    lines = replace(history, rows=history.rows[tables.lines.columns]) if tables else history
    line_ids = warehouse.line_ids(lines, product) if product in lines.columns else []
    versions = _versions(lines, line_ids, of_orders, links)
    history = warehouse.latest(history, line_ids, [each for each in versions if each in lines.columns])
    links = {
        kind: each if kind == "suppress" else each._replace(sample=_latest_of(kind, each, versions))
        for kind, each in links.items()
    }
    refusing: set[str] = set()
    shop = campaign.Shop()
    if customer and product:
        everything = history
        history = orders.describe(history, customer, product, choices)
        used = Preview(
            history.source, history.rows[(history.rows[[customer, product]] != "").all(axis=1)], history.is_whole
        )
        people = used.ids(customer)
        refusing = set() if "audience" in links else orders.refusing(everything, customer, choices) & people
        products = sorted(used.ids(product))
        shop.orders = campaign.purchases_of(used, customer, product, choices)
        shop.offered = pd.Series(products, products, dtype=object)
        choices.counts.append(
            f"The {'' if used.is_whole else 'sample of the '}orders: {count(len(used.rows), 'row')} to learn from, "
            f"{count(len(people), 'customer')}, {count(len(products), 'product')}."
        )
    else:
        people = set()

    for kind, found in links.items():
        _begin_side(kind, links, history, roles, choices)
        if kind == "catalog":
            shop.offered = catalog.describe_catalog(found, choices)
            shop.catalog = found.sample
        elif kind == "audience":
            mailed = sides.describe_audience(found, choices)
            people = ids_of(mailed[found.own])
            shop.audience = found.sample
        elif sides.is_by_address(found, links):
            addresses = mailed[str(sides.address_of(links["audience"].sample))].str.strip().str.lower()
            people -= ids_of(mailed[links["audience"].own][addresses.isin(found.sample.ids(found.own))])
        else:
            people -= found.sample.ids(found.own)
    for each in exclusions[:1]:
        choices.begin("Pairs never to show")
        choices.set("exclude", each.source, "as you gave it" if each.source in roles else "by the file's name")
    if versions:
        warehouse.describe_versions(versions, lines, line_ids, choices)
    if "audience" in links:
        warehouse.note_merged(links["audience"].sample, "audience_where", choices)

    is_exact = all(each.is_whole for each in (history, *(link.sample for link in links.values())))
    campaign.describe(replace(shop, is_exact=is_exact, people=people, refusing=len(refusing & people)), choices)
    for sample, column in ((history, customer), (history, product), *((x.sample, x.own) for x in links.values())):
        if column and (example := sample.rounded_id(column)):
            choices.ask(f"{sample.source} has {FATAL[ROUNDED_TEXT]}. One is {example!r} in {column!r}.")
    if not choices.open:
        _try_opening(choices, samples)
    return choices


def _latest_of(kind: str, found: sides.Link, versions: Sequence[str]) -> Preview:
    return warehouse.latest(found.sample, [found.own, *warehouse.about_of(found.sample, kind)], versions)


def _versions(lines: Preview, line_ids: list[str], of_orders: str | None, links: dict[str, sides.Link]) -> list[str]:
    """List the columns of versions of all the files, each file's own before any other that it has too."""
    of_lines = (
        warehouse.version_of(lines, line_ids) if line_ids else next(iter(known.named("appended", lines.columns)), None)
    )
    master_lists = (
        warehouse.master_version(each.sample, each.own, kind) for kind, each in links.items() if kind != "suppress"
    )
    found = list(dict.fromkeys(filter(None, (of_lines, of_orders, *master_lists))))
    usual = known_columns.version_columns(found, is_master_list=False)
    return [*(each for each in found if each not in usual), *usual]


def _is_exclusions(sample: Preview) -> bool:
    is_named_so = re.search(known.KNOWN["files"]["exclude"], sides.file_name(sample).lower())
    return bool(is_named_so and known.named("product", sample.columns) and known.named("customer", sample.columns))


def _id_candidates(sample: Preview) -> dict[str, list[str]]:
    customers = columns.customers(sample)
    products = [each for each in orders.product_candidates(sample) if each not in customers[:1]]
    return {
        "customer": customers or [each for each in columns.id_like(sample) if [each] != products],
        "product": products,
    }


def _tell_apart(samples: Sequence[Preview]) -> tuple[Preview, list[Preview], list[Preview]]:
    """Find the orders, the files that could be the orders too, and the rest."""

    def likeness(sample: Preview) -> int:
        ids = _id_candidates(sample)
        has_customers = bool(columns.customers(sample))
        if not all(ids.values()):
            return 0
        repeats = len(sample.ids(ids["customer"][0])) < (sample.rows[ids["customer"][0]] != "").sum()
        names_products = bool(known.named("product", sample.columns))
        return 1 + has_customers * (1 + repeats + names_products)

    unfolded = [orders.unfolded(each) for each in samples if len(each.rows)]
    scores = [likeness(each) for each in unfolded]
    if not any(scores):
        seen = "; ".join(f"{each.source} has {listing(each.columns)}" for each in samples[:5])
        raise InputError(
            f"No file looks like orders, with rows of a customer and a product: {seen}. Give the orders too."
        )
    alike = [each for each, score in zip(unfolded, scores, strict=True) if score == max(scores)]
    others = [each for each in unfolded if each not in alike]

    def standing(sample: Preview) -> tuple[int, bool, int]:
        links = (sides.link(each, sample, _id_candidates(sample)) for each in others)
        is_plain = not any(column.startswith("=") for column in sample.columns)
        return sum(bool(each and each.is_match) for each in links), is_plain, len(sample.rows)

    best = max(alike, key=standing) if alike[1:] else alike[0]
    return best, [each for each in alike if each is not best], others


def _what_it_is(sample: Preview, otherwise: str) -> str:
    export = known.export_of(sample.columns)
    return f"an export of {export['name']}" if export else otherwise


def _choose_id(
    side: str, sample: Preview, ids: dict[str, list[str]], links: dict[str, sides.Link], choices: Choices
) -> str | None:
    """Choose the orders' column of customers or of products, or leave the choice to the user."""
    key = f"{side}_col"
    candidates = ids[side]
    linked = [each for each in links.values() if each.side == side and each.is_match]
    named = [each for each in known.named(side, sample.columns) if not each.startswith("=")]
    taken = choices.values.get("customer_col")
    if side == "product" and taken:
        candidates = [each for each in candidates if each != taken]
    if side == "customer" and candidates and _are_names(sample, linked[0].theirs if linked else candidates[0]):
        choices.offer(key, "these are names, not ids", *candidates)
        choices.ask(
            f"{candidates[0]!r} of {sample.source} holds first and last names. Namesakes would merge into one "
            "customer, and nothing can be sent to a name. Export the orders with each customer's id or e-mail address."
        )
    elif candidates and not any(map(sample.ids, candidates)):
        choices.offer(key, "blank in every row", *candidates)
        choices.ask(
            f"{sample.source} has no {side}s: {candidates[0]!r} is blank in every row. Export it with an id for each."
        )
    elif linked and _is_telling(linked[0], sample):
        choices.set(key, linked[0].theirs, f"its ids match those of {linked[0].sample.source}")
    elif named and candidates and candidates[0] in named:
        is_usual = known.folded(candidates[0]) == known.export_of(sample.columns).get("columns", {}).get(side)
        choices.set(key, candidates[0], "by its name", () if is_usual else candidates[:3])
    elif len(candidates) == 1 and candidates[0].startswith("="):
        choices.set(key, candidates[0], "reads every product of a row")
    elif len(candidates) == 1 and side == "customer" and candidates == columns.customers(sample):
        choices.set(key, candidates[0], "it holds e-mail addresses")
    else:
        choices.offer(key, f"one of these holds the {side}s", *candidates)
        sizes = " or ".join(
            f"{each!r} ({len(sample.ids(each)):,} ids, such as {min(sample.ids(each), default='')!r})"
            for each in candidates
        )
        if len(candidates) == 1:
            choices.ask(
                f"No column of {sample.source} is named as {side}s are, and only {sizes} could hold them. If it does, "
                f"take the # off {key}. If they stand in a table of the orders, give that file too."
            )
        elif not any("customer_col" in each.text for each in choices.open):
            is_of_lines = side == "customer" and known.named("order", sample.columns) and not columns.customers(sample)
            join = " If the customers stand in a table of the orders, give that file too." if is_of_lines else ""
            both = " Then set product_col to the other." if side == "customer" and len(ids["product"]) > 1 else ""
            choices.ask(f"Which column holds the {side}s: {sizes}? Take the # off that {key}.{both}{join}")
    return choices.values.get(key)


def _is_telling(link: sides.Link, history: Preview) -> bool:
    """Tell whether ids that match say what they are ids of. Two files may also share their vendors or prices."""
    by_cells = columns.customers(history) if link.side == "customer" else known.named("product", history.columns)
    is_named = (
        link.theirs in by_cells
        or link.theirs.startswith("=")
        or link.own in known.named(link.side, link.sample.columns)
    )
    file = sides.file_name(link.sample).lower()
    return is_named or bool(re.search(known.KNOWN["files"][link.side], file))


def _are_names(sample: Preview, column: str) -> bool:
    may_be_names = known.export_of(sample.columns).get("names_customers", False)
    return may_be_names and columns.look_like_names(sample.rows[column])


def _begin_side(
    kind: str, links: dict[str, sides.Link], history: Preview, roles: Mapping[str, str], choices: Choices
) -> None:
    found = links[kind]
    sample = found.sample
    theirs = history.ids(found.theirs)
    ours = sample.ids(found.own)
    choices.begin(TITLES[kind])
    why = {
        "catalog": "it lists products",
        "audience": "it holds consent, or nearly all buyers",
        "suppress": "by its name",
    }
    choices.set(kind, sample.source, "as you gave it" if sample.source in roles else _what_it_is(sample, why[kind]))
    is_chosen = found.theirs == choices.values.get(f"{found.side}_col", found.theirs)
    if kind == "suppress" and not (found.is_match and is_chosen) and sides.is_by_address(found, links):
        choices.set("suppress_id_col", found.own, f"addresses, which are found in {links['audience'].sample.source}")
        return
    shared = (
        f"has {len(ours & theirs):,} of the orders' {count(len(theirs), found.side)}, and {len(ours - theirs):,} others"
    )
    choices.set(f"{kind}_id_col", found.own, shared)
    if not is_chosen:
        choices.ask(f"{sample.source} names its {found.side}s as {found.theirs!r} does, and the other files do not.")
    elif not found.is_match and len(sample.rows):
        choices.notes.append(
            f"The samples of {sample.source} and the orders share no ids. A run checks the whole files."
        )
    elif found.side == "customer":
        sides.ask_of_running_numbers(kind, found, choices)


def _try_opening(choices: Choices, samples: Sequence[Preview]) -> None:
    """Make the checks that a run makes before it starts Spark, on one file of each input."""
    first = {each.source: each.first_part for each in samples}
    try:
        settings = checked(make_settings(choices.values))
        for name, source in settings.sources.named.items():
            part = first.get(source)
            if part:
                open_input(name, part, settings, must_be_local=True)
    except InputError as error:
        choices.ask(str(error))
