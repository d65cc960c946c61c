"""What the command line refuses before Spark starts."""

import re
import subprocess
import sys
from contextlib import nullcontext

import pytest

from fairrec_spark import cli
from fairrec_spark.api.session import sized
from fairrec_spark.cache import cache_folder
from fairrec_spark.cli.parser import COMMANDS, make_parser
from fairrec_spark.errors import FairRecError
from fairrec_spark.io.session import jars
from fairrec_spark.io.session import start as session
from fairrec_spark.io.session.start import JVM
from fairrec_spark.settings import OPTIONS, checked, make_settings, merge, read_config
from tests.helpers import ROOT, fairrec


@pytest.fixture(autouse=True)
def no_spark(monkeypatch):
    monkeypatch.setattr(session.SparkSession, "getActiveSession", lambda: None)
    monkeypatch.setattr(session, "_build", lambda conf: pytest.fail("Spark was started"))


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("a,b\n1,2\n", [], "no column 'customer_id'. Found: 'a', 'b'. Name it with --customer-col"),
        ("customer_id,product_id\n1,2\n", ["--value-col", "qty"], "no column 'qty'"),
        ("customer_id,Customer ID,product_id\n1,1,2\n", ["--customer-col", "customerid"], "ambiguous"),
        ("", [], "has no rows"),
        ("customer_id,product_id\n\n", [], "has no rows"),
        ('customer_id,product_id,value\na,b,"1,234"\n', [], "1,234 in .* may have decimals or thousands"),
        ("customer_id;product_id;value\na;b;1,5\na;c;2.5\n", [], "has both 2.5 and 1,5"),
        ("a,b;c\nd,e;f\n", ["--customer-col", 1, "--product-col", 2], "Give --delimiter"),
        ('[{"customer_id": 1,\n"product_id": 2},]', [], "not one whole JSON document"),
        ("PK\x03\x04", [], "Cannot unpack"),
        ("x", ["--encoding", "klingon"], "one-byte code page"),
        ("x", ["--k", 0, "--alpha", 2], r"k is '0'.*\n.*alpha is '2'"),
        ("x", ["--k", 1_001], "less than or equal to 1000"),
        ("x", ["--rank", 5_000], "less than or equal to 4096"),
        ("x", ["--alpha", "nan"], "alpha is 'nan'"),
        ("x", ["--alpha", 1, "--min-utility", 0.9], "not both"),
        ("x", ["--run-date", "1.2.2026"], "run_date is '1.2.2026'"),
        ("x", ["--scores", "a", "--score-matrix", "b"], "one source of scores"),
        ("x", ["--customer-factors", "a"], "needs product_factors"),
        ("x", ["--floor-by", "producer"], "needs a catalog"),
        ("x", ["--half-life-days", 30, "--text-cols", "name"], "--text-cols needs --catalog\n.*needs --time-col"),
        ("x", ["--time-col", "t", "--half-life-days", 3, "--feedback", "explicit"], "needs implicit feedback"),
        ("x", ["--time-col", "t", "--holdout-days", 3, "--holdout", 0.2], "not both"),
        ("x", ["--event-col", "e", "--event-weights", "view=1", "--seen-events", "buy"], "--seen-events has buy"),
        ("x", ["--event-col", "e", "--event-weights", "view"], "like view=1"),
        ("x", ["--scores", "a", "--retrain-days", 7], "--retrain-days needs interactions as the only"),
        ("x", ["--position-weights", "3,2,1"], "3 .* k is 10"),
        ("x", ["--interactions", "absent.csv"], "no file at absent.csv"),
        ("x", ["--colour", "red"], "unrecognized arguments"),
        ("customer_id,product_id\n1,2\n", ["--report", "/"], "Cannot write the file /"),
        ("customer_id,product_id\n1,2\n", ["--delta-jars", "."], "no delta-spark or delta-storage jar"),
    ],
)
def test_bad_input_exits_2_with_its_cause(tmp_path, content, flags, message):
    (tmp_path / "in.csv").write_text(content)
    outcome = fairrec("run", "--interactions", tmp_path / "in.csv", "--out", tmp_path / "out", *flags, status=2)
    assert re.search(message, outcome.err)
    assert not (tmp_path / "out").exists()


def test_missing_java_gets_one_message(tmp_path, monkeypatch):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    assert "Install Java 17" in fairrec("demo", "--out", tmp_path, status=1).err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_settings_file_from_windows_is_read_under_the_flags(tmp_path, encoding):
    path = tmp_path / "settings.toml"
    path.write_bytes(
        'k = 5\r\nmin-utility = 0.9\r\nno_repair = true\r\ncampaign = "夏"\r\nrun_date = 2026-03-01'.encode(encoding)
    )
    settings = make_settings(merge(read_config(path), {"alpha": "0.25", "k": "7"}))
    assert list(map(settings.value, ("k", "alpha", "min_utility", "repair"))) == [7, 0.25, None, False]
    assert (settings.night.campaign, str(settings.night.date)) == ("夏", "2026-03-01")


