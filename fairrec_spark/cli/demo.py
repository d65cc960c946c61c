"""`fairrec demo`: a night or an experiment on a made-up marketplace. Also `setup` and `jars`."""

from __future__ import annotations

import datetime
import logging
import tempfile
from pathlib import Path

import pandas as pd

from fairrec_spark.api.call import Call, Values
from fairrec_spark.api.fairrec import FairRec
from fairrec_spark.api.lookups import answer
from fairrec_spark.api.results import Result
from fairrec_spark.cache import cache_folder
from fairrec_spark.cli.marketplace import Marketplace
from fairrec_spark.errors import InputError
from fairrec_spark.io.session.jars import archive_path, archiving, check_java, delta_jars
from fairrec_spark.io.session.kinds import launches_here
from fairrec_spark.io.session.start import JVM, SHORT_JOB
from fairrec_spark.io.storage import has_scheme
from fairrec_spark.io.tables.names import equals, resolve_out
from fairrec_spark.io.tables.output import Output
from fairrec_spark.settings import make_settings, merge

log = logging.getLogger(__name__)

SMALL_MODEL = {"rank": 12, "iterations": 5}  # enough for the marketplace's ten kinds of product
READING = {"time_col": "time", "event_col": "event", "seen_events": "purchase"}
TRAINING = {"half_life_days": 45, "event_weights": "view=1,cart=3,purchase=10", "text_cols": "name"} | SMALL_MODEL
WEEKS = 4
OF_ONE_NIGHT = ("run_date", "report", "export")
ARMS: dict[str, Values] = {"fair": {"slice": "0-50"}, "plain": {"slice": "50-100", "method": "top-k", "alpha": 0}}


def demo(values: Values, part: str = "night") -> Result:
    return {"night": _night, "monday": _monday, "experiment": _experiment, "exports": _exports, "week": _week}[part](
        values
    )


def _prepared(values: Values) -> tuple[Path, Marketplace, Values]:
    """Write the marketplace's files beside the tables, and return the settings of a run on them."""
    out = values.get("out", "fairrec-demo")
    is_folder = not (out.startswith("table:") or has_scheme(out))
    folder = Path(resolve_out(out, is_local=True) if is_folder else tempfile.mkdtemp(prefix="fairrec-demo-"))
    market = Marketplace(make_settings(values).night.date)
    (folder / "demo-input").mkdir(parents=True, exist_ok=True)
    files = {name: str(folder / "demo-input" / f"{name}.parquet") for name in ("interactions", "catalog")}
    market.history.to_parquet(files["interactions"], index=False)
    market.catalog.to_parquet(files["catalog"], index=False)
    return folder, market, {"out": out, "spark_conf": SHORT_JOB} | READING | TRAINING | files


def _night(values: Values) -> Result:
    folder, _, defaults = _prepared(values)
    return FairRec._of(merge(defaults | {"campaign": "demo", "report": str(folder / "report.html")}, values)).publish()


def _experiment(values: Values) -> Result:
    """Send fair lists to half of the customers and top-k to the others, let a week pass, and measure."""
    folder, market, defaults = _prepared(values)
    both = merge(defaults | {"run_date": market.today, "report": str(folder / "experiment.html")}, values)
    call = Call("run", both)
    with call.output(call.settings, for_run=True) as output:  # One session serves all three commands.
        for campaign, own in ARMS.items():
            night = {key: value for key, value in both.items() if key not in ("report", "export")}
            FairRec._of(merge(night, own | {"campaign": campaign})).publish()
        week = market.week_after(_lists(output, market))
        rows = pd.concat([market.history, week.assign(event="purchase")])
        later = folder / "demo-input/a-week-later.parquet"
        rows.to_parquet(later, index=False)
        first, second = ARMS
        return FairRec._of(both | {"campaign": first, "against": second}).measure(later)


