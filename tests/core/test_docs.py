"""Examples in docstrings hold, and links in the docs lead somewhere."""

import doctest
import re
from importlib import import_module

import pytest

from fairrec_spark.cli import reference
from tests.helpers import ROOT

WITH_EXAMPLES = [path for path in sorted(ROOT.glob("fairrec_spark/**/*.py")) if ">>>" in path.read_text()]
WITH_EXAMPLES.remove(ROOT / "fairrec_spark/api/fairrec.py")  # Its examples need Spark, and are tested with it.


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_docstring_examples(path):
    outcome = doctest.testmod(import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize(
    "page", [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.stem
)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^#)]*)#?([^)]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / name if name else page).read_text(), re.M)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings)]


def test_the_page_of_options_is_current():
    assert (ROOT / "docs/reference/options.md").read_text() == reference.page() + "\n", "run `make docs`"
