"""The settings that describe the catalogue."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from fairrec_spark.init import columns, conditions, warehouse
from fairrec_spark.init.choices import Choices
from fairrec_spark.init.sides import Link
from fairrec_spark.inputs import Preview, known, known_columns, listing
from fairrec_spark.io.tables.names import quoted

MOST_NAMED = 40
LISTED_SKU = "sku=([^,|]+)"


def describe_catalog(found: Link, choices: Choices) -> pd.Series:
    """Choose the catalog's columns. Returns the product of each id that is on offer."""
    sample = found.sample
    rows = found.sample.rows
    own = rows[found.own]
    family = rows[found.own]
    parents = None
    parent = _parent_column(found)
    lists_variants = _with_listed_variants(found, choices)
    if parent and not lists_variants:
        has_zeros = (rows[parent] == "0").any()
        column = f"=nullif(string({quoted(parent)}), '0')" if has_zeros else parent
        choices.set("parent_col", column, "rows with the same value are sizes or colours of one product")
        own = _with_unnamed_parents(found, parent, choices)
        is_child = ~rows[parent].isin(["", "0"])
        family = rows[parent].where(is_child, own)
        heads = rows.loc[is_child.sort_values(kind="stable").index].groupby(family).transform("first").loc[rows.index]
        sample = replace(sample, rows=rows.where(rows != "", heads))
        parents = heads if own[~is_child].isin(rows[parent][is_child]).any() else None

    def usable(role: str) -> list[str]:
        return [each for each in known.named(role, sample.columns) if columns.filled(sample.rows[each]) > 0.1]

    for role in ("producer", "name"):
        named = usable(role)
        if named:
            choices.set(f"{role}_col", named[0], "by its name", named[:3] if role == "producer" else ())
    words = [*usable("name")[:1], *usable("category")[:1]]
    if words:
        choices.set("text_cols", words, "their words find customers for products that have not sold yet")
    categories = usable("category")
    if categories:
        choices.offer(
            "category_col", "with max_per_category = 2, no list holds more than two of one kind", categories[0]
        )
    rules = conditions.rules_of("catalog", sample, [found.own], parents)
    kept = conditions.write_condition(rules, choices, warehouse.latest_day(sample, found.own, "catalog", choices))
    if not lists_variants:
        _ask_of_missing_ids(found, family, kept, choices)
    _note_no_products(replace(sample, rows=sample.rows[kept & (rows[found.own] != "")]), found.own, choices)
    is_offered = kept & (rows[found.own] != "")
    offered = columns.as_ids(family[is_offered]).set_axis(columns.as_ids(rows[found.own][is_offered]))
    return offered[~offered.index.duplicated()].dropna()


def _with_listed_variants(found: Link, choices: Choices) -> bool:
    """Group variants that their parent's row lists, as Magento's does. Their own rows are not on show."""
    name = known.export_of(found.sample.columns).get("lists_variants")
    column = next((each for each in found.sample.columns if known.folded(each) == name), None)
    visibility = known.named("visibility", found.sample.columns)
    if not (column and visibility):
        return False
    own = quoted(found.own)
    is_shown = f"lower({quoted(visibility[0])}) != 'not visible individually'"
    listed = f"regexp_extract_all({quoted(column)}, {known_columns.sql_text(LISTED_SKU)}, 1)"
    ids = f"=CASE WHEN {is_shown} THEN coalesce({listed}, array({own})) END"
    choices.change("catalog_id_col", ids, f"a product's variants stand in its {column}")
    choices.set("parent_col", f"=CASE WHEN {is_shown} THEN {own} END", "a variant counts for the product that lists it")
    return True


def _note_no_products(sample: Preview, own: str, choices: Choices) -> None:
    """Name the rows on sale that look like a gift card or a free sample. Each would get its floor."""
    rows = sample.rows
    is_odd = pd.Series(False, rows.index)
    names = known.named("name", sample.columns)[:1]
    for column in (*names, *known.named("category", sample.columns)):
        is_odd |= conditions.words_of(rows[column]).str.count(known.KNOWN["files"]["no_product"]) > 0
    for column in known.named("gift_card", sample.columns):
        is_odd |= conditions.matches(rows[column], known.CELLS["yes"])
    for column in known.named("price", sample.columns)[:1]:
        is_odd |= rows[column].str.fullmatch(r"0+([.,]0+)?")
    odd = rows[is_odd]
    if 0 < len(odd) < len(rows) / 2:
        ids = ", ".join(map(known_columns.sql_text, odd[own].unique()[:MOST_NAMED]))
        choices.notes.append(
            f"These may be no products to recommend, and each would be put on lists: "
            f"{listing(list(odd[[*names, own][0]].unique()))}. To leave them out, add to catalog_where: "
            f"AND string({quoted(own)}) NOT IN ({ids})"
        )


def _parent_column(found: Link) -> str | None:
    rows = found.sample.rows
    for parent in known.named("parent", found.sample.columns):
        members = rows[(rows[found.own] != "") & ~rows[parent].isin(["", "0"])]
        if members[parent].duplicated().any() and parent != found.own:
            return parent
    return None


def _with_unnamed_parents(found: Link, parent: str, choices: Choices) -> pd.Series:
    """Give a parent with no SKU the id by which its variants name it, such as id:101. Returns each row's id."""
    rows = found.sample.rows
    own = found.sample.rows[found.own]
    prefix = known.export_of(found.sample.columns).get("unnamed_parents")
    if not prefix or not rows[parent].str.startswith(prefix).any():
        return own
    number = known.named("id", found.sample.columns)[0]
    sql = f"=coalesce({quoted(found.own)}, concat({known_columns.sql_text(prefix)}, {quoted(number)}))"
    choices.change("catalog_id_col", sql, f"a parent with no {found.own} is known to its variants by its {number}")
    return own.where(own != "", prefix + rows[number])


def _ask_of_missing_ids(found: Link, family: pd.Series, kept: pd.Series, choices: Choices) -> None:
    """Ask about the products on sale that lack the chosen id. Other rows without one hold an image or the like."""
    rows = found.sample.rows
    names = known.named("name", found.sample.columns)[:1]
    if not names:
        return
    has_id = rows[found.own] != ""
    lacking = rows[names[0]][kept & ~has_id & (rows[names[0]] != "") & ((family == "") | ~family.isin(family[has_id]))]
    if not len(lacking):
        return
    so_far = choices.values.get("catalog_where")
    has_one = f"{quoted(found.own)} IS NOT NULL"
    parents = known.named("parent", found.sample.columns)[:1]
    choices.ask(
        f"These products of {found.sample.source} have no {found.own!r}: {listing(list(lacking.unique()))}. Their "
        "purchases cannot be matched, so their buyers may be offered them again. Give each an id in the shop. Until "
        "then, are they left out" + (f", or known by their {parents[0]!r}?" if parents else "?"),
        {"catalog_where": f"{so_far} AND {has_one}" if so_far else has_one},
        *({"parent_col": parent} for parent in parents),
    )
