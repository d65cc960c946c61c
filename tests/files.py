"""One small input, written in many ways."""

import json

from chispa import assert_df_equality

TWINS = {
    "17000": ["17000.0", "17000.00", "'17000", " 17000\u00a0", "'17000.0", "1.7e+04"],
    "17000001": ["1.7000001E7", "1.700000100000000000e+07"],
    "-5": ["-5.0"],
    "zoë@b.co": ["Zoë@B.co", "ZOE\u0308@b.co\u200b"],
    "SKU 1": ["SKU\u00a01", "SKU\u202f1"],
    "한": ["\u1112\u1161\u11ab"],
}


APART = ["007", "7", "7.5", "7.50", "NA", "85123a", "85123A", "12e45678", "1e5", "1000000.1700000000", "O'Neil", "'"]


HEADER = ("customer_id", "product_id", "value")


ROWS = [("007", "Zoë €", 1.5), ("7", "NA", 2.0), ("a@b.c", 'x,"y";z|', 1250.25), ("9007199254740993", "nil", 0.0)]


def written(delimiter=",", header=HEADER, number=str, end="\n", extra=(), quote_all=False):
    def cell(text):
        return '"' + text.replace('"', '""') + '"' if quote_all or set(text) & {delimiter, '"', "\n"} else text

    rows = [(*header, *["note"] * len(extra))] if header else []
    rows += [(customer, product, number(value), *extra) for customer, product, value in ROWS]
    return "".join(delimiter.join(map(cell, row)) + end for row in rows)


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


POSITIONS = {"customer_col": 1, "product_col": 2, "value_col": 3}


JSON_LINES = "".join(json.dumps(dict(zip(HEADER, row, strict=True)), ensure_ascii=False) + "\n" for row in ROWS)


VARIANTS = {
    "clean": (written().encode(), {}),
    "bom, quotes, crlf": (written(end="\r\n", quote_all=True).encode("utf-8-sig"), {}),
    "utf-16, tabs": (written("\t", end="\r\n").encode("utf-16"), {}),
    "utf-16-be, no mark": (written().encode("utf-16-be"), {}),
    "cp1252, decimal commas": (written(";", number=european).encode("cp1252"), {}),
    "pipes, header case": (written("|", header=(" Customer ID", "PRODUCT_ID ", "Value")).encode(), {}),
    "title, blank rows": (("Sales, March\n\n,,\n" + written(end="\n\n,,\n")).encode(), {}),
    "quoted line breaks": (written(extra=["one,\ntwo"]).encode(), {}),
    "no header, bom": (written(header=None, quote_all=True).encode("utf-8-sig"), POSITIONS),
    "positions, header": (written(header=("a", "b", "c")).encode(), POSITIONS | {"header": True}),
    "mixed line ends": (written(extra=["note"]).replace("\n", "\r\n", 2).encode(), {}),
    "carriage returns": (written(end="\r").encode(), {}),
    "json lines, carriage returns": (JSON_LINES.replace("\n", "\r").encode(), {}),
    "json lines": (JSON_LINES.encode("utf-8-sig"), {}),
}


def assert_clean(spark, validated, copies=1):
    expected = spark.createDataFrame(ROWS * copies, "customer string, product string, value double")
    assert_df_equality(validated.frame, expected, ignore_row_order=True, ignore_nullable=True)
    assert validated.summary.rejected == {}
