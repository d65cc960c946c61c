"""The commands, their flags and their help. The flags come from the settings."""

from __future__ import annotations

import argparse
import shutil
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from fairrec_spark import __version__
from fairrec_spark.settings import AUTOMATIC, OPTIONS, RECORDED, SOURCES, flag


class Command(NamedTuple):
    help: str
    example: str  # the flags of a typical call
    common: tuple[str, ...]  # the options that most people need
    others: tuple[str, ...]  # groups of options, or single ones


TRAINING = "--interactions orders.csv --customer-col email --product-col sku"
USUAL = ("out", "interactions", "customer_col", "product_col", "value_col", "time_col", "catalog", "k")
PEOPLE = ("audience", "suppress", "control")
COMMON = (*USUAL, "alpha", "floor_by", "no_repeat_days", *PEOPLE, "campaign", "run_date", "dry_run", "export", "report")
RUN = (*RECORDED, "output", "export", "spark")
NIGHT = ("out", "campaign", "run_date")
READ_AGAIN = ("interactions", "orders", "catalog", "audience", "exclude")
RULES_AGAIN = ("eligible_where", "seen_where", "max_per_producer", "max_per_category")
LOOKUP = ("print_json", "spark")


def _stage(text: str) -> Command:
    return Command(text, "--out lists", NIGHT, RUN)


