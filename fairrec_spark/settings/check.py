"""From flat values to `Settings`, and the checks that span several options."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from fairrec_spark.errors import InputError
from fairrec_spark.settings.option import flag
from fairrec_spark.settings.questions import is_question
from fairrec_spark.settings.sources import GIVEN_SCORES
from fairrec_spark.settings.training import AUTOMATIC
from fairrec_spark.settings.whole import CONCERNS, OPTIONS, Settings
from fairrec_spark.weights import position_weights

NAMES = {option.key: name for name, option in OPTIONS.items()}


def merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Lay `over` on top of `base`. Its alpha also displaces the base's min_utility, and the other way round."""
    rivals = {"alpha", "min_utility"}
    merged = {key: value for key, value in base.items() if not (key in rivals and rivals & over.keys())} | dict(over)
    if isinstance(base.get("spark_conf"), dict) and "spark_conf" in over:
        merged["spark_conf"] = base["spark_conf"] | over["spark_conf"]
    return merged


def config_text(path: str) -> str:
    try:
        data = Path(path).read_bytes()
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read the settings file {path}: {error.strerror}.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8 ({error}). Save it as UTF-8.") from None


def _entries(path: str) -> dict[str, Any]:
    import tomlkit  # Only a command with a settings file waits for it.

    try:
        return tomlkit.parse(config_text(path)).unwrap()
    except tomlkit.exceptions.TOMLKitError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


class Config(NamedTuple):
    """A settings file."""

    path: str
    values: dict[str, Any]
    questions: dict[str, str]  # that `init` left open

    def refuse_open_questions(self) -> None:
        if self.questions:
            quoted = "".join(f"\n\n{key}: {text}" for key, text in self.questions.items())
            raise InputError(
                f"{self.path} has an open question. Settle it, and delete its entry from the file.{quoted}"
            )


def load_config(path: str) -> Config:
    """Read and check a TOML file. Keys are the flags' names, with dashes or underscores."""
    entries = _entries(path)
    values = {key.replace("-", "_"): value for key, value in entries.items() if not is_question(key)}
    if isinstance(values.get("no_repair"), bool):
        values["repair"] = not values.pop("no_repair")
    if "accept_change" in values:
        raise InputError(
            f"{path} holds accept_change, which would turn the guards off for every night. Take it out, and give "
            "--accept-change to the one command that needs it."
        )
    make_settings(values, path)
    return Config(path, values, {key: str(text).strip() for key, text in entries.items() if is_question(key)})


def read_config(path: str) -> dict[str, Any]:
    return load_config(path).values


def make_settings(
    values: Mapping[str, Any], origin: str = "the settings", command: str = "run", from_python: bool = False
) -> Settings:
    """Check flat values, and report every fault at once.

    >>> make_settings({"k": "5", "seed": 3}).allocation.k
    5
    """
    values = {key: value for key, value in values.items() if not (key in AUTOMATIC and str(value).lower() == "auto")}
    faults = [_unknown(key) for key in values if key not in NAMES]
    known = {NAMES[key]: key for key in values if key in NAMES}
    models: dict[str, Any] = {}
    for concern, model in CONCERNS.items():
        try:
            models[concern] = model(**{key: values[key] for name, key in known.items() if name in model.model_fields})
        except ValidationError as error:
            faults += [
                (f"{fault['loc'][0]} is {fault['input']!r}: " if fault["loc"] else "")
                + fault["msg"].removeprefix("Value error, ")
                for fault in error.errors()
            ]
    _refuse(faults, origin)
    named = frozenset(name for name, key in known.items() if values[key] is not None)
    settings = Settings(
        **models, given=named, left_open=frozenset(AUTOMATIC - values.keys()), command=command, from_python=from_python
    )
    _refuse(_conflicts(settings), origin)
    return settings


