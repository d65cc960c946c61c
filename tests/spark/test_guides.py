"""The guides' commands as they stand, in the order of the site. Each prints the lines that its guide shows."""

import os
import re
import subprocess

import pytest

from tests.helpers import ROOT, fairrec

GUIDES = re.findall(r"- (guides/.*)", (ROOT / "mkdocs.yml").read_text())


def perform(commands):
    """Run lines of shell, with `fairrec` on this process's Spark. Returns what that printed."""
    printed = ""
    for line in commands.replace("\\\n", "").splitlines():
        if line.startswith("fairrec "):
            words = shell(line.replace("fairrec", "printf '%s\\n'", 1)).splitlines()
            outcome = fairrec(*words, status=2 if line.endswith("# stops") else 0)
            printed += outcome.out + outcome.err
        elif line.startswith("DATE="):
            os.environ["DATE"] = shell(f"{line}; printf $DATE")
        else:
            shell(line)
    return printed


def shell(line):
    return subprocess.run(line, shell=True, check=True, capture_output=True, text=True).stdout


def without_figures(text):
    """Blank what depends on the day and the machine."""
    return " ".join(re.sub(r"\S*[\d/]\S*", "#", text).split())


@pytest.mark.slow
def test_the_guides(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DATE", "")
    assert sorted(GUIDES) == sorted(f"guides/{path.name}" for path in ROOT.glob("docs/guides/*.md"))
    missing = []
    for guide in GUIDES:
        blocks = re.findall(r"```(sh|text)\n(.*?)```", (ROOT / "docs" / guide).read_text(), re.S)
        for kind, lines in blocks:
            if kind == "sh":
                printed = without_figures(perform(lines))
            else:
                missing += [
                    line for line in lines.splitlines() if line != "..." and without_figures(line) not in printed
                ]
    assert missing == []