COMMANDS = {
    "demo": Command(
        "run the whole job on a generated marketplace",
        "--out fairrec-demo --alpha 0.8",
        ("out", "k", "alpha", "export", "report"),
        ("allocation", "rules", "holdout_days", "output", "export", "spark"),
    ),
    "init": Command(
        "look at your files, and write the settings that read them",
        "orders.csv products.csv --audience customers.csv --suppress unsubscribed/",
        ("audience", "suppress", "catalog", "exclude"),
        ("encoding", "delimiter", "decimal", *LOOKUP),
    ),
    "run": Command("make, audit and publish the lists", f"{TRAINING} --out lists", COMMON, RUN),
    "train": Command("stage 1 of run: check the input and train ALS", f"{TRAINING} --out lists", USUAL[:-1], RUN),
    "candidates": _stage("stage 2: score every pair and store the candidates"),
    "allocate": _stage("stage 3: the round-robin, the envy check and the repair"),
    "evaluate": _stage("stage 4: the metrics and the gate"),
    "publish": _stage("stage 5: replace the night's lists"),
    "sweep": Command(
        "compare alphas, list lengths and methods from one training",
        f"{TRAINING} --out lists --alphas 0,0.5,1",
        (*USUAL[:-1], "alphas", "ks", "methods", "report"),
        ("sweep", "revenue_col", *RUN),
    ),
    "tune": Command(
        "find the half-life, trend, popularity and rank that sell most",
        f"{TRAINING} --time-col date --holdout-days 30 --save fairrec.toml",
        (*USUAL[1:], "alpha", "holdout_days", "save", "report"),
        RUN,
    ),
    "measure": Command(
        "write the campaign's page: what its mails sold, and who was shown",
        "--config fairrec.toml --report monday.html",
        ("out", "campaign", "against", *USUAL[1:4], "time_col", "days", "revenue_col", "mail_events", "report"),
        (
            "measure",
            "run_date",
            "orders",
            "catalog",
            "audience",
            "columns",
            "files",
            "history",
            "feedback",
            "mlflow_experiment",
            *LOOKUP,
        ),
    ),
    "statement": Command(
        "add up what each product or producer got on some nights",
        "--out lists --first-date 2026-03-01 --last-date 2026-03-31 --by producer --export march.csv",
        ("out", "campaign", "first_date", "last_date", "run_date", "by", "producer", "export", "report"),
        (
            "interactions",
            "orders",
            "catalog",
            "audience",
            "mail_events",
            "days",
            "sent_at",
            "revenue_col",
            "export_raw",
            "columns",
            "files",
            "history",
            *LOOKUP,
        ),
    ),
    "status": Command(
        "exit with 0 only if a night is published; the gate for sending",
        "--out lists --run-date 2026-03-01",
        (*NIGHT, "time_zone"),
        LOOKUP,
    ),
    "report": Command(
        "write a run's HTML report",
        "--out lists --report report.html",
        (*NIGHT, "report", "run_id"),
        LOOKUP,
    ),
    "explain": Command(
        "show what a customer, product or producer got, and why",
        "--out lists --customer C0042",
        (*NIGHT, "customer", "product", "producer", "run_id", "dry_run"),
        LOOKUP,
    ),
    "export": Command(
        "write a night's lists for the mail tool, and record them as sent",
        "--out lists --export lists.csv --export-layout wide",
        (*NIGHT, "export", "export_layout", "export_cols", "recheck", "suppress"),
        ("export", "run_id", "dry_run", "guards", *READ_AGAIN, *RULES_AGAIN, "columns", "files", "time_zone", *LOOKUP),
    ),
    "withdraw": Command(
        "take a published night back",
        "--out lists --run-date 2026-03-01",
        (*NIGHT, "dry_run"),
        ("time_zone", *LOOKUP),
    ),
    "forget": Command(
        "erase customers from every table",
        "--out lists --customers erased.csv --dry-run",
        ("out", "customers", "dry_run"),
        ("customer_col", "suppress_id_col", "files", *LOOKUP),
    ),
    "prune": Command(
        "free old working data",
        "--out lists --keep-days 3 --dry-run",
        ("out", "keep_days", "published_before", "campaign", "dry_run"),
        LOOKUP,
    ),
    "setup": Command("make local runs start faster on this machine; takes a minute or two, once", "", (), ("spark",)),
    "jars": Command("fetch Delta's jars and print their paths, for spark-submit --jars", "", (), ("spark",)),
}
ARGUMENTS = {"demo": "[PART] ", "init": "FILE... "}
DEMOS = ("night", "monday", "experiment", "exports", "week")
DEMO_HELP = (
    "night (the default); monday: four weekly mails with a control group, and their page; experiment: two campaigns "
    "and their comparison; exports: only write a shop's sample files; week: write its orders a week after the lists"
)
OF_A_STATEMENT = {
    "producer": "this producer's products alone",
    "export": "write the rows to this CSV file",
    "report": "write a page for --producer to this HTML file",
    "interactions": "the orders; with --time-col, what was bought from the lists is counted",
}
HELP_ALL = "--help-all"
SOURCE_NOTE = "SRC is a file, a folder, a pattern, a URI or table:catalog.schema.name."
PLACEHOLDERS = {
    "report": "FILE.html",
    "export": "FILE.csv",
    "customers": "SRC",
    "mail_events": "SRC",
    "save": "FILE.toml",
    "campaign": "NAME",
    "against": "NAME",
    "spark_conf": "KEY=VALUE",
    "slice": "FROM-TO",
    "sent_at": "HH:MM",
    "time_zone": "NAME",
    "export_blank": "TEXT",
    "delta_jars": "DIR",
    "maven_repository": "URL",
}


def _key_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return key, value


def _help(name: str, command: str) -> str:
    field = OPTIONS[name].field
    if name == "run_date" and command in ("report", "explain"):
        return "YYYY-MM-DD (default: the latest published night)"
    if command == "statement" and name in OF_A_STATEMENT:
        return OF_A_STATEMENT[name]
    if name == "run_date" and command == "withdraw":
        return "YYYY-MM-DD: the night"
    if name == "suppress_id_col" and command == "forget":
        return "the ids in --customers, if they have none of the names that a run's inputs give them"
    if name == "run_date" and command in ("measure", "statement"):
        return "count this night alone"
    if name == "dry_run" and command in ("prune", "withdraw", "forget"):
        return "only say what would go"
    if name == "dry_run" and command == "explain":
        return "explain the latest dry run, in place of the published one"
    if name == "dry_run" and command == "export":
        return "write the file for a look, and do not record it as sent"
    if name == "suppress" and command == "export":
        return "leave these customers out, besides those of the settings file or the run"
    if name in AUTOMATIC:
        return f"{field.description} (default: auto)"
    if field.annotation is bool or field.default in (None, [], {}, ""):
        return str(field.description)
    usual = ",".join(map(str, field.default)) if isinstance(field.default, list) else field.default
    return f"{field.description} (default: {usual})"


