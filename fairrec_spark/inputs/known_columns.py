"""The rules about known columns, which `init` and a run share.

They say which rows a column of consent, status, stock or deletion leaves out, and what only the user can settle. They
are written once, on `Cells`, which `init` makes of a sample in pandas and a run of the whole input in Spark.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import combinations
from typing import Any, NamedTuple, Protocol

from fairrec_spark.inputs import known
from fairrec_spark.inputs.columns import listing, plain_name
from fairrec_spark.inputs.known import CELLS
from fairrec_spark.inputs.sql_text import Sql
from fairrec_spark.io.ids.spelling import NO_ID
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.settings.questions import Question

Mask = Any  # true or false for each row: a pandas Series or a Spark Column

BLANK = "|".join(["", *map(re.escape, NO_ID)])
UNTRACKED = 0.9  # If this share of the products has no stock, the shop may not count it.

# The reasons for which rows are left out, beside those of the gates in `known.toml`.
DELETED, REPLACED = "marked as deleted", "marked as replaced"
NO_CONSENT, OTHER_CHANNEL, NOT_ACTIVE, SOLD_OUT = "no consent", "consent for another channel", "not active", "sold out"
CANCELLED, CART, TEST, RETURNED = "cancelled order", "open cart", "test order", "returned order"
SECOND_LINE, FEE, NO_MAILBOX = "second line of one purchase", "a fee, and no product", "no mailbox"
REASONS = (
    *(DELETED, REPLACED, NO_CONSENT, OTHER_CHANNEL, NOT_ACTIVE, SOLD_OUT, "not on sale"),
    *(CANCELLED, CART, TEST, RETURNED, SECOND_LINE, FEE, NO_MAILBOX),
)

# The roles in `known.toml` of the columns that the rules look at, by input.
_MARKS = ("deleted", "deleted_at", "change", "ended", "current")
_PRODUCT_GATES = ("product_status", "on_sale", "visibility", "in_stock", "retired")
_OF_ORDERS = (*_MARKS, "status", "cancelled", "cancelled_at", "test", "consent")
ROLES = {
    "interactions": (*_OF_ORDERS, "second_line", "title"),
    "orders": _OF_ORDERS,
    "catalog": (*_MARKS, *_PRODUCT_GATES, "retired_at", "flag", "stock", "tracker", "oversells", "name"),
    "audience": (
        *(*_MARKS, "consent", "refusal", "refused_at", "about_consent", "any_status", "channel", "topic"),
        *("account_status", "active", "retired", "retired_at", "flag"),
    ),
}
# Those of the columns that say what a row is about. Rows that differ in one are no versions of each other.
ABOUT = {
    "interactions": ("store",),
    "orders": ("store",),
    "catalog": ("store", "place"),
    "audience": ("store", "channel", "topic"),
}


class Cells(Protocol):
    """The rows of one input. A cell is text without spaces around it, and a null is a blank."""

    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def header(self) -> Sequence[str]:
        """All the input's columns, of which `columns` may be only the known ones."""

    @property
    def has_parents(self) -> bool: ...

    def everyone(self) -> Mask: ...

    def matches(self, column: str, pattern: str, of_parent: bool = False) -> Mask:
        """Tell where the whole cell, or that of the parent's row, fits a regular expression in any letter case."""

    def is_future(self, column: str) -> Mask:
        """Tell where the cell is a time that is still to come."""

    def count(self, masks: Sequence[Mask]) -> list[int]:
        """Count the rows of each mask, in one pass."""

    def values(self, column: str, mask: Mask) -> list[str]:
        """List the first few distinct cells of some rows, in lower case."""


class Rule(NamedTuple):
    reason: str
    bars: Mask  # the rows that it leaves out
    sql: Callable[[], str] | None  # a condition that keeps the others; None if the user's names the column
    column: str


