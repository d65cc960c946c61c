"""What a run asks of each input: its columns by role, its condition, and how its files are written."""

from __future__ import annotations

import re
from typing import NamedTuple

from fairrec_spark.inputs import known_columns
from fairrec_spark.inputs.columns import OWN, Wanted
from fairrec_spark.inputs.ids import IdPolicy, policy_of
from fairrec_spark.inputs.opened import Writing
from fairrec_spark.inputs.roles import of_versions
from fairrec_spark.inputs.specs import KINDS, InputSpec
from fairrec_spark.inputs.sql_text import Sql, expression, without_alias
from fairrec_spark.settings import FileSettings, Settings, flag

OF_A_LINE = ("order", "line", "version")  # the roles that no line takes from its order


class Request(NamedTuple):
    kind: InputSpec
    roles: list[Wanted]
    files: FileSettings
    writing: Writing
    condition: Sql | None = None
    exported: tuple[Sql, ...] = ()  # the expressions of --export-cols
    sheet: str | None = None
    eligibility: Sql | None = None  # for the audience and the catalog
    floor: Sql | None = None  # for the catalog
    seen: Sql | None = None  # for the interactions
    products_kept: str = ""  # for the interactions: the catalog's condition, which may quote the name of a fee
    keeps_titles: bool = False  # whether the names on the lines are kept, to be compared with the catalog's
    reads_consent: bool = False  # of the orders, for lack of an audience
    keeps_orders: bool = False  # whether the column of orders outlasts the filling of their lines
    has_orders: bool = False  # in a table of their own, which may hold any column but the lines' ids
    borrower: Request | None = None  # of the input that takes columns from this one
    root: str = ""  # the folder below which those named KEY=VALUE give columns

    @property
    def ids(self) -> IdPolicy:
        return policy_of(self.files)

    @property
    def needs_places(self) -> bool:
        """Whether the order of the rows matters, or the file of each."""
        is_joined = self.has_orders or self.borrower
        if self.kind.master_of == "customer":  # An id must not stand in two parts of one export.
            return True
        return not is_joined and any(wanted.role in ("order", "parent") for wanted in self.roles)

    @property
    def keeps_row_order(self) -> bool:
        """Whether the rows must stay in their file's order, for their places or for SQL that numbers them."""
        pieces = (wanted.sql.text.lower() for wanted in self.roles if wanted.sql)
        is_numbered = any("monotonically_increasing_id" in text for text in pieces)
        return is_numbered or self.needs_places or self.kind.is_matrix

    @property
    def traits(self) -> list[str]:
        """The columns of this input on which eligibility depends."""
        return self.eligibility.fields_of(str(self.kind.master_of)) if self.eligibility else []

    @property
    def own(self) -> dict[str, str]:
        """The words of all the SQL, by the role under which a column of that name is read."""
        pieces = filter(
            None, (*(wanted.sql for wanted in self.roles), self.condition, self.seen, self.floor, *self.exported)
        )
        lent = self.borrower.own.values() if self.borrower else ()  # first, so that they have the same roles in both
        words = {word.casefold(): word for each in (lent, *(sql.words for sql in pieces), self.traits) for word in each}
        return {f"{OWN}{i}": word for i, word in enumerate(words.values())}

    @property
    def wanted(self) -> list[Wanted]:
        """All the columns that a reader looks for."""
        roles = self.roles
        if self.has_orders:
            roles = [each if each.role in OF_A_LINE else each._replace(required=False) for each in roles]
        own = (Wanted(role, (word,), required=False) for role, word in self.own.items())
        return [*roles, *self._lent, *own, Wanted("known", (), required=False, known=self._known)]

    @property
    def _known(self) -> tuple[str, ...]:
        """The roles in `known.toml` of the columns that are read with no option."""
        name = self.kind.name
        if name not in known_columns.ROLES:
            return ()
        versions = ("snapshot", "action", "logged_at") if self.kind.master_of else ()
        lines = ("order", "line", "row_id") if self.kind.is_history else ()
        return (*known_columns.ROLES[name], *known_columns.ABOUT[name], "appended", "version", *versions, *lines)

    @property
    def _lent(self) -> list[Wanted]:
        """The columns that the borrower may take. A position is always one of its own."""
        asked = self.borrower.roles if self.borrower else []
        named = (each for each in asked if each.required and each.role not in OF_A_LINE and each.position is None)
        return [each._replace(required=False) for each in named]


def request_for(name: str, settings: Settings) -> Request:
    kind = KINDS[name]
    is_measuring = settings.command == "measure"

    def sql_of(option: str | None) -> Sql | None:
        text = settings.value(option) if option else None
        return Sql(flag(str(option)), text) if text else None

    asked = settings.export.export_cols if kind.keeps_cells else None
    exported = (expression("--export-cols", without_alias(item)[0]) for item in asked or ())
    return Request(
        kind=kind,
        roles=[*kind.roles(settings), *(of_versions(settings) if kind.has_versions else ())],
        files=settings.files,
        writing=Writing.of(settings),
        condition=sql_of(kind.condition),
        exported=tuple(filter(None, exported)),
        sheet=settings.files.sheet if name == _takes_the_sheet(settings) else None,
        eligibility=sql_of("eligible_where") if kind.master_of else None,
        floor=sql_of("floor_where") if kind.master_of == "product" else None,
        seen=sql_of("seen_where") if kind.is_history and not is_measuring else None,
        products_kept=(kind.is_history and settings.columns.catalog_where) or "",
        keeps_titles=kind.is_history and bool(settings.sources.catalog) and not is_measuring,
        reads_consent=kind.is_history and not (settings.sources.audience or is_measuring),
        keeps_orders=is_measuring,
        has_orders=kind.is_history and bool(settings.sources.orders),
        borrower=request_for(kind.lends_to, settings) if kind.lends_to else None,
    )


def _takes_the_sheet(settings: Settings) -> str:
    """Name the input that --sheet is for: the first workbook. Any other chooses its own as FILE#SHEET."""
    named = settings.sources.named
    books = [name for name, source in named.items() if re.search(r"(?i)\.xls[xm]$", source)]
    return [*books, *named, "interactions"][0]