def _add_option(group: Any, name: str, command: str, is_shown: bool = True) -> None:
    key = OPTIONS[name].key
    field = OPTIONS[name].field
    text = _help(name, command) if is_shown else argparse.SUPPRESS
    if field.annotation is bool:
        for each, value in ((flag(key), True), (flag(f"no_{key}"), False)):
            shown = text if value != field.default else argparse.SUPPRESS
            group.add_argument(each, action="store_const", const=value, dest=key, help=shown)
    elif name == "spark_conf":
        group.add_argument(flag(key), action="append", type=_key_value, metavar=placeholder(name), dest=key, help=text)
    else:
        group.add_argument(flag(key), metavar=placeholder(name), dest=key, help=text)


def placeholder(name: str) -> str:
    kind = OPTIONS[name].field.annotation
    if get_origin(kind) is Literal:
        return "|".join(get_args(kind))
    first: Any = next(iter(get_args(kind)), kind) if get_origin(kind) is not list else list
    number = {int: "N", float: "X"}.get(next(iter(get_args(first)), first) if get_origin(first) is Annotated else first)
    word = name.split("_")[-1].upper().replace("WHERE", "SQL")
    return "SRC" if name in SOURCES else number or PLACEHOLDERS.get(name, word)


def _wide_help(prog: str) -> argparse.HelpFormatter:
    """Keep one line for each option, wherever the terminal allows."""
    width = shutil.get_terminal_size((120, 24)).columns - 2
    return argparse.RawDescriptionHelpFormatter(prog, max_help_position=34 if width > 100 else 24, width=width)


def _add_command(subparsers: Any, name: str, command: Command, shows_all: bool) -> None:
    description = f"{command.help[0].upper()}{command.help[1:]}. For example:\n\n  fairrec {name} {command.example}"
    parser = subparsers.add_parser(
        name,
        help=command.help,
        description=description + (f"\n\n{SOURCE_NOTE}" if "interactions" in command.common else ""),
        formatter_class=_wide_help,
        usage=f"fairrec {name} {ARGUMENTS.get(name, '')}[options]",
        add_help=False,
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    if name == "demo":
        parser.add_argument("part", nargs="?", choices=DEMOS, default="night", metavar="PART", help=DEMO_HELP)
    if name == "init":
        parser.add_argument("sources", nargs="+", metavar="FILE", help="the orders, and any catalogue")
    common = parser.add_argument_group("most used")
    for option in command.common:
        _add_option(common, option, name)
    if name == "init":
        text = "the file to write, which must not exist (default: fairrec.toml)"
        common.add_argument("--config", metavar="FILE.toml", dest="target", default="fairrec.toml", help=text)
    else:
        common.add_argument("--config", metavar="FILE.toml", help="any of these options; flags win")
    groups: dict[str, Any] = {}
    others = [option for chosen in command.others for option in OPTIONS if chosen in (option, OPTIONS[option].group)]
    for option in (option for option in dict.fromkeys(others) if option not in command.common):
        title = OPTIONS[option].group
        groups[title] = groups.get(title) or parser.add_argument_group(title)
        _add_option(groups[title], option, name, shows_all)
    last = parser.add_argument_group("help")
    last.add_argument("--verbose", action="store_true", help="show the stack trace of a failure")
    last.add_argument("-h", "--help", action="help", help="show the most used options")
    last.add_argument(HELP_ALL, action="help", help="show all options")


def make_parser(shows_all: bool = False) -> argparse.ArgumentParser:
    """Make the parser of every command. Its help has only the most used options, unless it `shows_all`."""
    parser = argparse.ArgumentParser(
        "fairrec",
        description="Recommendations with a checked minimum exposure for every product. Try `fairrec demo` first.",
        epilog="Exit status: 0 done, 2 bad input or settings, 3 a guarantee failed, 1 anything else.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fairrec-spark {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        _add_command(subparsers, name, command, shows_all)
    return parser
