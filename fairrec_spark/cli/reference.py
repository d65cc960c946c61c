"""The page of all options, made from the settings: `make docs`."""

from __future__ import annotations

from itertools import groupby

from fairrec_spark.cli.parser import COMMANDS, placeholder
from fairrec_spark.settings import AUTOMATIC, OPTIONS, flag

HEAD = """# Commands and options

This page is generated from the settings by `make docs`.

Each option is a flag, a key of the TOML file given with `--config` (flags win) and, with underscores, a keyword of
`FairRec(...)`. A switch has an opposite, such as `--no-dry-run`. An option that lacks what it needs gets a
warning, or is refused if the run would break its promise. `SRC` is [a file or a table](inputs.md).
"""


def _row(name: str) -> str:
    option = OPTIONS[name]
    default = "auto" if name in AUTOMATIC else option.field.default
    if option.field.annotation is bool:
        usage = flag(f"no_{option.key}" if default else option.key)
        default = None
    else:
        usage = f"{flag(option.key)} {placeholder(name)}"
    shown = ",".join(map(str, default)) if isinstance(default, list) else "" if default in (None, {}) else default
    needs = "; ".join(need.what for need in option.needs)
    cells = f"`{usage}`", f"{shown}", f"{option.field.description}", needs
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def page() -> str:
    lines = [HEAD, "| Command | What it does |", "|---|---|"]
    lines += [f"| `fairrec {name}` | {command.help} |" for name, command in COMMANDS.items()]
    groups = list(dict.fromkeys(option.group for option in OPTIONS.values()))
    in_order = sorted(OPTIONS, key=lambda name: groups.index(OPTIONS[name].group))
    for group, names in groupby(in_order, lambda name: OPTIONS[name].group):
        lines += ["", f"## {group.capitalize()}", "", "| Option | Default | Meaning | Needs |", "|---|---|---|---|"]
        lines += map(_row, names)
    return "\n".join(lines)


if __name__ == "__main__":
    print(page())