def _refuse(faults: list[str], origin: str = "the settings") -> None:
    if faults:
        raise InputError(f"Please correct {origin}:" + "".join(f"\n  - {fault}" for fault in dict.fromkeys(faults)))


def _unknown(key: str) -> str:
    close = difflib.get_close_matches(key, NAMES, 1)
    return f"{key} is not a setting; " + (f"did you mean {close[0]}?" if close else "see `fairrec run --help`")


def _conflicts(settings: Settings) -> list[str]:
    """Find what is wrong whatever the inputs are. A settings file alone may well lack its inputs."""
    has_budget = settings.allocation.min_utility is not None
    delimiter = settings.files.delimiter
    checks = {
        "give alpha or min_utility, not both": has_budget and "alpha" in settings.given,
        "min_utility applies to the method fairrec alone": has_budget and settings.allocation.method != "fairrec",
        "alphas and methods each need at least one value": not (settings.request.alphas and settings.request.methods),
        f"delimiter is {delimiter!r}: use one character, '::', 'tab' or 'spaces'": (
            delimiter not in (None, "tab", "\\t", "::", "spaces") and len(delimiter or "") != 1
        ),
    }
    return [fault for fault, found in checks.items() if found]


def checked(settings: Settings) -> Settings:
    """Refuse settings that cannot serve their command, and return those that it reads."""
    if settings.command == "measure":
        return _for_measuring(settings)
    _check_run(settings)
    return settings


def _check_run(settings: Settings) -> None:
    """Refuse settings that cannot make a run with their inputs."""
    _check_scores(settings)
    _refuse(_unmet(settings, OPTIONS) + _contradictions(settings))
    lengths = settings.request.ks if settings.command == "sweep" else []
    if not lengths or settings.scoring.holds_out:
        lengths = [*lengths, settings.allocation.k]
    for k in lengths if settings.rules.position_weights else ():
        position_weights(str(settings.rules.position_weights), k)


def check_needs(settings: Settings, names: Iterable[str]) -> None:
    _refuse(_unmet(settings, names))


def _unmet(settings: Settings, names: Iterable[str]) -> list[str]:
    """Name those of these options that are given without what they require."""
    return [
        f"{flag(name)} needs {need.what}"
        for name in names
        for need in OPTIONS[name].needs
        if need.is_required and _is_on(settings, name) and not need.holds(settings)
    ]


def _is_on(settings: Settings, name: str) -> bool:
    return settings.value(name) not in (None, OPTIONS[name].field.default)


def _check_scores(settings: Settings) -> None:
    """Refuse inputs that do not name exactly one source of scores."""
    named = set(settings.sources.named)
    chosen = [kind for kind in GIVEN_SCORES if kind & named]
    if len(chosen) > 1:
        raise InputError(f"Give one source of scores, not {' and '.join(min(kind & named) for kind in chosen)}.")
    if chosen and (missing := chosen[0] - named):
        raise InputError(f"{min(chosen[0] & named)} needs {missing.pop()} too.")
    if not chosen and "interactions" not in named:
        raise InputError(
            "No scores were given. Use --interactions, --customer-factors with --product-factors, --scores, "
            "--score-matrix, or --customer-locations with --product-locations."
        )


