"""The options of the commands beside `run`. No record and no reuse key holds these."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BeforeValidator

from fairrec_spark.limits import Method
from fairrec_spark.settings.kinds import Clock, Date, Days, Number, Place, Share, Slots, Text, as_list
from fairrec_spark.settings.option import Concern, command, option

LOOKUP = command("explain", "export", "report")
COUNTING = command("measure", "statement")


class RequestSettings(Concern):
    group = "measure"

    alphas: Annotated[list[Share], BeforeValidator(as_list)] = option(
        [0, 0.25, 0.5, 0.75, 1], "like 0,0.5,1", command("sweep"), group="sweep"
    )
    ks: Annotated[list[Slots], BeforeValidator(as_list)] = option(
        [], "like 5,10,20 (default: k)", command("sweep"), group="sweep"
    )
    methods: Annotated[list[Method], BeforeValidator(as_list)] = option(
        ["fairrec", "top-k"], "to compare", command("sweep"), group="sweep"
    )

    save: Place | None = option(
        None, "write the chosen settings into this TOML file, for --config", command("tune"), group="tune"
    )

    against: Text | None = option(None, "the campaign to compare with (default: its control group)", command("measure"))
    days: Days = option(7, "purchases count for this many days from the sending")
    sent_at: Clock | None = option(None, "HH:MM on the run date, from which they count (default: the export)")
    revenue_col: Text | None = option(None, "what each row of the interactions brought in")
    mail_events: Text | None = option(None, "the mail tool's log of deliveries, opens and clicks")
    first_date: Date | None = option(None, "the first run date to measure (default: the earliest)", COUNTING)
    last_date: Date | None = option(None, "the last run date to measure (default: the latest)", COUNTING)

    by: Literal["product", "producer"] = option(
        "product", "what the statement has a row for", command("statement"), group="statement"
    )

    run_id: Text | None = option(None, "this run, in place of the published one", LOOKUP, group="choice")
    customer: Text | None = option(None, "a customer's id", LOOKUP, group="explain")
    product: Text | None = option(None, "a product's id", LOOKUP, group="explain")
    producer: Text | None = option(None, "a producer's id", LOOKUP, group="explain")

    keep_days: Number = option(
        7.0, "keep working data younger than this", command("prune"), group="prune", ge=0, le=36_500
    )
    published_before: Date | None = option(
        None, "also delete the campaign's lists dated before this", command("prune"), group="prune"
    )

    customers: Text | None = option(
        None, "a file or table of the customers to erase", command("forget"), group="forget"
    )
