"""The files beside the orders: which is which, and the settings that describe the files of people."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from fairrec_spark.init import columns, conditions, warehouse
from fairrec_spark.init.choices import Choices
from fairrec_spark.inputs import Preview, ids_of, known, known_columns, listing, says_left
from fairrec_spark.io.ids.spelling import EMAIL

ENOUGH = 0.05  # of the ids of the smaller file, for two files to match
NEARLY_ALL = 0.9  # of the buyers; no list of those who left holds so many
KINDS = ("catalog", "audience", "suppress")
PLAIN_ID = r"(id)?(customer|cust|user|client|cliente|kunden?|buyer|member)(id|no|nr|number|nummer|key)?"


class Link(NamedTuple):
    """How a file's ids meet those of the orders."""

    sample: Preview
    side: str  # customer or product
    own: str  # its column
    theirs: str  # that of the orders
    shared: int
    is_match: bool


def link(sample: Preview, orders: Preview, ids: Mapping[str, Sequence[str]]) -> Link | None:
    """Find the column by which a file belongs to the orders. `ids` are the candidates there, by side.

    Numbers match by chance, so names come first. A column with the name of the orders' own is the only one whose
    numbers count. Of the others that match, one named for the side wins, then one named as an id, and only then the one
    with the most ids in common.
    """
    best: tuple[tuple[float, ...], Link] | None = None
    generic = known.named("id", sample.columns) + known.named("name", sample.columns)[:1]
    named_for = [side for side in ids if known.named(side, sample.columns)]
    names = set(map(known.folded, sample.columns))
    for side in named_for or ids:
        candidates = ids[side]
        named = [*known.named(side, sample.columns), *filter(sample.columns.__contains__, candidates)]
        for own in dict.fromkeys([*named, *generic, *sample.columns[:30]]):
            for place, theirs in enumerate(candidates):
                is_same_name = known.folded(own) == known.folded(theirs) and not own.isdecimal()
                has_same_name = known.folded(theirs) in names and not theirs.isdecimal()
                if has_same_name and not is_same_name and _are_numbers(sample, own):
                    continue
                ours = sample.ids(own)
                others = orders.ids(theirs)
                shared = len(ours & others)
                strength = 2 if own in named else int(own in generic)
                is_match = shared >= max(ENOUGH * min(len(ours), len(others)), 1)
                if not strength and (len(ours) < len(sample.rows) / 2 or shared < min(len(ours), len(others)) / 2):
                    continue
                rank = is_match, strength, is_same_name, round(shared / max(len(ours | others), 1), 1), -place, shared
                if (is_match or strength == 2) and (not best or rank > best[0]):
                    best = rank, Link(sample, side, own, theirs, shared, is_match)
    return best and best[1]


def _are_numbers(sample: Preview, column: str) -> bool:
    return columns.looks_like(sample.rows[column], r"\d+(\.0)?")


def file_name(sample: Preview) -> str:
    """Give the part of a path that says what it holds: the last, or for a name such as part-0.csv the one before."""
    parts = re.split("[/#]", sample.source.rstrip("/"))
    is_nameless = re.fullmatch(r"(?i)(part|data|export|chunk)?[^a-z]*(\.\w+)*", parts[-1])
    return parts[-2] if is_nameless and parts[1:] else parts[-1]


def _is_named(sample: Preview, kind: str) -> bool:
    return bool(re.search(known.KNOWN["files"][kind], file_name(sample).lower()))


def address_of(sample: Preview) -> str | None:
    return next(iter(known.named("address", sample.columns)), None)


def sort_out(
    samples: Sequence[Preview], given: Mapping[str, str], orders: Preview, ids: dict[str, list[str]], choices: Choices
) -> dict[str, Link]:
    """Give each file beside the orders its part, or ask. `given` has the user's own choices, by source."""
    found: dict[str, list[Link]] = {kind: [] for kind in KINDS}
    for sample in samples:
        role = given.get(sample.source)
        sides = {side: each for side, each in ids.items() if not role or (side == "product") == (role == "catalog")}
        own = link(sample, orders, sides) or _by_name(sample, role, ids)
        if own is None:
            _unused(sample, f"it has no ids in common with {orders.source}", choices, is_wanted=bool(role))
        elif own.side == "product":
            found["catalog"].append(own)
        elif kind := role or _kind_of(own, orders):
            found[kind].append(own)
        else:
            choices.ask(
                f"Are the people in {sample.source} those who get a list, or those who must get none? Neither its name "
                "nor a column of consent says.",
                *({kind: sample.source, f"{kind}_id_col": own.own} for kind in ("audience", "suppress")),
            )

    links: dict[str, Link] = {}
    for kind, own_links in found.items():
        matching = [
            each
            for each in own_links
            if _is_usable(kind, each, orders, links, bool(given.get(each.sample.source)), choices)
        ]
        matching.sort(key=lambda each: (each.sample.source not in given, -each.shared))
        if matching:
            links[kind] = matching[0]
        for rival in matching[1:]:
            _ask_of_rival(kind, rival, links, choices)
    return links


