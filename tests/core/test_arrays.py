import shutil
import subprocess
import sys

import numpy as np
import pytest

from fairrec_spark import Factors, FairRecWarning, InputError, allocate, evaluate
from tests.helpers import ROOT

ONES = np.ones((4, 5))


@pytest.mark.parametrize(
    ("scores", "options", "message"),
    [
        (ONES, {"k": 0}, "k is 0"),
        (ONES, {"k": 6}, "to the 5 products"),
        (ONES, {"k": 2.5}, "k is 2.5"),
        (ONES, {"alpha": 1.1}, "alpha is 1.1"),
        (ONES, {"alpha": float("nan")}, "alpha is nan"),
        (ONES, {"method": "best"}, "use one of fairrec, top-k"),
        (ONES, {"seed": -1}, "seed is -1"),
        (ONES, {"exclude": ([0], [5])}, "use 0 to 4"),
        (ONES, {"exclude": ([-1], [0])}, "use 0 to 3"),
        (ONES, {"exclude": ([0, 1], [0])}, "one length"),
        ([[1, np.nan]], {}, r"scores\[0, 1\] is nan"),
        ([[1, 2], [3]], {}, "rectangular"),
        ([["a"]], {}, "real numbers"),
        (np.empty((0, 3)), {}, "not empty"),
        (Factors(ONES, ONES[:, :2]), {}, "rank 5 and the product factors have rank 2"),
        (Factors(ONES, ONES * np.inf), {}, "is inf"),
        (Factors(ONES * 1e20, ONES), {}, "Rescale"),
    ],
)
def test_bad_input_is_named(scores, options, message):
    with pytest.raises(InputError, match=message):
        allocate(scores, **{"k": 1} | options)


@pytest.mark.parametrize(("lists", "message"), [([[0, 0]] * 4, "twice"), ([[0]], "one row"), ([[-1]] * 4, "0 to 5")])
def test_bad_lists_are_named(lists, message):
    with pytest.raises(InputError, match=message):
        evaluate(ONES, lists)


def test_a_floor_of_zero_names_the_k_and_alpha_that_give_one():
    with pytest.warns(FairRecWarning, match=r"needs k = 3 or alpha = 0\.63"):
        assert allocate(ONES, k=2, alpha=0.5).floor == 0
    assert allocate(ONES, k=3, alpha=0.5).floor == allocate(ONES, k=2, alpha=0.63).floor == 1


def test_a_short_list_is_padded():
    exclude = ([0] * 4, [0, 1, 2, 3])
    lists = allocate(ONES, k=3, alpha=0, exclude=exclude).products
    assert lists[0].tolist() == [4, 5, 5]


def test_a_short_list_is_counted():
    exclude = ([0] * 4, [0, 1, 2, 3])
    lists = allocate(ONES, k=3, alpha=0, exclude=exclude).products
    assert evaluate(ONES, lists, exclude=exclude).short_lists == 1


def test_one_customer_one_product_and_worthless_scores():
    assert allocate([[0.0]], k=1, alpha=1).products.tolist() == [[0]]
    assert evaluate([[1.0]], [[0]]).mean_envy == 0
    worthless = evaluate(-ONES, allocate(-ONES, k=5, alpha=1).products)
    assert (worthless.mean_utility, worthless.customers_without_utility) == (None, 4)


def test_the_array_interface_imports_no_spark():
    code = "import sys; from fairrec_spark import allocate; print('pyspark' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("home", ["/proc/no-home", "damaged"])
def test_kernels_need_no_cache(tmp_path, home):
    code = "from fairrec_spark.core.allocation.lists import *; "
    code += "from fairrec_spark.core.scores.model import NO_LIMITS; "
    code += "top_up(picks := np.array([[1]]), np.array([[0]]), 1, NO_LIMITS); print(picks)"
    archive = shutil.make_archive(tmp_path / "package", "zip", ROOT, "fairrec_spark")
    environment = {"PYTHONPATH": archive, "HOME": str(tmp_path / home)}
    for _ in range(2 if home == "damaged" else 1):
        for file in tmp_path.rglob("*.nb?"):
            file.write_text("not a kernel")
        assert subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=tmp_path) == b"[[0]]\n"
