"""Every option, defined once for the command line, the settings file and `FairRec`."""

from __future__ import annotations

import datetime
import difflib
import os
import sys
import zoneinfo
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from fairrec_spark.errors import InputError
from fairrec_spark.limits import MAX_K, MAX_NIGHTS, MAX_RANK, MEMORY_BUDGET, AuditMode, Method
from fairrec_spark.weights import FORMS, position_weights

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("use a number")
    return value


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, Path | int) and not isinstance(value, bool) else value


def _list(value: Any) -> Any:
    return [item.strip() for item in value.split(",")] if isinstance(value, str) else value


def _weights(value: Any) -> Any:
    """Event types are matched whatever their case."""
    if isinstance(value, str) and not all("=" in item for item in _list(value)):
        raise ValueError("write it like view=1,purchase=10")
    if not isinstance(value, str | dict):
        return value
    pairs = value.items() if isinstance(value, dict) else [item.rsplit("=", 1) for item in _list(value)]
    weights = {str(event).strip().lower(): weight for event, weight in pairs}
    if len(weights) < len(pairs):
        raise ValueError("name each event type once")
    return weights


def _positions(value: Any) -> Any:
    text = value if isinstance(value, str) else ",".join(map(str, value if isinstance(value, Iterable) else [value]))
    try:
        position_weights(text, None)
    except InputError:
        raise ValueError(FORMS) from None
    return text


def _date(value: Any) -> Any:
    return value if isinstance(value, datetime.date) else datetime.datetime.strptime(str(value), "%Y-%m-%d").date()


def _zone(name: str) -> str:
    known = {zone.lower(): zone for zone in zoneinfo.available_timezones()}
    if name.lower() not in known:
        close = difflib.get_close_matches(name.lower(), known, 1)
        raise ValueError(f"use a name from the tz database, like {known[close[0]] if close else 'Europe/Paris'}")
    return known[name.lower()]


Text = Annotated[str, BeforeValidator(_text), Field(min_length=1)]
Place = Annotated[Text, AfterValidator(lambda path: os.path.expanduser(path))]
Whole = Annotated[int, BeforeValidator(_no_boolean)]
Number = Annotated[float, BeforeValidator(_no_boolean), Field(allow_inf_nan=False)]
Share = Annotated[Number, Field(ge=0, le=1)]
Slots = Annotated[Whole, Field(ge=1, le=MAX_K)]
Date = Annotated[datetime.date, BeforeValidator(_date)]
Days = Annotated[Whole, Field(ge=1, le=36_500)]
Zone = Annotated[Text, AfterValidator(_zone)]
Positions = Annotated[str, BeforeValidator(_positions)]
Names = Annotated[list[Text], BeforeValidator(_list), Field(min_length=1)]
Events = Annotated[Names, AfterValidator(lambda names: [name.strip().lower() for name in names])]
Weights = Annotated[dict[str, Annotated[Number, Field(ge=0)]], BeforeValidator(_weights), Field(min_length=1)]