def _by_name(sample: Preview, role: str | None, ids: Mapping[str, Sequence[str]]) -> Link | None:
    """Link a file of people that shares no id with the orders, as a list of addresses may not."""
    own = columns.customers(sample)
    if role == "catalog" or not (own and ids["customer"]):
        return None
    return Link(sample, "customer", own[0], ids["customer"][0], 0, False)


def _kind_of(people: Link, orders: Preview) -> str | None:
    """Tell a file of people by a name that says that they left, or by evidence that they may be mailed."""
    sample = people.sample
    if says_left(file_name(sample)) or _is_named(sample, "suppress"):
        return "suppress"
    buyers = orders.ids(people.theirs)
    has_all_buyers = people.shared >= NEARLY_ALL * len(buyers) > 0 and not known.named("reason", sample.columns)
    return "audience" if conditions.has_consent(sample) or has_all_buyers else None


def _is_usable(kind: str, own: Link, orders: Preview, links: dict[str, Link], is_given: bool, choices: Choices) -> bool:
    """Tell whether a file's ids can be matched, and else say why it is not used."""
    sample = own.sample
    if own.is_match or not (sample.is_whole and orders.is_whole):
        return True
    if kind == "suppress" and (not len(sample.rows) or is_by_address(own, links)):
        return True
    ours, theirs = (min(each, default="") for each in (sample.ids(own.own), orders.ids(own.theirs)))
    why = (
        f"its {own.own!r} has ids such as {ours!r}, and {own.theirs!r} of the orders such as {theirs!r}. Export both "
        "with the same kind of id" + (", or give an audience with both" if kind == "suppress" else "")
    )
    _unused(sample, why, choices, is_wanted=is_given or own.side == "customer")
    return False


def is_by_address(suppress: Link, links: Mapping[str, Link]) -> bool:
    """Tell whether a list names addresses, and the audience says whose they are."""
    audience = links.get("audience")
    holds_addresses = columns.looks_like(suppress.sample.rows[suppress.own], EMAIL)
    return bool(audience and address_of(audience.sample) and holds_addresses)


def _unused(sample: Preview, why: str, choices: Choices, is_wanted: bool = False) -> None:
    """Name a file that no setting reads. One that could take people or products out is a question."""
    text = f"{sample.source} is not used: {why}."
    takes_out = _taking_out(sample)
    if is_wanted or says_left(file_name(sample)) or _is_named(sample, "suppress"):
        choices.ask(text)
    elif takes_out:
        choices.ask(
            f"{text} Its {listing(takes_out)} would take products or people out. Join it to the file that is used."
        )
    else:
        choices.notes.append(text)


def _taking_out(sample: Preview) -> list[str]:
    """List the columns of a file that say what is on sale, or who gave consent."""
    roles = ("stock", "product_status", "on_sale", "in_stock", "retired", "consent", "refusal")
    return list(dict.fromkeys(column for role in roles for column in known.named(role, sample.columns)))


def _ask_of_rival(kind: str, rival: Link, links: dict[str, Link], choices: Choices) -> None:
    used = links[kind].sample
    source = rival.sample.source
    if kind == "catalog":
        _unused(rival.sample, f"{used.source} is the catalogue", choices)
    elif kind == "audience":
        choices.ask(
            f"{used.source} and {source} could both say who gets a list, and only {used.source} is used. If both hold "
            "consent, join them into one file.",
            *({kind: each.sample.source, "audience_id_col": each.own} for each in (links[kind], rival)),
        )
    else:
        choices.ask(
            f"{source} and {used.source} both name people who left. Put them in one folder, and give it as suppress."
        )


def ask_of_running_numbers(kind: str, found: Link, choices: Choices) -> None:
    """Ask where only an overlap of numbers says that a file's ids are the orders' customers."""
    own, theirs = known.folded(found.own), known.folded(found.theirs)
    is_plain = re.fullmatch(PLAIN_ID, own) or (own in ("id", "entityid") and not _is_named(found.sample, "newsletter"))
    if own != theirs and not is_plain and _are_numbers(found.sample, found.own):
        choices.ask(
            f"Does {found.own!r} of {found.sample.source} hold the same numbers as {found.theirs!r} of the orders? "
            "Running numbers overlap by chance. If not, export that file with the orders' ids.",
            {f"{kind}_id_col": found.own},
        )


def describe_audience(found: Link, choices: Choices) -> pd.DataFrame:
    """Leave out those who gave no consent. Returns the rows of the others."""
    sample = found.sample
    rules = conditions.rules_of("audience", sample, [found.own])
    kept = conditions.write_condition(rules, choices, warehouse.latest_day(sample, found.own, "audience", choices))
    other_channel = rules.any(rule.bars for rule in rules.rules if rule.reason == known_columns.OTHER_CHANNEL)
    people = sample.rows[found.own]
    if (
        ids_of(people[kept]) & ids_of(people[~kept & ~other_channel & ~rules.any(rules.replaced)])
        and not rules.questions
    ):
        choices.ask(
            f"Some customers have several rows in {sample.source}, of which only some give consent. Name the column "
            "that says which is the latest as version_col, or the rows that count in audience_where.",
            *({"version_col": column} for column in columns.times(sample)),
        )
    address = address_of(sample)
    if address and address != found.own:
        choices.set("address_col", address, "an address gets one mail, and a refusal under any of its ids bars it")
    return sample.rows[kept]
