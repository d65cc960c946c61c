"""One published night, for all the tests that only read it or work on a copy."""

import shutil

import pytest

from tests.helpers import CASES, DATE, record_of


@pytest.fixture(autouse=True)
def no_cached_rows(request):
    """Spark compares each later plan with every one that a test has left in its cache."""
    spark = request.getfixturevalue("spark") if "spark" in request.fixturenames else None
    yield
    if spark:
        spark.catalog.clearCache()


@pytest.fixture(scope="session")
def first_night(spark, shop, tmp_path_factory):
    out = tmp_path_factory.mktemp("first")
    record = record_of("run", *shop.flags, "--out", out, "--run-date", DATE, "--k", 8)
    tables = set(out.iterdir())
    yield out, record
    assert set(out.iterdir()) == tables, "A test that exports or publishes must take the copy `out`."


@pytest.fixture
def out(first_night, tmp_path, request):
    """An output that already has one published night."""
    return shutil.copytree(first_night[0], tmp_path / getattr(request, "param", "my out"))


@pytest.fixture(scope="session")
def mail_night(spark, tmp_path_factory):
    """A shop with orders, stock, consent and a suppression list, whose night of DATE is published in `lists`."""
    folder = shutil.copytree(CASES / "defaults/nights", tmp_path_factory.mktemp("mail") / "shop")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return folder, record_of("run", "--config", "fairrec.toml", "--run-date", DATE, "--spares", 3)


@pytest.fixture
def mail_shop(mail_night, tmp_path, monkeypatch):
    """Work in a copy of that shop, and give the night's record."""
    monkeypatch.chdir(shutil.copytree(mail_night[0], tmp_path / "shop"))
    return mail_night[1]