@dataclass
class ColumnRules:
    """What the known columns of one input say. `rules_for` fills it in."""

    cells: Cells
    where: str
    option: str  # the setting of its condition
    condition: Sql  # which may be empty
    meets: Mask  # the rows that meet the condition
    rules: list[Rule] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)
    refusals: list[Mask] = field(default_factory=list)  # rows in which a person says no, and not just nothing
    replaced: list[Mask] = field(default_factory=list)  # rows that a later one has replaced, whatever the condition
    returned: list[Mask] = field(default_factory=list)  # rows whose status says so, whatever the condition
    unseen: Collection[str] = ()  # the columns that the condition cannot see, as another table has their names
    taken: set[str] = field(default_factory=set)  # the columns that have a rule, or another use

    @property
    def kept(self) -> Mask:
        return self.meets & ~self.any(rule.bars for rule in self.rules)

    @property
    def is_lifted(self) -> bool:
        return self.condition.given.strip(" ()").lower() == "true"

    def any(self, masks: Iterable[Mask]) -> Mask:
        return reduce(operator.or_, masks, ~self.cells.everyone())

    def find(self, *roles: str) -> list[str]:
        """List the columns of these roles that have no use yet."""
        named = (column for role in roles for column in known.named(role, self.cells.columns))
        return [column for column in dict.fromkeys(named) if column not in self.taken]

    def names(self, column: str) -> bool:
        return column not in self.unseen and is_named_by(self.condition.words, column)

    def add(self, column: str, reason: str, bars: Mask, sql: Callable[[], str]) -> None:
        """Add a rule that yields wholly to a condition that names its column."""
        self.taken.add(column)
        if not self.names(column):
            self.rules.append(Rule(reason, bars, sql, column))

    def ask(self, text: str, *conditions: str) -> None:
        so_far = f"({self.condition.given}) AND " if self.condition.given else ""
        self.questions.append(Question(text, [{self.option: so_far + each} for each in conditions]))


def rules_for(name: str, found: ColumnRules, also: str = "") -> ColumnRules:
    """Fill in the rules for the input of that name. `also` is another condition, whose quoted names are no fees."""
    _marks(found)
    if name in ("interactions", "catalog"):
        _fees(found, "name" if name == "catalog" else "title", also)
    if name == "interactions":
        _second_lines(found)
    if found.is_lifted:
        return found
    if name == "audience":
        _people(found)
    elif name == "catalog":
        _products(found)
    else:
        _orders(found)
    return found


def is_named_by(words: Iterable[str], column: str) -> bool:
    """Tell whether some words of SQL name a column, or each step of its path."""
    plain = set(map(plain_name, words))
    return plain_name(column) in plain or plain.issuperset(map(plain_name, column.split(".")))


def version_columns(columns: Sequence[str], is_master_list: bool) -> list[str]:
    """List the columns that may put the rows of one id in order, the surest first.

    >>> version_columns(["updated_at", "_airbyte_extracted_at", "_ab_cdc_lsn", "dt"], is_master_list=True)
    ['_ab_cdc_lsn', '_airbyte_extracted_at', 'updated_at', 'dt']
    """
    roles = ["appended", "version"]
    if is_master_list:
        roles += ["snapshot", *(["logged_at"] if known.named("action", columns) else [])]
    return list(dict.fromkeys(column for role in roles for column in known.named(role, columns)))


def version_steps(columns: Sequence[str]) -> list[tuple[str, str, int]]:
    """Order the rows of one version, as a column, a pattern and a step from 0; the last that fits counts.

    A deletion often keeps the time of the row that it deletes. In Delta's change feed it comes before its commit's
    other rows.
    """
    steps = [(column, CELLS["yes"], 1) for column in known.named("deleted", columns)]
    for column in known.named("change", columns):
        is_delta = known.folded(column) == "changetype"
        steps.append((column, CELLS["retracting"], -1) if is_delta else (column, CELLS["deleting"], 1))
    return steps


def consent_of_orders(columns: Sequence[str]) -> str | None:
    """Find the column in which an order says whether its customer accepts marketing."""
    return next((each for each in known.named("consent", columns) if not known.is_named("not_mail", each)), None)


def latest_day(column: str) -> str:
    return f"{quoted(column)} = max({quoted(column)}) OVER ()"


def snapshot_question(column: str, where: str, name: str) -> Question:
    return Question(
        f"The latest {column!r} of {where} has at most half of its ids. Does each day hold only the changes, so that "
        "the latest row of every id counts, or does it list everything?",
        [{"version_col": column}, {f"{name}_where": latest_day(column)}],
    )


def sql_text(cell: str) -> str:
    """Quote a cell for Spark SQL, so that it stays text."""
    return "'" + cell.replace("\\", "\\\\").replace("'", "\\'") + "'"


