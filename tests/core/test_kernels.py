"""Cached code is used only where it is right, and a run notices kernels that are wrong."""

import os
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.workload import skewed_factors
from fairrec_spark import Factors, allocate, arrays, evaluate
from fairrec_spark.core.audit import spot_check
from fairrec_spark.core.candidates import shortlist
from fairrec_spark.core.native import compiled
from fairrec_spark.errors import FairRecError
from tests import plain
from tests.helpers import ROOT
from tests.problems import FLAVOURS, random_problem

# Prints the shortlist's keys, as a processor with or without wide registers finds them.
ON_A_PROCESSOR = """
import sys
import numpy as np
from numba.core import codegen
codegen.get_host_cpu_features = lambda: sys.argv[1]
from fairrec_spark.core.candidates import bands, shortlist
from fairrec_spark.core.scores.model import from_factors
source = from_factors(*np.random.default_rng(0).normal(size=(2, 50, 8)).astype(np.float32))
one_band = bands.make_bands(source, np.zeros(50, int))
print(shortlist.Shortlister(one_band, source.visible, 4, 3)(source).keys[:50].tolist())
"""


def test_a_cache_filled_on_one_processor_does_not_mislead_another(tmp_path):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    wide, narrow = (
        subprocess.check_output([sys.executable, "-c", ON_A_PROCESSOR, features], env=environment, cwd=ROOT)
        for features in ("+avx512bw", "-avx512bw")
    )
    assert wide == narrow
    assert len(list((tmp_path / "kernels").iterdir())) == 2


def test_the_key_follows_a_constant_that_only_a_callee_reads(monkeypatch):
    cache, target = shortlist._select._cache, shortlist._select.targetctx.codegen()
    before = cache._index_key((), target)
    monkeypatch.setattr("fairrec_spark.core.native.intrinsics.BLOCK_COLUMNS", 8)
    assert cache._index_key((), target) != before


def test_the_folder_follows_every_source_of_the_core(monkeypatch):
    sources = list(compiled._modules(ROOT / "fairrec_spark/core"))
    assert (ROOT / "fairrec_spark/core/scores/words.py").read_bytes() in sources
    monkeypatch.setattr(compiled, "_modules", lambda folder: [*sources[:-1], sources[-1] + b"#"])
    assert compiled.kernel_folder.__wrapped__() != compiled.kernel_folder()


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_the_spot_check_accepts_only_the_true_top_k(flavour):
    for seed in range(10):
        source, scores, allowed = random_problem(np.random.default_rng(seed), flavour, 12, 30)
        top = plain.fairrec(scores, 4, 0, allowed).astype(np.int32)
        spot_check.check_top_lists(source, top)
        worst = np.where(allowed[0], scores[0], -np.inf).argmin()
        if not allowed[0, worst] or scores[0, worst] < scores[0, top[0, 3]] - 1e-3 * abs(scores[0]).max():
            top[0, 3] = worst
            with pytest.raises(FairRecError, match="turn 0"):
                spot_check.check_top_lists(source, top)


@pytest.mark.parametrize(
    "run",
    [
        allocate,
        lambda scores: allocate(scores, repair=False),
        lambda scores: allocate(scores, audit="floors"),
        lambda scores: evaluate(scores, np.tile(np.arange(10), (200, 1))),
    ],
    ids=["repaired", "unrepaired", "no envy check", "evaluate"],
)
def test_a_run_on_wrong_kernels_stops_with_the_remedy(run, monkeypatch):
    listing = arrays.list_and_settle
    monkeypatch.setattr(arrays, "list_and_settle", lambda source, plan: (source, listing(source, plan)[1][::-1].copy()))
    with pytest.raises(FairRecError, match=r"disagree on the top 10.*Delete the cache.*kernels"):
        run(Factors(*skewed_factors(200, 40)))
