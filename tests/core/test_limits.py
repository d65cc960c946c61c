"""Input beyond a stated limit is refused before Spark starts, and input at the limit is not."""

import json

import pytest

from fairrec_spark import InputError, limits
from fairrec_spark.inputs.locate import open_input
from fairrec_spark.inputs.previews import preview
from fairrec_spark.settings import FileSettings, make_settings


def check(path, text, **options):
    path.write_text(text)
    open_input("catalog", str(path), make_settings(options), must_be_local=True)


SQL_OF_SIZE = {
    "characters": (limits.MAX_SQL_LENGTH, lambda size: f"id = '{'a' * (size - 7)}'"),
    "operators": (limits.MAX_SQL_OPERATORS, lambda size: " OR ".join(["id IN (-1, -2)"] * (size + 1))),
    "levels of brackets": (limits.MAX_SQL_DEPTH, lambda size: f"{'(' * size}id{')' * size}"),
    "different names": (limits.MAX_SQL_NAMES, lambda size: " AND ".join(f"x{each}" for each in range(size))),
}


@pytest.mark.parametrize("what", SQL_OF_SIZE)
def test_the_size_of_a_condition_is_limited(tmp_path, what):
    limit, condition = SQL_OF_SIZE[what]
    check(tmp_path / "in.csv", "id\na\n", catalog_where=condition(limit))
    with pytest.raises(InputError, match=f"--catalog-where has {limit + 1:,} {what}"):
        check(tmp_path / "in.csv", "id\na\n", catalog_where=condition(limit + 1))


def wide_csv(columns):
    return ",".join(["id", *(f"x{each}" for each in range(columns - 1))]) + "\n" + ",".join("1" * columns) + "\n"


def wide_json(columns):
    return json.dumps({"id": 1} | {f"x{each}": 1 for each in range(columns - 1)})


def long_record(size):
    return '{"id": 1}\n' + json.dumps({"id": 2, "name": "x" * (size - len('{"id": 2, "name": ""}'))})


def deep_record(depth):
    return '{"id": 1, "brackets": "[[\\"{{", "tree": ' + "[" * (depth - 1) + "]" * (depth - 1) + "}"


@pytest.mark.parametrize(
    ("limit", "text"),
    [
        (limits.MAX_COLUMNS, wide_csv),
        (limits.MAX_COLUMNS, wide_json),
        (limits.MAX_JSON_RECORD, long_record),
        (limits.MAX_JSON_DEPTH, deep_record),
        (limits.MAX_JSON_DEPTH, lambda depth: f"[{deep_record(depth)}]"),
    ],
)
def test_the_size_of_a_row_is_limited(tmp_path, limit, text):
    check(tmp_path / "in", text(limit))
    for size in (limit + 1, 4 * limit):
        with pytest.raises(InputError, match=f"{limit:,}"):
            check(tmp_path / "in", text(size))


@pytest.mark.parametrize("text", [wide_csv(limits.MAX_COLUMNS + 1), deep_record(5_000)], ids=["wide", "deep"])
def test_init_has_the_same_limits(tmp_path, text):
    (tmp_path / "in").write_text(text)
    with pytest.raises(InputError, match="the limit"):
        preview([str(tmp_path / "in")], FileSettings())