def is_one_of(column: str, words: Iterable[str]) -> str:
    """Write the SQL that tests a column, which is already quoted, for some words in lower case."""
    return f"lower(trim(string({column}))) IN ({', '.join(map(sql_text, dict.fromkeys(words)))})"


def _is_none_of(column: str, words: Iterable[str]) -> str:
    return f"lower(coalesce(string({quoted(column)}), '')) NOT IN ({', '.join(map(sql_text, dict.fromkeys(words)))})"


def _keeping(cells: Cells, column: str, usual: Sequence[str], pattern: str, keeps_blanks: bool) -> str:
    """Write a condition that lists what to keep: the `usual` cells, and those of today's that fit the pattern."""
    words = [*usual, *cells.values(column, cells.matches(column, pattern))]
    test = is_one_of(quoted(column), words)
    return f"({quoted(column)} IS NULL OR {test})" if keeps_blanks else test


def _quoted_values(condition: Sql, column: str | None = None) -> str:
    """Make the pattern of the cells that a condition quotes, beside one column or anywhere.

    Letter case counts unless the condition folds it, so that `status != 'no'` does not pass for quoting `No`.
    """
    folds_case = {"lower", "upper", "lcase", "ucase", "ilike"} & {token.lower() for token in condition.tokens}
    patterns = ["(?!)"]
    for tokens in condition.comparisons():
        if column and not is_named_by((token.strip("`") for token in tokens if token[0] not in "'\""), column):
            continue
        for token in tokens:
            word = token.lower()
            if token[0] in "'\"":
                text = re.escape(re.sub(r"\\(.)", r"\1", token[1:-1]))
                patterns.append(text if folds_case else f"(?-i:{text})")
            elif word in ("true", "false"):
                patterns.append(CELLS["yes" if word == "true" else "no"])
            elif word.isdecimal():
                patterns.append(rf"'?-?{word}(\.0)?")
            elif word in ("null", "coalesce", "nvl", "ifnull", "isnull"):
                patterns.append(BLANK)
    return "|".join(patterns)


def _is_known_no(found: ColumnRules, column: str, pattern: str) -> Mask:
    """Tell the cells that fit a pattern, but for those that the condition quotes and keeps."""
    is_no = found.cells.matches(column, pattern)
    if not found.names(column):
        return is_no
    return is_no & ~(found.meets & found.cells.matches(column, _quoted_values(found.condition, column)))


# Marks that every input may have


def _marks(found: ColumnRules) -> None:
    cells = found.cells
    for column in found.find("deleted"):
        is_live = cells.matches(column, f"{BLANK}|{CELLS['no']}")
        found.add(column, DELETED, ~is_live, partial(_keeping, cells, column, ["false", "0"], CELLS["no"], True))
    for column in found.find("deleted_at"):
        _dated(found, column, DELETED)
    for column in found.find("ended"):
        found.replaced.append(_has_time(cells, column) & ~cells.is_future(column))
        found.add(column, REPLACED, found.replaced[-1], partial(_not_ended, column))
    for column in found.find("current"):
        found.replaced.append(~cells.matches(column, CELLS["yes"]))
        sql = partial(_keeping, cells, column, ["true", "1"], CELLS["yes"], False)
        found.add(column, REPLACED, found.replaced[-1], sql)
    for column in found.find("change"):
        found.replaced.append(cells.matches(column, CELLS["replaced"]))
        is_gone = cells.matches(column, CELLS["deleting"]) | found.replaced[-1]
        found.add(column, DELETED, is_gone, partial(_is_none_of, column, ["d", "delete", "deleted", "update_preimage"]))


def _has_time(cells: Cells, column: str) -> Mask:
    return ~cells.matches(column, f"{BLANK}|{CELLS['never']}")


def _not_ended(column: str) -> str:
    return f"({quoted(column)} IS NULL OR {quoted(column)} > current_timestamp())"


def _dated(found: ColumnRules, column: str, reason: str) -> None:
    """Leave out the rows that have a time in a column such as deleted_at."""
    found.add(column, reason, _has_time(found.cells, column), partial(_is_unset, found.cells, column, CELLS["never"]))


