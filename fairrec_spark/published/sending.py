"""What an export holds: the published lists, less whatever no longer qualifies at the hour of sending."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.errors import InputError
from fairrec_spark.inputs import Inputs, Validated, is_among
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.columns import id_text
from fairrec_spark.io.tables.output import Output
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import history, sent
from fairrec_spark.published.current_inputs import Reader
from fairrec_spark.published.export import Details, export
from fairrec_spark.published.guards import age_fault, input_faults
from fairrec_spark.published.recheck import recheck
from fairrec_spark.published.sent_record import record_export
from fairrec_spark.record import ExportFacts, Record
from fairrec_spark.report import text
from fairrec_spark.settings import Settings
from fairrec_spark.words import count


@dataclass
class Sending:
    """One export."""

    output: Output
    record: Record  # which gains what the export finds
    settings: Settings
    progress: Progress
    lines: list[str] = field(default_factory=list)  # that say what was left out or changed
    _off_offer: pa.Table | None = None
    _caches: Caches = field(default_factory=Caches)

    def write(self, sources: Mapping[str, str | DataFrame], more_suppress: Sequence[str | DataFrame]) -> list[str]:
        """Check the published lists against `sources`, which are inputs by name, and write the files."""
        is_recorded = not self.settings.output.dry_run
        for table in sent.TABLES if is_recorded else ():
            self.output.exists(table)  # One that is not ours is refused before any file is written.
        lists = history.lists_of(self.output, self.record)
        exposure = self.output.read("exposure", history.of_run(self.record))
        catalog = self.record.inputs.get("catalog")
        details = Details(exposure, None if catalog is None else catalog.columns or [], self._names(exposure))
        published = {
            "customer": self._mailed,
            "product": exposure.select(F.col("product_id").alias("product")),
        }
        try:
            now = self._read(sources, published)
            more = [self._read_another_list(each, sources, published) for each in more_suppress]
            lists = self._without_suppressed(lists, [now, *more], published)
            lists, details = self._within_audience(lists, details, now)
            lists, details = self._rechecked(lists, details, now)
            lists = self._caches.keep(lists)  # The file and its record hold the same rows.
            files = self._export(lists, details)
            self._record(lists, is_recorded)
            return files
        finally:
            self._caches.release()

    def _names(self, exposure: DataFrame) -> DataFrame:
        names = exposure.select(id_text(F.col("product_id"), dict(exposure.dtypes)["product_id"]), "name")
        if "because" in (self.settings.export.export_cols or ()) and history.has_table(self.output, "left_out"):
            names = names.union(self.output.read("left_out", history.of_run(self.record)).select("product_id", "name"))
        return names.toDF("because_text", "because_name")

    def _record(self, lists: DataFrame, is_wanted: bool) -> None:
        is_recorded = is_wanted and record_export(self.output, self.record, lists, self._off_offer)
        self.record = Record.of(self.record, ExportFacts(export_recorded=is_recorded))
        if not is_recorded:
            why = (
                "this night was first exported over a day ago, and that record stays"
                if is_wanted
                else "it is a dry run"
            )
            self.lines.append(f"This export is not recorded as sent: {why}.")

    @property
    def _mailed(self) -> DataFrame:
        lists = history.lists_of(self.output, self.record)
        return lists.where(F.col("rank") == 1).select(F.col("customer_id").alias("customer"))

    @property
    def _reader(self) -> Reader:
        # These options shaped the lists and bar nothing, so their columns may have gone.
        settings = self.settings.replace(floor_where=None, boost_col=None, text_cols=None)
        return Reader(self.output, settings, self.progress, self._caches, self._mailed)

    def _read(self, sources: Mapping[str, str | DataFrame], published: Mapping[str, DataFrame]) -> Inputs:
        if not sources:
            return Inputs()
        try:
            inputs = self._reader.read(sources)
        except InputError as error:
            raise InputError(
                f"{error} An export reads the run's inputs again. If one has moved, name it with its option; "
                "--no-recheck reads only the suppression list."
            ) from error
        self._guard(inputs)
        return self._reader.as_published(inputs, published)

    def _guard(self, inputs: Inputs) -> None:
        """Compare the inputs with those that the run read."""
        guards = self.settings.output
        faults = list(input_faults(self.record.inputs, inputs.summaries, guards.max_change))
        stale = None if self.record.accepted_change else age_fault(inputs.history, self.settings)
        found = " ".join(filter(None, (*faults, stale)))
        if found and not guards.accept_change:
            raise InputError(f"{found} Check the inputs. If they are right, export again with --accept-change.")
        if found:
            self.progress.warn(f"--accept-change let this export through the guards. {found}")

    def _read_another_list(
        self, suppress: str | DataFrame, sources: Mapping[str, str | DataFrame], published: Mapping[str, DataFrame]
    ) -> Inputs:
        """Read a further suppression list. The audience tells whose addresses it names."""
        audience = {name: source for name, source in sources.items() if name == "audience"}
        return self._reader.as_published(self._reader.read({**audience, "suppress": suppress}), published)

    def _without_suppressed(
        self, lists: DataFrame, readings: Sequence[Inputs], published: Mapping[str, DataFrame]
    ) -> DataFrame:
        barring = [each for inputs in readings for each in inputs.where(lambda kind: kind.bars == "customers")]
        named = [each.frame.select("customer") for each in barring]
        if not named:
            return lists
        suppressed = reduce(lambda a, b: a.union(b), named).distinct().toDF("customer_id")
        left_out = suppressed.count()
        if left_out and left_out == published["customer"].count():
            raise InputError(f"--suppress names all {left_out:,} customers who have a list. Give only those who left.")
        self._note_left_out(left_out, "by the suppression list")
        return lists.join(suppressed, "customer_id", "anti").select(*lists.columns) if left_out else lists

    def _within_audience(self, lists: DataFrame, details: Details, now: Inputs) -> tuple[DataFrame, Details]:
        audience = now.master_list("customer")
        asked = self.settings.export
        if not (audience and (asked.recheck or asked.export_audience_cols)):
            return lists, details
        people = self._people(audience, lists)
        lists = lists.join(people.select("customer_id"), "customer_id", "semi").select(*lists.columns)
        return lists, details._replace(people=people if self.settings.export.export_audience_cols else None)

    def _rechecked(self, lists: DataFrame, details: Details, now: Inputs) -> tuple[DataFrame, Details]:
        """Drop the slots that no longer qualify, and fill in from the spares."""
        if not (now and self.settings.export.recheck):
            return lists, details
        lists, found, cells, self._off_offer = recheck(
            self.output, self.record, lists, now, self._reader.settings, self.progress
        )
        self.record = Record.of(self.record, ExportFacts(recheck=found))
        self.lines += text.rechecking(found, has_spares=bool(self.record.options.spares))
        if cells is None:
            return lists, details
        current = details.products.drop("catalog_row").join(cells, "product_id")
        return lists, details._replace(products=current, columns=now["catalog"].summary.columns)

    def _export(self, lists: DataFrame, details: Details) -> list[str]:
        _refuse_misnamed_ids(self.record, self.settings)
        written = export(self.output, lists, details, self.record, self.settings.export)
        if written.joined:
            self.lines.append(f"Line breaks became spaces, as contacts need, in {count(written.joined, 'cell')}.")
        if written.guarded:
            self.progress.warn(
                "Cells of the export that a spreadsheet would run as formulas, and so gained an apostrophe: "
                f"{written.guarded:,}. For a file that goes straight to a mail tool, give --export-raw."
            )
        return written.files

    def _people(self, audience: Validated, lists: DataFrame) -> DataFrame:
        """Make a row of details for each customer who is still in the audience, and count the others."""
        asked = [role for role in audience.frame.columns if role.startswith("detail")]
        rows = audience.frame.select(F.col("customer").alias("customer_id"), F.struct(F.lit(0), *asked).alias("row"))
        people = rows.distinct().groupBy("customer_id").agg(F.count("*").alias("rows"), F.first("row").alias("row"))
        people = self._caches.keep(people)
        listed = lists.where(F.col("rank") == 1).join(people, "customer_id", "left")
        everyone, known, doubtful = listed.agg(F.count("*"), F.count("rows"), F.count_if(F.col("rows") > 1)).collect()[
            0
        ]
        if known == doubtful:
            raise InputError(f"No customer with a list has one usable row in {audience.where}. Check the audience.")
        if everyone > known:
            self._note_left_out(everyone - known, "as they are no longer in the audience")
        if doubtful:
            self._note_left_out(doubtful, "as their rows in the audience differ in --export-audience-cols")
        return people.where(F.col("rows") == 1).select("customer_id", *(f"row.{role}" for role in asked))

    def _note_left_out(self, customers: int, why: str) -> None:
        so_far = self.record.left_out_of_export or 0
        self.record = Record.of(self.record, ExportFacts(left_out_of_export=so_far + customers))
        if customers:
            self.lines.append(f"Left out of the export {why}: {count(customers, 'customer')}.")


def _refuse_misnamed_ids(record: Record, settings: Settings) -> None:
    """Stop if the ids get the name of another column of the audience, as `email` for customer numbers."""
    name = settings.export.export_id_col
    audience = record.inputs.get("audience")
    columns = audience.columns or [] if audience else []
    options = record.options
    tried = filter(None, (options.audience_id_col, options.customer_col, "customer_id", "id"))
    own = next((each for each in tried if each.isdecimal() or each[0] == "=" or is_among(each, columns)), "")
    own = columns[int(own) - 1] if own.isdecimal() and 0 < int(own) <= len(columns) else own
    is_own = is_among(name, [own]) or (own.startswith("=") and name.casefold() in own.casefold())
    if is_own or "export_id_col" not in settings.given or not is_among(name, columns):
        return
    raise InputError(
        f"--export-id-col only renames the column of ids, so {name!r} would not hold the audience's {name!r}. "
        f"Drop it, and give --export-audience-cols {name}."
    )
