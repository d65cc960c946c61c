"""Workbooks as other programs write and damage them give their rows, or a refusal whose remedy works."""

import csv
import datetime
import io
import random
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest

from fairrec_spark import InputError
from fairrec_spark.inputs import previews
from fairrec_spark.inputs.locate import TextFiles, open_input
from fairrec_spark.inputs.parts import list_parts
from fairrec_spark.inputs.request import request_for
from fairrec_spark.settings import FileSettings, make_settings
from tests.helpers import ROOT

BOOKS = ROOT / "tests/cases/shops/workbooks"
HEADER = ["customer_id", "product_id", "date"]
WHEN = datetime.datetime(2026, 3, 13, 18, 31)
SHEET, STYLES, BOOK = "xl/worksheets/sheet1.xml", "xl/styles.xml", "xl/workbook.xml"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def workbook(rows, merged=(), **properties):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    for name, value in properties.items():
        setattr(book, name, value)
    book.save(data := io.BytesIO())
    return data.getvalue()


def edited(data, part, *changes):
    """The workbook with regular expressions replaced in each file whose name starts with `part`."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in changes if name.startswith(part) else ():
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return result.getvalue()


def with_shared_texts(data, end="</sst>"):
    """The workbook as Excel writes it: a cell holds the number of its text. Texts that no cell uses come last."""
    texts = {}

    def numbered(cell):
        return f't="s"><v>{texts.setdefault(cell[1], len(texts))}</v>'

    result = io.BytesIO(edited(data, SHEET, ('t="inlineStr"><is>(.*?)</is>', numbered)))
    listed = "".join(f"<si>{text}</si>" for text in [*texts, *["<t>unused</t>"] * 5_000])
    with zipfile.ZipFile(result, "a") as archive:
        archive.writestr("xl/sharedStrings.xml", f'<sst xmlns="{STRICT[0][0]}">{listed}{end}')
    return result.getvalue()


def unpacked(data, name="interactions", **options):
    """The rows below the header, and the warnings."""
    Path("in.xlsx").write_bytes(data)
    found = TextFiles(list_parts("in.xlsx").parts, request_for(name, make_settings(options)))
    (text,) = found.held.values()
    return list(csv.reader(io.StringIO(text.decode("utf-8-sig"))))[1:], found.warnings


PLAIN = workbook([HEADER, ["a", 7, WHEN]])
STRICT = (
    ("http://schemas.openxmlformats.org/spreadsheetml/2006/main", "http://purl.oclc.org/ooxml/spreadsheetml/main"),
    ("http://schemas.openxmlformats.org/officeDocument/2006/", "http://purl.oclc.org/ooxml/officeDocument/"),
    (r't="n"><v>46094[\d.]+', 't="d"><v>2026-03-13T18:31:00'),
)
RICH = "<is><r><rPr><b/></rPr><t></t></r><r><t>a</t></r><rPh><t>phonetic</t></rPh></is>"
UNUSUAL = {
    "plain": PLAIN,
    "shared texts": with_shared_texts(PLAIN),
    "empty fill": edited(PLAIN, STYLES, ("<fill>.*?</fill>", "<fill/>")),
    "bad font": edited(PLAIN, STYLES, ('<family val="2"', '<family val="99"')),
    "strict": edited(PLAIN, "", *STRICT),
    "prefixed": edited(PLAIN, SHEET, ("<(/?)(?=[a-z])", r"<\1x:"), ("xmlns=", "xmlns:x=")),
    "no places": edited(PLAIN, SHEET, (r' r="\w+"', "")),
    "rich text": edited(PLAIN, SHEET, ('<c r="A2".*?</c>', f'<c r="A2" t="inlineStr">{RICH}</c>')),
    "dates from 1904": workbook([HEADER, ["a", 7, WHEN]], epoch=datetime.datetime(1904, 1, 1)),
    "stored result": edited(PLAIN, SHEET, ("<v>7</v>", "<f>3+4</f><v>7</v>")),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_an_unusual_workbook_gives_its_rows(name):
    assert (UNUSUAL[name] == PLAIN) == (name == "plain")
    assert unpacked(UNUSUAL[name]) == ([["a", "7", "2026-03-13T18:31:00"]], [])


def test_damage_never_ends_in_a_raw_error():
    chance, refused = random.Random(0), 0
    for _ in range(300):
        at, part = chance.randrange(len(PLAIN)), chance.choice([SHEET, STYLES, BOOK, "xl/_rels"])
        word, junk = (
            chance.choice(["r", "s", "t", "name", "numFmtId", "Target", "Id"]),
            chance.choice(["", "-1", "s", "1e999"]),
        )
        damaged = [
            PLAIN[: max(at, 4)],
            PLAIN[: max(at, 4)] + chance.randbytes(3) + PLAIN[at + 3 :],
            edited(PLAIN, part, (f' {word}="[^"]*"', f' {word}="{junk}"' * chance.randrange(2))),
            edited(PLAIN, SHEET, ("<v>[^<]*", f"<v>{junk}")),
        ]
        try:
            unpacked(chance.choice(damaged))
        except InputError:
            refused += 1
    assert refused >= 50  # A quarter are cut short.


def test_a_merged_cell_holds_for_all_its_rows():
    rows, _ = unpacked((BOOKS / "merged.xlsx").read_bytes())
    assert len(rows) == 358 and all(all(row) for row in rows)
    cells = [HEADER, [None, None, "of the order"], ["a", "p"], [None, "q"], [None, "r"], ["b", "s"], []]
    rows, _ = unpacked(workbook(cells, ["A1:A2", "B1:B2", "A3:A4", "A6:A7", "B6:B7"]))
    assert [row[:2] for row in rows] == [["", ""], ["a", "p"], ["a", "q"], ["", "r"], ["b", "s"]]


def test_formulas_need_a_result_only_where_they_are_read():
    data = (BOOKS / "formula.xlsx").read_bytes()
    for uncalculated in (data, edited(data, SHEET, ("<v ?/>", "<v>0</v>"))):
        with pytest.raises(InputError, match=r"cell D2\. Open the workbook .* save it"):
            unpacked(uncalculated)
    assert len(unpacked(data, value_col="units")[0]) == 358
    assert "cell D2" in unpacked(data, "catalog")[1][0]
    with pytest.raises(InputError, match="cell D2"):
        unpacked(data, "catalog", catalog="in.xlsx", catalog_where="value > 0")


def test_a_catalog_keeps_no_column_whose_formulas_hold_a_stand_in():
    data = edited(workbook([["product_id", "price", "url"], ["p", "=1+1", "u"]]), SHEET, ("<v ?/>", "<v>0</v>"))
    assert unpacked(data, "catalog")[0] == [["p", "", "u"]]


def with_days(days):
    """A workbook with date cells on these days, and one date as text."""
    dates = ["13/03/2026", *(WHEN.replace(day=day) for day in days)]
    return workbook([HEADER, *(["a", "p", date] for date in dates)])


@pytest.mark.parametrize(
    "options", [{"time_col": "date"}, {"interactions": "in.xlsx", "interactions_where": "date > '2026-01-01'"}]
)
def test_days_and_months_that_look_swapped_stop_the_run(options):
    for data in ((BOOKS / "half_swapped.xlsx").read_bytes(), with_days([1, 2]), with_days([1, 2, 4, 5, 20])):
        with pytest.raises(InputError, match="swaps day and month"):
            unpacked(data, **options)


def test_dates_that_are_unread_or_spread_over_the_month_do_not_look_swapped():
    assert len(unpacked(with_days([1, 2]))[0]) == 3
    assert len(unpacked(with_days(range(1, 29)), time_col="date")[0]) == 29


def test_the_remedy_for_several_sheets_is_for_the_true_cause(tmp_path):
    book = openpyxl.Workbook()
    for title in ("March", "April"):
        sheet = book.create_sheet(title)
        sheet.append(["Email", "SKU"])
        sheet.append(["a", "p"])
    book.save(tmp_path / "in.xlsx")
    with zipfile.ZipFile(tmp_path / "in.zip", "w") as archive:
        archive.write(tmp_path / "in.xlsx", "in.xlsx")
    (tmp_path / "download").write_bytes((tmp_path / "in.xlsx").read_bytes())
    named = make_settings({"customer_col": "Email", "product_col": "SKU"})
    for path in (str(tmp_path / name) for name in ("in.xlsx", "in.zip", "download")):
        with pytest.raises(InputError, match=r"No sheet .* 'Email', 'SKU'\. Name it with --customer-col"):
            open_input("interactions", path, make_settings({}), True)
        with pytest.raises(InputError, match="2 sheets") as refusal:
            open_input("interactions", path, named, True)
        open_input("interactions", re.search("as in '(.*)'", str(refusal.value))[1], named, True)


def test_a_changed_letter_among_the_shared_texts_is_noticed():
    with pytest.raises(InputError, match="is damaged: Bad CRC"):
        unpacked(with_shared_texts(PLAIN).replace(b"<t>a</t>", b"<t>b</t>"))


def test_a_sample_of_the_first_rows_reads_neither_the_sheet_nor_its_texts_to_the_end(monkeypatch):
    monkeypatch.setattr(previews, "BUDGET", 0)
    rows = [HEADER[:2], *([f"c{row}", row] for row in range(3_000))]
    data = with_shared_texts(edited(workbook(rows), SHEET, ("</sheetData>.*", "")), end="")
    Path("in.xlsx").write_bytes(data)
    (head,) = previews.preview(["in.xlsx"], FileSettings())
    assert not head.is_whole and head.rows.to_numpy().tolist()[-1] == ["c1998", "1998"]