def _is_unset(cells: Cells, column: str, pattern: str) -> str:
    """Write the condition that a cell is blank, or holds one of today's stand-ins for that."""
    stand_ins = cells.values(column, cells.matches(column, pattern))
    is_blank = f"{quoted(column)} IS NULL"
    return f"({is_blank} OR {is_one_of(quoted(column), stand_ins)})" if stand_ins else is_blank


def fee_pattern(*conditions: str) -> str:
    """Make the pattern of the whole names of fees, but for those that a condition quotes."""
    quoted_names = "|".join(_quoted_values(Sql("", each)) for each in conditions)
    return f"(?!(?:{quoted_names})$)(?:{CELLS['fee']})"


def _fees(found: ColumnRules, role: str, also: str) -> None:
    for column in known.named(role, found.cells.columns)[:1]:
        is_fee = found.cells.matches(column, fee_pattern(found.condition.given, also))
        found.rules.append(Rule(FEE, is_fee, None, column))


# Orders


def _second_lines(found: ColumnRules) -> None:
    for column in found.find("second_line"):
        is_second = ~found.cells.matches(column, f"{BLANK}|0")
        found.add(column, SECOND_LINE, is_second, partial(_is_unset, found.cells, column, "0"))


def _orders(found: ColumnRules) -> None:
    """Leave out what was no purchase. Any other status is one, so nothing here needs a look at the rows."""
    cells = found.cells
    for column in found.find("status"):
        sql = None if found.names(column) else partial(_without_undone, cells, column)
        found.returned.append(cells.matches(column, known.statuses("returned")))
        for kind, reason in (("returned", RETURNED), ("cancelled", CANCELLED), ("cart", CART)):
            found.rules.append(Rule(reason, _is_known_no(found, column, known.statuses(kind)), sql, column))
    for role, reason in (("cancelled", CANCELLED), ("test", TEST)):
        for column in found.find(role):
            is_so = cells.matches(column, CELLS["yes"])
            found.add(column, reason, is_so, partial(_without, cells, column, ["true", "1"], CELLS["yes"]))
    for column in found.find("cancelled_at"):
        _dated(found, column, CANCELLED)


def _without(cells: Cells, column: str, usual: Sequence[str], pattern: str) -> str:
    return _is_none_of(column, sorted({*usual, *cells.values(column, cells.matches(column, pattern))}))


def _without_undone(cells: Cells, column: str) -> str:
    kinds = known.KNOWN["statuses"]
    usual = [word for kind in kinds.values() for word in kind["usual"]]
    return _without(cells, column, usual, "|".join(map(known.statuses, kinds)))


# Gates, which list what to keep


class CellCounts(NamedTuple):
    """How many cells of a column are of each kind."""

    filled: int
    yes: int  # by the gate of consent
    no: int
    subscriptions: int  # words such as subscribed and unsubscribed


def _tallies(cells: Cells, columns: Sequence[str]) -> dict[str, CellCounts]:
    gate = known.gate_of("consent")
    patterns = (f"(?!(?:{BLANK})$)(?s:.*)", gate.kept, gate.barred, CELLS["subscription"])
    counts = cells.count([cells.matches(column, pattern) for column in columns for pattern in patterns])
    width = len(patterns)
    return {column: CellCounts(*counts[width * place : width * (place + 1)]) for place, column in enumerate(columns)}


def _gate(found: ColumnRules, column: str, role: str, follows_parent: bool = False) -> tuple[str, Mask] | None:
    """Apply a gate. Returns its column with the cells that are not known, unless the condition judges those."""
    cells = found.cells
    gate = known.gate_of(role)
    found.taken.add(column)
    if found.names(column):
        barred = f"{gate.barred}|{BLANK}" if role == "consent" else gate.barred
        found.rules.append(Rule(gate.reason, _is_known_no(found, column, barred), None, column))
        return None
    kept = f"{gate.kept}|{BLANK}" if gate.keeps_blanks else gate.kept
    bars = ~cells.matches(column, kept)
    if follows_parent:
        bars |= ~cells.matches(column, f"{kept}|{BLANK}", of_parent=True)
    found.rules.append(Rule(gate.reason, bars, partial(_gate_sql, cells, column, role, follows_parent), column))
    return role, ~cells.matches(column, f"{gate.kept}|{gate.barred}|{BLANK}")