def option(default: Any, group: str, text: str, **limits: Any) -> Any:
    return Field(default, description=text, json_schema_extra={"group": group}, **limits)


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    interactions: Text | None = option(None, "scores", "rows to train ALS on; beside other scores, only the history")
    customer_factors: Text | None = option(None, "scores", "a table of id, features")
    product_factors: Text | None = option(None, "scores", "a table of id, features")
    factors_run: Text | None = option(None, "scores", "which run to read from an output's table `factors`")
    scores: Text | None = option(None, "scores", "a table of customer, product, score; it may be sparse")
    score_matrix: Text | None = option(None, "scores", "a headerless CSV with a row per customer")
    customer_locations: Text | None = option(None, "scores", "a table of id, latitude, longitude")
    product_locations: Text | None = option(None, "scores", "a table of id, latitude, longitude and perhaps rating")
    missing_pairs: Literal["zero", "ineligible"] = option("zero", "scores", "what a pair absent from scores is")
    min_distance: Number = option(0.01, "scores", "the least distance in the location score, in km", gt=0)
    transform: Literal["none", "sigmoid", "exp"] = option("none", "scores", "sigmoid for logits, exp for logarithms")

    customer_col: Text | None = option(
        None, "files", "the customers' column, by name or position from 1 (default: customer_id)"
    )
    product_col: Text | None = option(None, "files", "the products' column (default: product_id)")
    value_col: Text | None = option(None, "files", "the counts, ratings or scores (default: value or score, else 1)")
    ids: Literal["tidy", "exact"] = option("tidy", "files", "tidy merges spellings like 17 and 17.0, and drops NULL")
    sheet: Text | None = option(None, "files", "the workbook's sheet (default: the only one with the columns)")
    header: bool = option(False, "files", "files read by position start with a header row")
    encoding: Text | None = option(None, "files", "such as cp1250, shift_jis or gbk (default: Unicode, else cp1252)")
    delimiter: Text | None = option(None, "files", "one character, '::', 'tab' or 'spaces' (default: detected)")
    decimal: Literal["auto", "point", "comma"] = option("auto", "files", "the decimal mark")
    combine: Literal["auto", "sum", "mean", "max"] = option("auto", "files", "for repeated pairs; auto sums counts")
    max_unreadable: Share = option(0.05, "files", "stop above this share of unreadable rows")

    time_col: Text | None = option(None, "history", "when each interaction was; rows after the run date are set aside")
    time_format: Text | None = option(None, "history", "day-first, month-first, or a pattern (default: detected)")
    time_zone: Zone | None = option(None, "history", "like Europe/Paris: where days end, and times with no zone are")
    half_life_days: Number | None = option(None, "history", "an interaction this much older counts half", gt=0)
    seen_days: Days | None = option(None, "history", "a product may be offered again this long after it was seen")
    event_col: Text | None = option(None, "history", "the type of each interaction")
    event_weights: Weights | None = option(None, "history", "like view=1,cart=3,purchase=10; 0 ignores a type")
    seen_events: Events | None = option(None, "history", "the types that exclude a product (default: all)")

    catalog: Text | None = option(None, "rules", "the products that may be shown")
    catalog_id_col: Text | None = option(None, "rules", "the catalog's ids (default: the product column, or id)")
    producer_col: Text | None = option(None, "rules", "the catalog's producers (default: producer_id, if there)")
    name_col: Text | None = option(None, "rules", "the catalog's product names (default: name, if there)")
    min_exposure_col: Text | None = option(
        None, "rules", "the catalog's own minimums (default: min_exposure, if there)"
    )
    category_col: Text | None = option(None, "rules", "the catalog's categories, for their limit (default: category)")
    max_exposure_col: Text | None = option(None, "rules", "the catalog's caps on exposure, such as stock")
    catalog_where: Text | None = option(None, "rules", "a condition that the catalog's rows must meet")
    text_cols: Names | None = option(None, "rules", "catalog columns whose words give new products their factors")
    audience: Text | None = option(None, "rules", "the customers who get a list")
    audience_id_col: Text | None = option(None, "rules", "the audience's ids (default: the customer column, or id)")
    exclude: Text | None = option(None, "rules", "customer, product pairs never to show")
    include_seen: bool = option(False, "rules", "allow products that the customer already has")
    no_repeat_days: Whole = option(0, "rules", "bar what the campaign published in these last days", ge=0, le=36_500)

    k: Slots = option(10, "allocation", "products per list")
    alpha: Share = option(0.5, "allocation", "the floor, as a share of an even split of all slots")
    min_utility: Share | None = option(None, "allocation", "in place of alpha: the highest floor with this utility")
    floor_by: Literal["product", "producer"] = option("product", "allocation", "who gets a floor")
    floor_nights: Whole = option(1, "allocation", "the floor holds over this many nights in a row", ge=1, le=MAX_NIGHTS)
    position_weights: Positions | None = option(
        None, "allocation", "weigh exposure by position: log, geometric:0.85 or k numbers"
    )
    max_per_producer: Slots | None = option(None, "allocation", "the most products of one producer on a list")
    max_per_category: Slots | None = option(None, "allocation", "the most products of one category on a list")
    method: Method = option("fairrec", "allocation", "FairRec or one of the paper's baselines")
    order: Literal["shuffled", "id"] = option("shuffled", "allocation", "the order of turns")
    seed: Whole = option(0, "allocation", "for training, turns, samples and baselines", ge=0, lt=2**63)
    # A switch's text is that of the flag which changes its default, here --no-repair.
    repair: bool = option(True, "allocation", "only report short floors and envy, and do not mend them")
    audit: AuditMode = option(
        "auto", "allocation", "auto proves EF1, full compares all pairs, sample some, floors none"
    )
    publish_anyway: bool = option(False, "allocation", "publish even if a guarantee failed")

    feedback: Literal["implicit", "explicit"] = option("implicit", "training", "values are counts, or ratings")
    rank: Whole = option(32, "training", "factors per customer and product", ge=1, le=MAX_RANK)
    iterations: Whole = option(10, "training", "rounds of ALS", ge=1)
    regularization: Number = option(0.1, "training", "ALS's regParam", ge=0)
    confidence: Number = option(2.0, "training", "implicit confidence is 1 + this x log(1 + value)", ge=0)
    nonnegative: bool = option(False, "training", "keep factors at 0 or above")
    als_blocks: Whole | None = option(
        None, "training", "ALS's blocks (default: one per 2 million rows, at least 2)", ge=1
    )
    checkpoint_dir: Place | None = option(None, "training", "a shared folder, for over 10 iterations on a cluster")
    retrain_days: Days | None = option(None, "training", "keep the product factors for this many days")
    holdout: Number = option(0.0, "training", "also measure recall and NDCG on this share of the pairs", ge=0, lt=1)
    holdout_days: Days | None = option(None, "training", "also measure recall and NDCG on this many last days")

    out: Text | None = option(None, "output", "where the tables are: a folder, a URI or table:catalog.schema")
    campaign: Text = option("default", "output", "the name of this series of nights", max_length=200)
    run_date: Date | None = option(None, "output", "YYYY-MM-DD (default: today in UTC)")
    report: Place | None = option(None, "output", "write the report to this HTML file")
    print_json: bool = option(False, "output", "print the record as JSON, alone, on standard output", alias="json")

    export: Place | None = option(None, "export", "write the lists to this CSV file")
    export_layout: Literal["long", "wide"] = option("long", "export", "a row per recommendation, or per customer")
    export_cols: Names | None = option(None, "export", "catalog columns to add for each product, like name,url,image")
    export_id_col: Text = option("customer_id", "export", "the name of the customer column")
    export_blank: Text | None = option(None, "export", "the text of cells that would be blank")
    export_max_mb: Number | None = option(None, "export", "split the file between customers at this size", gt=0)
    export_raw: bool = option(False, "export", "for a mail tool: no apostrophe before cells that look like formulas")

    alphas: Annotated[list[Share], BeforeValidator(_list)] = option([0, 0.25, 0.5, 0.75, 1], "sweep", "like 0,0.5,1")
    ks: Annotated[list[Slots], BeforeValidator(_list)] = option([], "sweep", "like 5,10,20 (default: k)")
    methods: Annotated[list[Method], BeforeValidator(_list)] = option(["fairrec", "top-k"], "sweep", "to compare")

    run_id: Text | None = option(None, "choice", "this run, in place of the published one")
    customer: Text | None = option(None, "explain", "a customer's id")
    product: Text | None = option(None, "explain", "a product's id")
    producer: Text | None = option(None, "explain", "a producer's id")

    keep_days: Number = option(7.0, "prune", "keep working data younger than this", ge=0, le=36_500)
    published_before: Date | None = option(None, "prune", "also delete the campaign's lists dated before this")
    dry_run: bool = option(False, "prune", "only say what would go")

    partitions: Whole | None = option(None, "spark", "tasks per stage (default: from cores and size)", ge=1, le=10_000)
    memory_budget: Whole = option(MEMORY_BUDGET, "spark", "MB; larger candidate lists or scores stream from disk", ge=0)
    delta_jars: Place | None = option(None, "spark", "a folder with Delta's jars (or FAIRREC_DELTA_JARS)")
    maven_repository: Text | None = option(None, "spark", "a mirror to fetch them from (or FAIRREC_MAVEN_REPOSITORY)")
    spark_conf: dict[str, str | bool | int | float] = option(
        {}, "spark", "a setting for the session that fairrec starts; may be repeated"
    )

    def group(self, *names: str) -> dict[str, Any]:
        """The settings of some groups, as JSON values."""
        chosen = {name for name in type(self).model_fields if group_of(name) in names}
        return self.model_dump(mode="json", include=chosen)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these settings that have a value, so that an option which is off leaves a stage's key alone."""
        return self.model_dump(mode="json", include=set(names), exclude_none=True)

    @property
    def sources(self) -> dict[str, str]:
        """The inputs that were given."""
        return {name: source for name in SOURCES if (source := getattr(self, name))}

    @property
    def trains(self) -> bool:
        return not any(kind & self.sources.keys() for kind in GIVEN_SCORES)

    @property
    def counts_purchases(self) -> bool:
        """Whether the values of interactions are counts, and not ratings."""
        return self.feedback == "implicit" and not self.customer_locations

    def replace(self, **changes: Any) -> Settings:
        return self.model_copy(update=changes)