def _monday(values: Values) -> Result:
    """Send a mail on each of the last Mondays, to all but a control group, and write the campaign's page."""
    today = make_settings(values).night.date
    first_monday = today - datetime.timedelta(days=today.weekday(), weeks=WEEKS)
    folder, market, defaults = _prepared(values | {"run_date": first_monday})
    campaign = {"campaign": "weekly", "control": 0.2, "no_repeat_days": 7, "retrain_days": 7 * WEEKS}
    settings = {key: value for key, value in merge(defaults | campaign, values).items() if key not in OF_ONE_NIGHT}
    call = Call("run", settings)
    logs = []
    with call.output(call.settings, for_run=True) as output:
        for _ in range(WEEKS):
            mail = folder / f"mail-{market.today}.csv"
            FairRec._of(settings | {"run_date": market.today, "export": mail}).publish()
            logs.append(market.pass_a_week(_lists(output, market)))
            orders = market.history.merge(market.catalog[["product_id", "price"]], how="left")
            orders.to_parquet(settings["interactions"], index=False)
        pd.concat(logs).to_csv(folder / "demo-input/mail-events.csv", index=False)
        page = {"revenue_col": "price", "report": values.get("report", folder / "monday.html")}
        return FairRec._of(settings | page).measure(mail_events=folder / "demo-input/mail-events.csv")


def _lists(output: Output, market: Marketplace) -> pd.DataFrame:
    """Fetch the lists of all campaigns for the marketplace's today."""
    rows = output.fetch("recommendations", equals(run_date=market.today), ["customer_id", "product_id"])
    lists = pd.DataFrame(rows, columns=["customer_id", "product_id"]).astype(str)
    if (
        not len(lists)
        or not (lists.customer_id.str.match(r"(?i)c[0-2]\d{3}") & lists.product_id.str.fullmatch(r"P0[0-5]\d\d")).all()
    ):
        raise InputError(
            f"{output.out} has no lists of the demo's shop for {market.today}. Check --out and --run-date."
        )
    return lists


def _write(tables: dict[str, pd.DataFrame]) -> Result:
    for name in tables:
        if Path(name).exists():
            raise InputError(f"{name} exists, and was left alone. Move it, or work in an empty folder.")
    for name, table in tables.items():
        table.to_csv(name, index=False)
    lines = (f"Wrote {name}: {len(table):,} rows" for name, table in tables.items())
    return Result({"files": list(tables)}, "\n".join(lines))


def _exports(values: Values) -> Result:
    market = Marketplace(make_settings(values).night.date)
    return _write({"orders.csv": market.orders_export(market.history), "products.csv": market.products_export()})


def _week(values: Values) -> Result:
    """Write the export that the shop would have a week after it sent the latest lists under `out`."""
    settings = make_settings(values).replace(export=None, report=None)

    def question(output: Output) -> Result:
        market = Marketplace(
            settings.night.run_date or output.latest_date("recommendations", ()) or settings.night.date
        )
        rows = pd.concat([market.history, market.week_after(_lists(output, market))])
        return _write({"orders-a-week-later.csv": market.orders_export(rows)})

    return answer(Call("demo", values), settings, question)


def setup(values: Values) -> Result:
    """Run the demo in a temporary folder. That fetches the jars, compiles the kernels and loads the classes."""
    whole = make_settings(values)
    settings = whole.session
    if not launches_here(settings):
        raise InputError("setup is for the local Spark that fairrec starts. Run it without a session or a master.")
    archive = archive_path(check_java(), delta_jars(settings))
    with archiving(archive) as option, tempfile.TemporaryDirectory(prefix="fairrec-setup-") as scratch:
        conf = settings.spark_conf | {JVM: f"{settings.spark_conf.get(JVM, SHORT_JOB[JVM])} {option}"}
        log.info("Rehearsing a night in a temporary folder")
        # As a URI, so that Spark's own Delta is among the classes.
        _night(whole.flat("spark") | {"out": f"file:{scratch}", "spark_conf": conf})
        log.info("Archiving Java's classes")
    if not archive.exists():
        summary = "The jars and the kernels are ready. Java made no class archive; Spark's log says why."
        return Result({"archive": None}, summary)
    summary = f"The jars, the kernels and the class archive are ready in {cache_folder()}."
    return Result({"archive": str(archive)}, summary)


def jars(values: Values) -> Result:
    check_java()
    paths = [str(jar) for jar in delta_jars(make_settings(values).session)]
    return Result({"jars": paths}, ",".join(paths))