def _gate_sql(cells: Cells, column: str, role: str, follows_parent: bool = False) -> str:
    gate = known.gate_of(role)
    own = _keeping(cells, column, gate.usual, gate.kept, gate.keeps_blanks)
    if not follows_parent:
        return own
    words = [*gate.usual, *cells.values(column, cells.matches(column, gate.kept))]
    return f"{own} AND (parent.{quoted(column)} IS NULL OR {is_one_of(f'parent.{quoted(column)}', words)})"


class _Doubt(NamedTuple):
    """A question that is asked if any of some rows exist."""

    rows: Mask
    ask: Callable[[], None]


def _gates(found: ColumnRules, roles: dict[str, str], live: Mask) -> list[_Doubt]:
    """Apply the gate of each column, by its role."""
    notes = []
    for column, role in roles.items():
        judged = _gate(found, column, role, found.cells.has_parents and role != "in_stock")
        if judged:
            unknown = judged[1] & live
            notes.append(_Doubt(unknown, partial(_ask_of_unknown, found, column, role, unknown)))
    return notes


def _ask_of_unknown(found: ColumnRules, column: str, role: str, unknown: Mask) -> None:
    cells = found.cells
    gate = known.gate_of(role)
    words = cells.values(column, unknown)
    with_them = "|".join([gate.kept, *map(re.escape, words)])
    found.ask(
        f"{column!r} of {found.where} has values that are not known: {listing(words)}. Do their rows stay out, or in?",
        _gate_sql(cells, column, role),
        _keeping(cells, column, gate.usual, with_them, gate.keeps_blanks),
    )


def _flags(found: ColumnRules, tallies: dict[str, CellCounts], live: Mask) -> list[_Doubt]:
    """Ask about a column of yes and no whose name speaks of leaving out, but does not say which cell does."""
    notes = []
    for column in found.find("flag"):
        tally = tallies[column]
        if tally.yes + tally.no == tally.filled and not found.names(column):
            is_yes = found.cells.matches(column, CELLS["yes"])
            notes.append(_Doubt(is_yes & live, partial(_ask_of_flag, found, column)))
    return notes


def _ask_of_flag(found: ColumnRules, column: str) -> None:
    name = quoted(column)
    found.ask(
        f"{column!r} of {found.where} may mark rows to leave out. Does a yes in it leave a row out, or mean nothing?",
        _gate_sql(found.cells, column, "retired"),
        f"({name} IS NULL OR {name} IS NOT NULL)",
    )


def _ask_where_needed(found: ColumnRules, notes: Sequence[_Doubt]) -> None:
    for doubt, rows in zip(notes, found.cells.count([each.rows for each in notes]), strict=True):
        if rows:
            doubt.ask()


# People


def _people(found: ColumnRules) -> None:
    cells = found.cells
    for column in found.find("retired_at"):
        _dated(found, column, NOT_ACTIVE)
    candidates = found.find("consent", "refusal", "about_consent", "any_status", "active", "retired", "flag")
    tallies = _tallies(cells, candidates)
    consents, refusals = _consent_columns(found, tallies)
    refused_at = found.find("refused_at")
    found.taken.update(consents, refusals, refused_at)

    chosen = _of_our_medium([column for column in consents if found.names(column)])
    if chosen and all(known.is_named("not_mail", column) for column in chosen):  # Leaving the mail is no refusal then.
        refusals = [
            each for each in refusals if known.is_named("any_contact", each) or known.is_named("not_mail", each)
        ]
        refused_at = []
    named = [column for column in consents if found.names(column)]
    consents = list(dict.fromkeys([*(chosen or _of_our_medium(consents)), *named]))
    refusals = [each for each in refusals if found.names(each) or _suits(each, consents)]
    if consents or refusals:
        _channels(found)

    live = found.kept
    roles = dict.fromkeys(consents, "consent") | dict.fromkeys(refusals, "refusal")
    for role in ("account_status", "active", "retired"):
        roles |= {column: role for column in found.find(role) if tallies[column].filled}
    notes = [*_gates(found, roles, live), *_flags(found, tallies, live)]
    for column in refused_at:
        _dated(found, column, NO_CONSENT)
    is_current = ~found.any([*found.replaced, *(rule.bars for rule in found.rules if rule.reason in _NOT_ABOUT_US)])
    found.refusals += [_has_time(cells, column) & is_current & ~found.kept for column in refused_at]
    for column in (*consents, *refusals):
        found.refusals.append(_is_known_no(found, column, known.gate_of(roles[column]).barred) & is_current)

    if consents[1:] and not named:
        said = [cells.matches(column, known.gate_of("consent").kept) for column in consents]
        disagree = found.any((one != other) for one, other in combinations(said, 2))
        notes.append(_Doubt(disagree & live, partial(_ask_which_consent, found, consents, tallies)))
    _ask_where_needed(found, notes)
    if consents or refusals:
        _topics(found, live)