SOURCES = (
    *("interactions", "customer_factors", "product_factors", "scores", "score_matrix"),
    *("customer_locations", "product_locations", "catalog", "audience", "exclude"),
)
# The inputs of each source of scores that needs no training.
GIVEN_SCORES = (
    {"customer_factors", "product_factors"},
    {"customer_locations", "product_locations"},
    {"scores"},
    {"score_matrix"},
)
RESULT_GROUPS = ("scores", "files", "history", "rules", "allocation", "training")


def group_of(name: str) -> str:
    extra: Any = Settings.model_fields[name].json_schema_extra
    return str(extra["group"])


def merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """`over` wins. Its alpha also displaces the base's min_utility, and the other way round."""
    rivals = {"alpha", "min_utility"}
    merged = {key: value for key, value in base.items() if not (key in rivals and rivals & over.keys())} | dict(over)
    if isinstance(base.get("spark_conf"), dict) and "spark_conf" in over:
        merged["spark_conf"] = base["spark_conf"] | over["spark_conf"]
    return merged


def make_settings(values: Mapping[str, Any], origin: str = "the settings") -> Settings:
    """Check all the values, and report every fault at once."""
    try:
        settings = Settings(**values)
    except ValidationError as error:
        faults = [_describe(fault) for fault in error.errors()]
    else:
        faults = _conflicts(settings)
    if faults:
        raise InputError(f"Please correct {origin}:" + "".join(f"\n  - {fault}" for fault in faults))
    return settings


