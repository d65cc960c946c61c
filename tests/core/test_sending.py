"""The rules of the guards, the spares and the erasure, on plain values."""

import json

import numpy as np
import pytest

from fairrec_spark.core.allocation.limits import make_limits
from fairrec_spark.core.allocation.spares import refill
from fairrec_spark.record import Examples, InputSummary
from fairrec_spark.report.redact import Mentions, without_unlisted, without_values
from fairrec_spark.settings import make_settings
from fairrec_spark.stats.input_stats import Change
from tests.helpers import fairrec


@pytest.mark.parametrize(
    ("name", "before", "now", "is_large"),
    [
        ("products", 100, 70, False),
        ("products", 100, 69, True),
        ("customers", 100, 131, True),
        ("set_aside_share", 0.01, 0.31, False),
        ("set_aside_share", 0.5, 0.19, True),
        ("suppressed", 10, 900, False),
        ("suppressed", 0, 5, False),
        ("suppressed", 10, 6, True),
    ],
)
def test_a_change_is_measured_in_the_unit_of_its_figure(name, before, now, is_large):
    assert Change(name, before, now).exceeds(0.3) == is_large


@pytest.mark.parametrize("seed", range(20))
def test_lists_are_refilled_as_far_as_the_rules_allow(seed):
    random, n = np.random.default_rng(seed), 12
    offered = np.array([random.permutation(n)[:7] for _ in range(15)])
    offered[random.random(offered.shape) < 0.2] = n
    brand, caps, wanted = random.integers(4, size=n), random.integers(0, 9, n), random.integers(1, 5, 15)
    lists, is_taken = refill(offered, wanted, make_limits(n, {"producer": (brand, 2)}, caps.astype(float)), n)
    shown = np.bincount(lists.ravel(), minlength=n + 1)[:n]
    assert (shown <= caps).all()
    for row, own, taken, most in zip(lists, offered, is_taken, wanted, strict=True):
        held = row[row < n]
        assert held.tolist() == own[taken].tolist() and len(held) <= most
        assert np.bincount(brand[held], minlength=4).max() <= 2
        fitting = [p for p in own[~taken] if p < n and shown[p] < caps[p] and np.sum(brand[held] == brand[p]) < 2]
        assert len(held) == most or not fitting


def test_a_record_loses_exactly_the_mentions_of_the_erased():
    rows = ['{"file":"a.csv","customer":"ANN@shop.example ","product":""}', '{"customer":"bob","product":"17"}']
    record = {
        "inputs": {
            "interactions": {
                "rejected": {"no product": {"rows": 2, "examples": rows[:1]}},
                "respelt": {"rows": 2, "examples": ["'17.0' is '17'", "'8.0' is '8'"]},
                "unmatched": {"rows": 9, "examples": ["+44 20 7946 0000", "Ann Lee", "170"]},
            }
        },
        "view": {"samples": [{"customer": "17"}, {"customer": "bob"}]},
        "audit": {"violations": [{"customer": "bob", "rival": "Ann Lee"}]},
        "error": "In 17 cases. For example, customer bob prefers that of Ann Lee. Write to ann@shop.example.",
        "warnings": ["17 ids, such as '17', and 'bob'"],
        "settings": {"k": 17, "audience_where": "id <> 'ann@shop.example'", "catalog_where": None},
    }
    mentions = Mentions(["ann@shop.example", "17", "442079460000", "Ann Lee"])
    cleaned = mentions.removed_from(record)
    assert cleaned["inputs"]["interactions"] == {
        "rejected": {"no product": {"rows": 2, "examples": []}},
        "respelt": {"rows": 2, "examples": ["'8.0' is '8'"]},
        "unmatched": {"rows": 9, "examples": ["170"]},
    }
    assert cleaned["view"]["samples"] == [{"customer": "bob"}]
    assert cleaned["error"] == "In 17 cases. For example, customer bob prefers that of [hidden]. Write to [hidden]."
    assert cleaned["warnings"] == ["17 ids, such as '[hidden]', and 'bob'"]
    assert "ann" not in json.dumps(cleaned).lower() and cleaned["settings"]["k"] == 17
    assert mentions.removed_from(cleaned) == cleaned


def test_examples_name_only_those_who_have_a_list():
    rows = ['{"customer":"left","product":"p"}', '{"customer":"stays","product":""}']
    summary = InputSummary(
        source="a.csv",
        rows=9,
        used=7,
        rejected={"bad": Examples(rows=2, examples=rows)},
        respelt=Examples(rows=2, examples=["'left ' is 'left'", "'stays ' is 'stays'"]),
        unmatched=Examples(rows=2, examples=["left", "stays"]),
    )
    text = without_unlisted({"audience": summary}, {"stays"})["audience"].model_dump_json()
    assert "left" not in text and text.count("stays") == 4


def test_a_recorded_error_keeps_only_the_values_of_the_settings():
    settings = make_settings({"audience": "a.csv", "audience_id_col": "Email"})
    error = """It's in 'Email', such as 'ann' and "o'neil", in {"file":"a.csv","customer":"bob"}. Correct it."""
    assert without_values(error, settings) == "It's in 'Email', such as [hidden] and [hidden], in [hidden]. Correct it."


@pytest.mark.parametrize("name", ["lists.xlsx", "lists.json", "lists.csv.gz"])
def test_an_export_with_another_ending_is_refused(tmp_path, name):
    assert ".jsonl" in fairrec("export", "--out", tmp_path, "--export", tmp_path / name, status=2).err


def test_a_night_is_withdrawn_only_by_its_date(tmp_path):
    assert "--run-date" in fairrec("withdraw", "--out", tmp_path, status=2).err