_NOT_ABOUT_US = (DELETED, OTHER_CHANNEL)  # A no in such a row is no refusal of the mail.


def _consent_columns(found: ColumnRules, tallies: dict[str, CellCounts]) -> tuple[list[str], list[str]]:
    """Find the columns in which yes means consent, and those in which it means a refusal.

    A name that is not known itself needs evidence in the cells: a word such as unsubscribed or, if the name speaks of
    consent and no better column is there, nothing but yes and no.
    """
    consents = found.find("consent")
    refusals = found.find("refusal")
    has_usual = bool(consents)
    for column in found.find("about_consent", "any_status"):
        tally = tallies[column]
        is_yes_or_no = known.is_named("about_consent", column) and 0 < tally.filled == tally.yes + tally.no
        if column in (*consents, *refusals):
            continue
        if known.is_named("negated", column):
            refusals += [column] if is_yes_or_no else []
        elif tally.subscriptions or (is_yes_or_no and (not has_usual or known.is_named("not_mail", column))):
            consents.append(column)
    return consents, refusals


def _of_our_medium(consents: list[str]) -> list[str]:
    """Pass over consent to cookies or terms, and to text messages or calls unless that is all there is to go by."""
    ours = [column for column in consents if not known.is_named("other_medium", column)]
    return ours or [column for column in consents if known.is_named("not_mail", column)]


def _suits(refusal: str, consents: Sequence[str]) -> bool:
    """Tell whether a refusal is of the medium that these columns of consent are about."""
    if not known.is_named("not_mail", refusal) and not known.is_named("other_medium", refusal):
        return True
    media = [re.findall("push|sms|whatsapp|phone|postal", known.folded(each)) for each in (refusal, *consents)]
    return media[0] in media[1:] if consents else media[0] == ["push"]


def _channels(found: ColumnRules) -> None:
    for column in found.find("channel"):
        is_other = found.cells.matches(column, CELLS["other_channel"])
        sql = partial(_without, found.cells, column, ["sms", "push"], CELLS["other_channel"])
        found.add(column, OTHER_CHANNEL, is_other, sql)


def _topics(found: ColumnRules, live: Mask) -> None:
    for column in found.find("topic"):
        topics = [] if found.names(column) else found.cells.values(column, live & ~found.cells.matches(column, BLANK))
        if topics[1:]:
            found.ask(
                f"The consent in {found.where} is to several values of {column!r}. Which one is this mail?",
                *(is_one_of(quoted(column), [topic]) for topic in topics[:5]),
            )


def _ask_which_consent(found: ColumnRules, columns: Sequence[str], tallies: dict[str, CellCounts]) -> None:
    counts = " and ".join(f"{tallies[column].yes:,} in {column!r}" for column in columns)
    each = [_gate_sql(found.cells, column, "consent") for column in columns]
    found.ask(
        f"The columns of consent in {found.where} disagree: the rows that say yes are {counts}. Which counts here?",
        *each,
        " AND ".join(each),
    )


# Products


def _products(found: ColumnRules) -> None:
    for column in found.find("retired_at"):
        _dated(found, column, NOT_ACTIVE)
    tallies = _tallies(found.cells, found.find(*_PRODUCT_GATES, "flag", "stock"))
    live = found.kept
    flags = found.find("in_stock", "product_status")
    roles = {column: role for role in _PRODUCT_GATES for column in found.find(role) if tallies[column].filled}
    notes = [*_gates(found, roles, live), *_flags(found, tallies, live)]
    stocks = [column for column in found.find("stock") if tallies[column].filled]
    # Magento's parents have no stock of their own, and its flag says whether any variant has.
    if stocks and not any(map(found.names, stocks)) and "lists_variants" not in known.export_of(found.cells.header):
        places = known.KNOWN["columns"]["stock"][1]
        of_places = [column for column in stocks if re.fullmatch(places, known.folded(column))]
        notes += _stock(found, of_places if stocks[0] in of_places else stocks[:1], flags)
    _ask_where_needed(found, notes)


