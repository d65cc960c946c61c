"""An export is checked against the inputs as they are now, with no option."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from fairrec_spark import FairRec, FairRecWarning, InputError
from tests.helpers import DATE, fairrec, lists_of, table

EXPORT = ["export", "--out", "lists", "--run-date", DATE, "--export", "mail.csv"]


def sent(path="mail.csv"):
    return lists_of(pd.read_csv(path))


def published():
    return lists_of(table("lists", "recommendations"))


def pairs(lists):
    return {(customer, product) for customer, products in lists.items() for product in products}


def test_unchanged_inputs_give_the_published_lists_without_a_word(mail_shop):
    assert "WARNING" not in fairrec(*EXPORT).err
    assert sent() == published()


def test_people_who_left_and_products_sold_out_or_bought_since_are_not_sent(mail_shop):
    for name in ("products", "customers", "unsubscribed", "orders"):
        shutil.copy(f"{name}_later.csv", f"{name}.csv")
    first = max(published())
    late = {"order_id": 9_999, "customer_id": first, "product_id": published()[first][0], "quantity": 1}
    orders = pd.concat([pd.read_csv("orders.csv"), pd.DataFrame([late | {"date": "2026-02-03 12:00"}])])
    orders.to_csv("orders.csv", index=False)
    fairrec(*EXPORT)

    people = set(pd.read_csv("customers.csv").query("accepts_marketing == 'yes'").customer_id)
    people -= set(pd.read_csv("unsubscribed.csv").customer_id)
    in_stock = set(pd.read_csv("products.csv").query("stock > 0").product_id)
    bought = set(zip(orders.customer_id, orders.product_id, strict=True))
    spares = lists_of(table("lists", "spares"))
    expected = {
        customer: [each for each in products + spares[customer] if each in in_stock and (customer, each) not in bought]
        for customer, products in published().items()
        if customer in people
    }
    assert sent() == {customer: products[:5] for customer, products in expected.items()}
    assert len(sent()) == 40 and pairs(published()) & bought


def test_no_recheck_gives_the_published_lists_less_the_suppressed(mail_shop):
    shutil.copy("unsubscribed_later.csv", "unsubscribed.csv")
    Path("products.csv").unlink()
    fairrec(*EXPORT, "--no-recheck")
    left = set(pd.read_csv("unsubscribed.csv").customer_id)
    assert sent() == {customer: products for customer, products in published().items() if customer not in left}
    assert len(sent()) == 45


def test_another_suppression_list_adds_to_that_of_the_run(mail_shop):
    shutil.copy("unsubscribed_later.csv", "unsubscribed.csv")
    Path("more.csv").write_text("id\nC01@example.com\n")
    fairrec(*EXPORT, "--no-recheck", "--suppress", "more.csv")
    assert len(sent()) == 44 and "c01@example.com" not in sent()


def test_a_file_that_cannot_be_read_again_stops_the_export(mail_shop):
    Path("customers.csv").unlink()
    assert "customers.csv" in fairrec(*EXPORT, status=2).err and not Path("mail.csv").exists()


def test_a_catalogue_that_was_cut_short_stops_the_export_until_it_is_accepted(mail_shop):
    shutil.copy("products_cut_short.csv", "products.csv")
    assert "--accept-change" in fairrec(*EXPORT, status=2).err and not Path("mail.csv").exists()
    fairrec(*EXPORT, "--accept-change")
    assert set(pd.read_csv("mail.csv").product_id) <= set(pd.read_csv("products.csv").product_id)


def test_with_no_date_an_export_takes_only_todays_night(mail_shop):
    assert DATE in fairrec("export", "--out", "lists", status=2).err and not Path("recommendations.csv").exists()


@pytest.fixture(scope="module")
def regulars(spark, shop, tmp_path_factory):
    """A night from DataFrames, on which customers 0 to 3 are due to buy product 0 again, and 0 has done so already.

    Everyone's latest order is of the run date, which has no time of day.
    """
    folder = tmp_path_factory.mktemp("regulars")
    rows = [(customer, 0, day) for customer in range(4) for day in ("2026-01-05", "2026-02-05")]
    rows += [(customer, 1, DATE) for customer in range(4)] + [(0, 0, "2026-03-02")]
    orders = pd.DataFrame(rows, columns=["customer_id", "product_id", "at"])
    audience = spark.range(4).toDF("customer_id")
    preferred = spark.createDataFrame([(1, 1), (2, 1)], ["customer_id", "product_id"])
    job = FairRec(
        k=3, alpha=0, time_col="at", buy_again=1, out=folder / "lists", run_date=DATE, export=folder / "m.csv"
    )
    inputs = {"interactions": spark.createDataFrame(orders), "audience": audience}
    lists = lists_of(job.publish(shop.frames(spark), preferred=preferred, **inputs).recommendations)
    assert all(0 in products for products in lists.values()) and 1 in lists[1] and 1 in lists[2]
    return job, orders, audience, lists, sent(folder / "m.csv")


def test_a_runs_own_export_leaves_out_what_was_bought_after_the_run_date(regulars):
    *_, lists, exported = regulars
    assert pairs(lists) - pairs(exported) == {(0, 0)} and len(exported[0]) == 3


def test_repeats_and_preferred_pairs_go_only_for_a_row_that_the_run_did_not_read(spark, regulars, tmp_path):
    job, orders, audience, lists, _ = regulars
    new = pd.DataFrame([(3, 0, "2026-02-27"), (1, 1, DATE)], columns=orders.columns)  # neither after the newest
    job.export(tmp_path / "m.csv", interactions=spark.createDataFrame(pd.concat([orders, new])), audience=audience)
    assert pairs(lists) - pairs(sent(tmp_path / "m.csv")) == {(0, 0), (3, 0), (1, 1)}


def test_a_dataframe_of_people_must_be_passed_again(regulars, tmp_path):
    job = regulars[0]
    with pytest.raises(InputError, match="audience"):
        job.export(tmp_path / "m.csv")


def test_other_dataframes_that_are_not_passed_again_get_a_note(regulars, tmp_path):
    job, _, audience, lists, _ = regulars
    with pytest.warns(FairRecWarning, match="interactions"):
        job.export(tmp_path / "m.csv", audience=audience)
    assert sent(tmp_path / "m.csv") == lists


def test_a_dislike_since_the_run_bars_what_a_view_does_not(spark, shop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("events.csv").write_text("customer_id,product_id,event\n0,0,buy\n1,0,view\n")
    reading = ["--interactions", "events.csv", "--event-col", "event", "--seen-events", "buy"]
    reading += ["--interactions-where", "event <> 'dislike'", "--seen-where", "event = 'dislike'"]
    fairrec("run", *shop.flags, *reading, "--k", 2, "--out", "lists", "--run-date", DATE)
    disliked, viewed = published()[5]
    with open("events.csv", "a") as file:
        file.write(f"5,{disliked},dislike\n5,{viewed},view\n")
    fairrec(*EXPORT)
    assert pairs(published()) - pairs(sent()) == {(5, disliked)}
