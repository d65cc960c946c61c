"""A refusal of an input names its true cause, and its remedy works."""

import bz2
import gzip
import lzma
import re
import zipfile

import pytest

from fairrec_spark import InputError
from fairrec_spark.inputs.locate import open_input
from fairrec_spark.inputs.sql.scope import refuse_quoted_names
from fairrec_spark.inputs.sql_text import Sql
from fairrec_spark.settings import make_settings

PAIRS = b"customer_id,product_id\na,b\n"


def check(source, name="interactions", **options):
    open_input(name, str(source), make_settings(options), must_be_local=True)


def saved(folder, files, as_zip):
    """The files as a zip archive or as a folder."""
    if as_zip:
        with zipfile.ZipFile(folder / "all.zip", "w") as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return folder / "all.zip"
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(PAIRS), r"end in \.gz"),
        (bz2.compress(PAIRS), r"end in \.bz2"),
        (lzma.compress(PAIRS), "Unpack it"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "remove any password"),
        (b"PK\x05\x06" + bytes(18), "nothing in it"),
        (b"Obj\x01\x04", "Avro"),
        (b"\x89PNG\r\n\x1a\n\0\xc3\xa9\xff", "not a text file"),
        (b"<!DOCTYPE html><p>Log in", "HTML or XML"),
        (b'[{"customer_id": 1, "product_id": 2}, {"cust', "not one whole JSON document"),
        (b"\xef\xbb\xbf" + PAIRS + b"\xe9,c\n", "Export it again as UTF-8"),
        (PAIRS.replace(b",", b"^"), r"If '\^' separates them, give that as --delimiter"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_is_refused_for_what_it_is(tmp_path, content, message):
    (tmp_path / "in").write_bytes(content)
    with pytest.raises(InputError, match=message):
        check(tmp_path / "in")


@pytest.mark.parametrize("as_zip", [False, True])
@pytest.mark.parametrize(
    "left", ["unsubscribed_members.csv", "Non-Subscribed.csv", "listOptOuts.csv", "cleaned.csv", "bounced/1.csv"]
)
def test_an_audience_takes_in_nobody_who_left(tmp_path, left, as_zip):
    source = saved(tmp_path, {"subscribed.csv": PAIRS, left: PAIRS}, as_zip)
    for each in (source, f"{source}#*" if as_zip else f"{source}/**/*.csv"):
        with pytest.raises(InputError, match=f"holds '{left}'.* have left") as refusal:
            check(each, "audience")
        remedy = re.search("--audience '(.*?)'", str(refusal.value))[1]
        assert re.search(r"[#/]subscribed\.csv$", remedy)
        check(remedy, "audience")
    check(f"{source}{'#' if as_zip else '/'}{left}", "audience")  # They may be meant, to win them back.
    check(source, "exclude")


@pytest.mark.parametrize("as_zip", [False, True])
def test_plain_parts_are_read(tmp_path, as_zip):
    parts = {"cleaned_1.csv": PAIRS, "cleaned_2.csv": PAIRS, "manifest": b'{\n"entries": []}'}
    check(saved(tmp_path, parts, as_zip), "audience")


@pytest.mark.parametrize("as_zip", [False, True])
def test_a_stray_file_among_parts_is_named(tmp_path, as_zip):
    parts = {"cleaned_1.csv": PAIRS, "cleaned_2.csv": PAIRS, "manifest": b'{\n"entries": []}'}
    source = saved(tmp_path, parts | {"totals.csv": b"day,total\n1,2\n"}, as_zip)
    with pytest.raises(InputError, match=r"totals\.csv has no column .* one of 3 files; .* pattern"):
        check(source)
    check(f"{source}{'#' if as_zip else '/'}cleaned_*")


def test_a_member_that_is_missing_or_has_a_password(tmp_path):
    source = saved(tmp_path, {"in.csv": PAIRS}, as_zip=True)
    with pytest.raises(InputError, match=r"no file 'out'\. After the #, name one of 'in\.csv'"):
        check(f"{source}#out")
    data = bytearray(source.read_bytes())
    data[data.index(b"PK\x01\x02") + 8] |= 1
    source.write_bytes(data)
    with pytest.raises(InputError, match="has a password"):
        check(source)


NAMES = ["In stock?", "Type", "Sale", "Stock", "1"]


@pytest.mark.parametrize(
    "condition",
    [
        '"In stock?" != "0"',
        "'in stock?' = 1",
        "Stock > 0 AND NOT ('Type' IN ('a', 'b'))",
        "lower(\"Type\") = 'simple'",
        "0 < 'Stock'",
        '"Stock" > `Sale`',
        '"In stok" != "0"',
    ],
)
def test_a_name_in_quotes_is_refused(condition):
    with pytest.raises(InputError, match="backticks"):
        refuse_quoted_names(Sql("--catalog-where", condition), NAMES)


@pytest.mark.parametrize(
    "condition",
    ['`In stock?` != "0"', "Type IN ('Sale', 'a or b')", "'Sale' = type", "Type BETWEEN 'A' AND 'Sale'", "true"],
)
def test_text_may_spell_a_name(condition):
    refuse_quoted_names(Sql("--catalog-where", condition), NAMES)