def _contradictions(settings: Settings) -> list[str]:
    sources = settings.sources
    training = settings.training
    seen = settings.history
    weights = settings.values.event_weights or {}
    alone = "interactions as the only source of scores"
    unweighted = sorted(set(seen.seen_events or ()) - set(weights))
    is_tuning = settings.command == "tune"
    popularity = settings.scoring.popularity
    floor_where = settings.columns.floor_where or ""
    names_history = re.search(r"(?i)\bhistory`?\s*\.", floor_where)
    counts_days = re.search(r"(?i)\bhistory`?\s*\.\s*`?days_since", floor_where)
    checks = {
        "give --holdout or --holdout-days, not both": settings.scoring.holdout and settings.scoring.holdout_days,
        f"--half-life-days weighs what ALS learns from, so it needs {alone}": (
            training.half_life_days and not (sources.trains or (popularity and not settings.scoring.trend))
        ),
        f"--trend needs --half-life-days, which says what is recent, and {alone}": (
            settings.scoring.trend and not (training.half_life_days or "half_life_days" in settings.automatic)
        ),
        "tune needs --time-col and --holdout-days D, the days ahead in which purchases count": (
            is_tuning and not settings.scoring.holdout_days
        ),
        "tune tries half-lives, so it needs implicit feedback": is_tuning and training.feedback == "explicit",
        "--floor-by producer needs a catalog with a producer column": (
            settings.rules.floor_by == "producer" and not sources.catalog
        ),
        "ALS cannot give a rating less weight, so --half-life-days needs implicit feedback": (
            training.half_life_days and training.feedback == "explicit"
        ),
        "weights would change the ratings, so with ratings --event-weights takes only 0 and 1": (
            not settings.counts_purchases and set(weights.values()) - {0, 1}
        ),
        f"--seen-events has {', '.join(unweighted)}, which --event-weights does not": weights and unweighted,
        "--include-seen excludes nothing, so drop it, or --seen-days and --seen-events": (
            seen.include_seen and (seen.seen_events or seen.seen_days)
        ),
        "--buy-again counts purchases, and a rating may be a dislike. Drop it, or --feedback explicit": (
            settings.history.buy_again and training.feedback == "explicit"
        ),
        "--boost-col multiplies scores, which would lower logits and logarithms, so it cannot go with --transform": (
            settings.columns.boost_col and settings.scoring.transform != "none"
        ),
        "--floor-where names history, so it needs --interactions": names_history and not sources.interactions,
        "--floor-where counts days, so it needs --time-col": counts_days and not settings.columns.time_col,
        "--floor-where needs --catalog, or columns of history": floor_where and not (sources.catalog or names_history),
    }
    return [fault for fault, found in checks.items() if found]


def idle_warnings(settings: Settings) -> list[str]:
    """Name the options that were given and can have no effect in this run.

    >>> idle_warnings(make_settings({"interactions": "orders.csv", "export_layout": "wide"}))
    ['--export-layout does nothing without --export.']
    """
    idle = defaultdict(list)
    for name, option in OPTIONS.items():
        needs = option.needs if name in settings.given else ()
        unmet = [need.what for need in needs if not (need.is_required or need.holds(settings))]
        if unmet:
            is_off = option.field.default is True and not settings.value(name)
            idle[unmet[0]].append(flag(("no_" if is_off else "") + option.key))
    return [
        f"{' and '.join(flags)} {'do' if flags[1:] else 'does'} nothing without {what}." for what, flags in idle.items()
    ]


def _for_measuring(settings: Settings) -> Settings:
    """Refuse settings that cannot measure, and drop the inputs that measuring does not read."""
    asked = settings.request
    sources = settings.sources
    columns = settings.columns
    checks = {
        "measure needs --interactions, the orders since the lists were sent": not sources.interactions,
        "measure needs --time-col": not columns.time_col,
        "--against must name another campaign than --campaign": asked.against == settings.night.campaign,
        "--first-date is after --last-date": asked.first_date
        and asked.last_date
        and asked.first_date > asked.last_date,
    }
    _refuse(
        [fault for fault, found in checks.items() if found] + _unmet(settings, ("orders", "parent_col", "seen_events"))
    )
    return only_for_counting(settings)


def only_for_counting(settings: Settings) -> Settings:
    """Keep the inputs that tell what was sold and opened."""
    sources = settings.sources
    columns = settings.columns
    read = ["interactions", "orders", *(["catalog"] if columns.parent_col else [])] if columns.time_col else []
    read += ["audience"] if settings.request.mail_events else []
    if not columns.event_col:
        settings = settings.replace(event_weights=None)
    return settings.replace(export=None, **{name: None for name in sources.named if name not in read})
