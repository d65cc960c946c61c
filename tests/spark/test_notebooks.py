"""Each notebook's cells, run in IPython on the tests' session."""

import sys
from types import SimpleNamespace

import nbformat
import numpy as np
import pandas as pd
import pytest
from IPython.core.interactiveshell import InteractiveShell

from fairrec_spark.pipeline import tune
from tests.helpers import DATE, ROOT, table
from tests.problems import END, orders, taking_off

pytestmark = pytest.mark.slow


def execute(name):
    """The notebook's variables, and the HTML that its cells showed."""
    shell, shown = InteractiveShell(user_ns={}), []
    for cell in nbformat.read(ROOT / "notebooks" / name, 4).cells:
        if cell.cell_type == "code":
            outcome = shell.run_cell(cell.source)
            outcome.raise_error()
            if outcome.result is not None:
                shown.append(outcome.result._repr_html_())
    return shell.user_ns, shown


@pytest.fixture(autouse=True)
def own_main_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # IPython replaces it.


def test_the_nightly_notebook_runs_to_its_end(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(tune, "TRENDS", (1,))
    monkeypatch.setattr(tune, "POPULARITIES", ())
    sold = orders(taking_off)
    next_week = sold[:500].assign(at=END + pd.Timedelta(days=5)).drop_duplicates()
    spark.createDataFrame(pd.concat([sold, next_week])).createOrReplaceTempView("sold")
    values = {"orders": "sold", "time_col": "at", "out": str(tmp_path), "k": "4", "run_date": DATE}
    values |= {"alpha": "0.2", "rank": "2", "iterations": "2", "holdout_days": "10"}
    dbutils = SimpleNamespace(widgets=SimpleNamespace(text=values.setdefault, get=values.get))
    monkeypatch.setitem(sys.modules, "databricks.sdk.runtime", SimpleNamespace(dbutils=dbutils, spark=spark))
    names, (tuning, night, experiment) = execute("nightly.ipynb")
    assert len(lists := table(tmp_path, "recommendations")) == 2_400 and set(lists.campaign) == {"fair", "plain"}
    assert names["fair"].record["settings"].items() >= names["tuned"].settings.items()
    assert "What the lists would have sold" in tuning and "Every product is recommended at least" in night
    assert "Week by week" in experiment


def test_the_experiments_notebook_runs_both_sets_on_both_kinds_of_score(spark, shop, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    shop.purchases.set_axis(["userID", "artistID", "weight"], axis=1).to_csv(
        tmp_path / "plays.dat", sep="\t", index=False
    )
    shop.purchases.set_axis(["userID", "placeID", "rating"], axis=1).to_csv(tmp_path / "ratings.csv", index=False)
    for name, column, ids in (("customers", "userID", "customer_id"), ("places", "placeID", "product_id")):
        places = pd.DataFrame({column: shop.purchases[ids].unique()})
        places[["latitude", "longitude"]] = random.random((len(places), 2))
        places.to_csv(tmp_path / f"{name}.csv", index=False)
    monkeypatch.setenv("FAIRREC_LASTFM", str(tmp_path / "plays.dat"))
    monkeypatch.setenv("FAIRREC_PLACES", str(tmp_path))
    names, shown = execute("paper_experiments.ipynb")
    assert [page.count("&lt;svg") for page in shown] == [6] * 4
    for data in ("lastfm", "places"):
        utility = names[f"{data}_by_alpha"].table.mean_utility
        assert len(names[f"{data}_by_k"].table) == 100 and utility[0] == 1 > utility[5] > utility[10]