def test_all_faults_of_a_settings_file_are_named_at_once(tmp_path):
    (tmp_path / "s.toml").write_text("alhpa = 1\nk = true")
    message = fairrec("run", "--config", tmp_path / "s.toml", status=2).err
    assert "s.toml" in message and "did you mean alpha?" in message and "k is True" in message


@pytest.mark.parametrize("path", sorted(ROOT.glob("conf/*.toml")), ids=lambda path: path.name)
def test_the_example_settings_are_valid(path):
    assert make_settings(read_config(path)).output.out


def test_every_setting_has_a_flag():
    helps = "".join(fairrec(command, "--help-all").out for command in COMMANDS)
    assert [
        name
        for name, option in OPTIONS.items()
        if f"--{'no-' * (option.field.default is True)}{option.key.replace('_', '-')} " not in helps
    ] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_the_helps_example_parses(name):
    opening = fairrec(name, "--help").out
    example = re.search(r"^  fairrec (.*)", opening, re.M)[1].split()
    assert make_parser().parse_args(example).command == name


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_shows_only_the_most_used_options(name):
    opening = fairrec(name, "--help").out
    assert len(re.findall("^  --", opening, re.M)) <= 20 + len(["--config", "--verbose", "--help-all"])
    assert ("  --out OUT" in opening) == (name not in ("init", "tune", "setup", "jars"))


def test_the_wheel_task_returns_on_success(monkeypatch):
    monkeypatch.setattr("sys.argv", ["fairrec-task", "--version"])
    assert cli.task() is None


def test_the_wheel_task_raises_on_failure(monkeypatch):
    monkeypatch.setattr("sys.argv", ["fairrec-task", "run", "--k=0"])
    with pytest.raises(FairRecError, match="exit status 2"):
        cli.task()


def test_the_mirror_is_read_from_mavens_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / ".m2").mkdir()
    (tmp_path / ".m2/settings.xml").write_text(
        '<settings xmlns="urn:maven"><mirrors><mirror><mirrorOf>other</mirrorOf><url>file:/no</url></mirror>'
        "<mirror><mirrorOf>*</mirrorOf><url>file:${env.HOME}/yes</url></mirror></mirrors></settings>"
    )
    assert jars.maven_mirror() == f"file:{tmp_path}/yes"


@pytest.mark.parametrize(("spark", "java", "runs"), [("3.5.7", 21, False), ("4.1.1", 25, False), ("4.2.0", 25, True)])
def test_java_must_fit_spark(tmp_path, monkeypatch, spark, java, runs):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/java").write_text(f"#!/bin/sh\necho 'openjdk version \"{java}.0.1\"' >&2")
    (tmp_path / "bin/java").chmod(0o755)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    monkeypatch.setattr("pyspark.__version__", spark)
    with nullcontext() if runs else pytest.raises(FairRecError, match="Install Java 17"):
        assert f"{java}.0.1" in jars.check_java()


@pytest.mark.parametrize("library", ["pandas", "pyarrow"])
def test_a_library_too_old_for_pyspark_is_named(monkeypatch, tmp_path, library):
    code = f"import {library}, sys; {library}.__version__ = '1.0'; from fairrec_spark.cli import main; main(['demo'])"
    message = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path).stderr
    assert library in message.partition("Run:")[0].lower() and "pip install --upgrade" in message


@pytest.mark.parametrize(
    ("name", "size", "options", "expected"),
    [
        ("a.csv", 1_900_000, {}, True),
        ("a.csv", 2_100_000, {}, False),
        ("a.csv.gz", 300_000, {}, True),
        ("a.parquet", 500_000, {}, False),
        ("a.csv", 100, {"rank": 64}, False),
        ("a.csv", 100, {"no_repeat_days": 3}, True),
        ("a.csv", 100, {"catalog": "table:shop.products"}, False),
        ("a.csv", 100, {"exclude": "s3a://shop/excluded.csv"}, False),
    ],
)
def test_only_small_local_work_goes_without_the_optimising_compiler(tmp_path, name, size, options, expected):
    (tmp_path / name).write_bytes(bytes(size))
    settings = make_settings({"interactions": str(tmp_path), **options})
    assert ("TieredStopAtLevel" in sized(settings).spark_conf.get(JVM, "")) == expected
    assert sized(settings.replace(spark_conf={JVM: "-Xss2m"})).spark_conf == {JVM: "-Xss2m"}


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    settings = make_settings({"report": "~/r.html", "export": "~/e.csv"})
    assert (settings.output.report, settings.export.export) == (f"{tmp_path}/r.html", f"{tmp_path}/e.csv")
    for given, expected in (("~/c", tmp_path / "c"), (".", tmp_path)):
        monkeypatch.setenv("FAIRREC_CACHE", given)
        assert cache_folder.__wrapped__() == expected


def test_position_weights_must_fit_the_lists_that_the_command_makes():
    values = {"interactions": "in.csv", "position_weights": "3,2,1"}
    checked(make_settings(values | {"k": 3, "ks": [2]}))
    checked(make_settings(values | {"ks": [3]}, command="sweep"))
    for more, command in (({}, "run"), ({"holdout": 0.2}, "sweep")):
        with pytest.raises(FairRecError, match="k is 10"):
            checked(make_settings(values | {"ks": [3]} | more, command=command))