def _stock(found: ColumnRules, stocks: Sequence[str], flags: Sequence[str]) -> list[_Doubt]:
    """Keep what is in stock in any place, what is not counted, and what is sold all the same."""
    cells = found.cells
    gate = known.gate_of("in_stock")
    some = f"{CELLS['some_stock']}|{gate.kept}"
    none = f"{CELLS['no_stock']}|{gate.barred}"
    exempt = {column: CELLS["awaited"] for column in flags}
    exempt |= {column: f"{CELLS['untracked']}|{BLANK}" for column in found.find("tracker")}
    exempt |= {column: CELLS["oversells"] for column in found.find("oversells")}

    is_left = found.any(cells.matches(column, pattern) for column, pattern in exempt.items())
    is_left |= reduce(operator.and_, (cells.matches(column, BLANK) for column in stocks))
    for column in stocks:
        is_left |= cells.matches(column, some)
        is_shared = cells.matches(column, "parent")  # WooCommerce's word for a stock that variants share
        is_left |= is_shared & ~cells.matches(column, none, of_parent=True) if cells.has_parents else is_shared
    on_sale = found.kept
    sql = partial(_stock_sql, cells, stocks, exempt)
    found.rules.append(Rule(SOLD_OUT, ~is_left, sql, stocks[0]))
    found.taken.update(stocks)

    products, sold_out = cells.count([on_sale, on_sale & ~is_left])
    if products and sold_out >= UNTRACKED * products:
        name = quoted(stocks[0])
        found.ask(
            f"{stocks[0]!r} of {found.where} has no stock for {sold_out:,} of {products:,} products. Are they sold "
            "out, or does the shop not count its stock?",
            sql(),
            f"({name} IS NULL OR {name} IS NOT NULL)",
        )
    unknown = {column: on_sale & ~cells.matches(column, f"{some}|{none}|{BLANK}|parent") for column in stocks}
    return [_Doubt(rows, partial(_ask_of_stock, found, column, rows, sql)) for column, rows in unknown.items()]


def _ask_of_stock(found: ColumnRules, column: str, unknown: Mask, sql: Callable[[], str]) -> None:
    words = found.cells.values(column, unknown)
    is_word = is_one_of(quoted(column), words)
    found.ask(
        f"{column!r} of {found.where} has values that are not known: {listing(words)}. Are they sold out, or in stock?",
        f"NOT coalesce({is_word}, false) AND {sql()}",
        f"({is_word} OR {sql()})",
    )


def _stock_sql(cells: Cells, stocks: Sequence[str], exempt: dict[str, str]) -> str:
    all_blank = " AND ".join(f"{quoted(column)} IS NULL" for column in stocks)
    tests = [f"({all_blank})" if stocks[1:] else all_blank]
    for column in stocks:
        name = quoted(column)
        some = f"{CELLS['some_stock']}|{known.gate_of('in_stock').kept}"
        words = cells.values(column, cells.matches(column, some) & ~cells.matches(column, r"[\d.,]+"))
        tests += [is_one_of(name, words)] if words else []
        tests += [f"{name} > 0"] if not words or cells.count([cells.matches(column, r"[\d.,]+")])[0] else []
        if cells.count([cells.matches(column, "parent")])[0]:
            of_parent = f" AND (parent.{name} IS NULL OR parent.{name} > 0)" if cells.has_parents else ""
            tests.append(f"({is_one_of(name, ['parent'])}{of_parent})")
    for column, pattern in exempt.items():
        is_listed = pattern != CELLS["awaited"]
        usual = [word for word in pattern.split("|") if word.isalnum() and word.islower()][:2] if is_listed else []
        words = [*usual, *cells.values(column, cells.matches(column, pattern) & ~cells.matches(column, BLANK))]
        words += ["backorder"] if known.is_named("in_stock", column) else []
        tests += [is_one_of(quoted(column), words)] if words else []
        tests += [f"{quoted(column)} IS NULL"] if known.is_named("tracker", column) else []
    return f"({' OR '.join(tests)})"