def _describe(fault: Any) -> str:
    name = str(fault["loc"][0])
    if fault["type"] != "extra_forbidden":
        return f"{name} is {fault['input']!r}: {fault['msg'].removeprefix('Value error, ')}"
    known = [field.alias or key for key, field in Settings.model_fields.items()]
    close = difflib.get_close_matches(name, known, 1)
    return f"{name} is not a setting; " + (f"did you mean {close[0]}?" if close else "see `fairrec run --help`")


def _conflicts(settings: Settings) -> list[str]:
    has_budget = settings.min_utility is not None
    checks = {
        "give alpha or min_utility, not both": has_budget and "alpha" in settings.model_fields_set,
        "min_utility applies to the method fairrec alone": has_budget and settings.method != "fairrec",
        "alphas and methods each need at least one value": not (settings.alphas and settings.methods),
        f"delimiter is {settings.delimiter!r}: use one character, '::', 'tab' or 'spaces'": (
            settings.delimiter not in (None, "tab", "\\t", "::", "spaces") and len(settings.delimiter or "") != 1
        ),
    }
    return [fault for fault, found in checks.items() if found]


# An option, and another without which it would do nothing.
NEEDS = (
    *((name, "time_col") for name in ("time_format", "half_life_days", "seen_days", "holdout_days")),
    *((name, "event_col") for name in ("event_weights", "seen_events")),
    *((name, "interactions") for name in ("time_col", "event_col")),
    *((name, "catalog") for name in ("text_cols", "category_col", "max_exposure_col", "catalog_where", "export_cols")),
    *((name, "catalog") for name in ("max_per_producer", "max_per_category")),
)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _idle_options(settings: Settings) -> list[str]:
    """What cannot work with these inputs. A settings file alone may lack its inputs, so this is checked last."""
    weights, seen = settings.event_weights or {}, settings.seen_events or []
    checks: dict[str, object] = {
        f"{flag(name)} needs {flag(other)}": getattr(settings, name) is not None and not getattr(settings, other)
        for name, other in NEEDS
    }
    checks |= {
        "give --holdout or --holdout-days, not both": settings.holdout and settings.holdout_days,
        "--half-life-days weighs what ALS learns from, so it needs interactions as the only source of scores": (
            settings.half_life_days and not settings.trains
        ),
        "--retrain-days needs interactions as the only source of scores": settings.retrain_days and not settings.trains,
        "ALS cannot give a rating less weight, so --half-life-days needs implicit feedback": (
            settings.half_life_days and settings.feedback == "explicit"
        ),
        "weights would change the ratings, so with ratings --event-weights takes only 0 and 1": (
            not settings.counts_purchases and set(weights.values()) - {0, 1}
        ),
        f"--seen-events has {', '.join(sorted(set(seen) - set(weights)))}, which --event-weights does not": (
            weights and set(seen) - set(weights)
        ),
        "--include-seen excludes nothing, so drop it, or --seen-days and --seen-events": (
            settings.include_seen and (seen or settings.seen_days)
        ),
        "--text-cols predicts factors, so it needs interactions or factors as the source of scores": (
            settings.text_cols and not (settings.trains or settings.customer_factors)
        ),
    }
    return [fault for fault, found in checks.items() if found]


