"""The core's modules import each other one way, and its long work reports progress."""

import ast
from contextlib import contextmanager
from graphlib import TopologicalSorter

import pytest

from benchmarks.workload import clusters, regional_exclusions, skewed_factors, uneven_caps
from fairrec_spark import Factors, allocate
from fairrec_spark.core import certify
from fairrec_spark.core.native.progress import set_display
from fairrec_spark.core.repair import envy
from tests.helpers import ROOT


def test_no_module_imports_in_a_circle_and_the_audit_never_imports_the_repair():
    imports = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): {
            node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
        }
        for path in ROOT.glob("fairrec_spark/core/**/*.py")
    }
    reached = {}
    for module in TopologicalSorter(imports).static_order():  # This raises on a circle.
        reached[module] = {module}.union(*(reached[each] for each in imports.get(module, ())))
    from_audit = set().union(*(found for module, found in reached.items() if ".core.audit." in module))
    assert "fairrec_spark.core.scores.source" in from_audit
    assert not [module for module in from_audit if ".core.repair" in module]


@pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")
def test_the_round_robin_the_proof_and_the_repairs_report_progress(monkeypatch):
    monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", 100)
    monkeypatch.setattr(certify, "SAMPLE", 50)
    monkeypatch.setattr(envy, "MOST_FAILURES", 10)
    steps = {}

    @contextmanager
    def display(label, total):
        yield steps.setdefault(label, []).append

    scores = Factors(*skewed_factors(600, 120))
    rules = {"categories": clusters(scores.products, 10), "max_per_category": 3}
    with set_display(display):
        allocate(scores, exclude=regional_exclusions(600, 120), audit="floors")
        allocate(scores, exclude=regional_exclusions(600, 120), max_exposure=2 * uneven_caps(600, 120, 10), **rules)
    walk = {"Handing out the floors", "Filling the lists", "Proving EF1", "Comparing lists"}
    assert {label for label, done in steps.items() if sum(done)} >= walk | {"Lifting floors", "Trading products"}
    assert "Mending envy" in steps
