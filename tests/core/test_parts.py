"""The walk over an input, which a run and `init` share."""

import gzip
import io
import zipfile

import pandas as pd
import pytest

from fairrec_spark import InputError
from fairrec_spark.inputs.parts import Format, list_parts

PAIRS = pd.DataFrame({"customer_id": ["a"], "product_id": ["b"]})
CSV = PAIRS.to_csv(index=False).encode()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def test_a_format_is_told_by_the_content(tmp_path):
    PAIRS.to_excel(book := io.BytesIO())
    contents = {"a.csv": PAIRS.to_parquet(), "b.zip": book.getvalue(), "c.gz": gzip.compress(CSV), "d.parquet": b""}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    formats = [part.format for part in list_parts(".").parts]
    assert formats == [Format.PARQUET, Format.WORKBOOK, Format.TEXT, Format.EMPTY]


def test_the_source_of_a_member_names_just_that_member(tmp_path):
    (tmp_path / "export").write_bytes(zipped({"a.csv": CSV, "old/b.csv.gz": gzip.compress(CSV)}))
    parts = list_parts("export").parts
    assert [part.source for part in parts] == ["export#a.csv", "export#old/b.csv.gz"]
    for part in parts:
        (alone,) = list_parts(part.source).parts
        assert (alone.name, alone.sample()) == (part.name, CSV)


def test_notes_beside_the_data_are_listed_as_skipped(tmp_path):
    (tmp_path / "all.zip").write_bytes(zipped({"a.csv": CSV, "LICENSE": "Ours"}))
    (tmp_path / "manifest").write_text("{}")
    assert list_parts(".").skipped == [f"{tmp_path}/manifest", f"{tmp_path}/all.zip/LICENSE"]


def test_a_third_archive_within_two_is_refused(tmp_path):
    (tmp_path / "a.zip").write_bytes(zipped({"b.zip": zipped({"c.zip": zipped({"in.csv": CSV})})}))
    with pytest.raises(InputError, match=r"c\.zip is packed inside two"):
        list_parts("a.zip")


def test_a_broken_link_is_named(tmp_path):
    (tmp_path / "in.csv").symlink_to("gone.csv")
    with pytest.raises(InputError, match=r"in\.csv is a link"):
        list_parts(".")


def test_a_file_that_is_not_compressed_as_its_name_says_is_named(tmp_path):
    (tmp_path / "in.csv.gz").write_bytes(CSV)
    with pytest.raises(InputError, match=r"in\.csv\.gz.* rename it"):
        list_parts(".")