def idle_columns(settings: Settings) -> list[str]:
    """Warnings for the columns of files that were not given, which a shared settings file may well name."""
    owners = dict.fromkeys(("catalog_id_col", "producer_col", "name_col", "min_exposure_col"), "catalog")
    owners |= {"audience_id_col": "audience", "factors_run": "customer_factors"}
    idle = (name for name, owner in owners.items() if getattr(settings, name) and owner not in settings.sources)
    return [f"{flag(name)} does nothing without {flag(owners[name])}." for name in idle]


def check_sources(settings: Settings, sweeps: bool = False) -> None:
    """Refuse a set of inputs that does not name exactly one source of scores."""
    given = set(settings.sources)
    chosen = [kind for kind in GIVEN_SCORES if kind & given]
    if len(chosen) > 1:
        raise InputError(f"Give one source of scores, not {' and '.join(min(kind & given) for kind in chosen)}.")
    if chosen and (missing := chosen[0] - given):
        raise InputError(f"{min(chosen[0] & given)} needs {missing.pop()} too.")
    if not chosen and "interactions" not in given:
        raise InputError(
            "No scores were given. Use --interactions, --customer-factors with --product-factors, --scores, "
            "--score-matrix, or --customer-locations with --product-locations."
        )
    if chosen and (settings.holdout or settings.holdout_days):
        raise InputError("holdout measures the ALS model, so it needs interactions as the only source of scores.")
    if settings.floor_by == "producer" and "catalog" not in given:
        raise InputError("floor_by producer needs a catalog with a producer column.")
    if faults := _idle_options(settings):
        raise InputError("Please correct the settings:" + "".join(f"\n  - {fault}" for fault in faults))
    lengths = settings.ks if sweeps else []
    if not lengths or settings.holdout or settings.holdout_days:
        lengths = [*lengths, settings.k]
    for k in lengths if settings.position_weights else ():
        position_weights(str(settings.position_weights), k)


def read_config(path: str) -> dict[str, Any]:
    """The values of a TOML file. Keys are the flags' names, with dashes or underscores."""
    try:
        data = Path(path).read_bytes()
        values = tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the settings file {path}: {error.strerror}.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8 ({error}). Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    values = {key.replace("-", "_"): value for key, value in values.items()}
    if isinstance(values.get("no_repair"), bool):
        values["repair"] = not values.pop("no_repair")
    make_settings(values, path)
    return values
