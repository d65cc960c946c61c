"""Where the results go, and what is done with them later. No reuse key holds these."""

from __future__ import annotations

from typing import Literal

from fairrec_spark.settings.allocation import FAIRREC
from fairrec_spark.settings.kinds import Date, Names, Number, Place, Text
from fairrec_spark.settings.option import CATALOG, Concern, Need, command, given, option

EXPORT = given("export")
OF_THE_SLOT = ("source", "list_source")  # in --export-cols; the second is for a catalog that has a `source` of its own
COLUMNS = Need(CATALOG.what, lambda run: CATALOG.holds(run) or set(run.value("export_cols")) <= set(OF_THE_SLOT))
LISTS = Need("lists to publish, which sweep and tune do not make", lambda run: run.command not in ("sweep", "tune"))
COMMAND_LINE = Need("the command line", lambda run: not run.from_python)


class OutputSettings(Concern):
    group = "output"

    out: Text | None = option(None, "where the tables are: a folder, a URI or table:catalog.schema")
    report: Place | None = option(
        None, "write the report to this HTML file", command("run", "sweep", "tune", "measure", "evaluate", "publish")
    )
    mlflow_experiment: Text | None = option(
        None, "log the settings, the metrics and the report to this MLflow experiment"
    )
    print_json: bool = option(False, "print the record as JSON, alone, on standard output", COMMAND_LINE, alias="json")
    dry_run: bool = option(False, "go as far as the audit and the report, but publish and export nothing", LISTS)
    publish_anyway: bool = option(False, "publish even if a guarantee failed", LISTS, FAIRREC, group="allocation")


class ExportSettings(Concern):
    group = "export"

    export: Place | None = option(None, "write the lists to this .csv or .jsonl file", command("run", "publish"))
    export_layout: Literal["long", "wide", "contacts"] = option(
        "long", "a row per recommendation, or per customer; contacts is wide with the customer first", EXPORT
    )
    # Without an export it still has an effect: the night keeps the long cells of these columns.
    export_cols: Names | None = option(
        None, "catalog columns to add for each product, like name,url,image; or source", requires=COLUMNS
    )
    export_audience_cols: Names | None = option(
        None, "audience columns to add for each customer, like email,first_name", EXPORT, requires=given("audience")
    )
    export_id_col: Text = option("customer_id", "the name of the customer column", EXPORT)
    export_blank: Text | None = option(None, "the text of cells that would be blank", EXPORT)
    export_max_mb: Number | None = option(None, "split the file between customers at this size", EXPORT, gt=0)
    export_raw: bool = option(False, "for a mail tool: no apostrophe before cells that look like formulas", EXPORT)
    recheck: bool = option(True, "export the lists as published, less only the suppressed", EXPORT)

    @property
    def is_json(self) -> bool:
        return str(self.export).lower().endswith(".jsonl")


class LookupSettings(Concern):
    group = "explain"
    needs = (command("explain", "export", "report"),)

    run_id: Text | None = option(None, "this run, in place of the published one", group="choice")
    customer: Text | None = option(None, "a customer's id")
    product: Text | None = option(None, "a product's id")
    producer: Text | None = option(None, "a producer's id")


class PruneSettings(Concern):
    group = "prune"
    needs = (command("prune"),)

    keep_days: Number = option(7.0, "keep working data younger than this", ge=0, le=36_500)
    published_before: Date | None = option(None, "also delete the campaign's lists dated before this")


class ForgetSettings(Concern):
    group = "forget"
    needs = (command("forget"),)

    customers: Text | None = option(None, "a file or table of the customers to erase")
