"""Installed outside the checkout, and Delta's jars from wherever users have them."""

import shutil
import sys
from pathlib import Path

from fairrec_spark.io.session.jars import delta_package
from tests.helpers import ROOT, table
from tests.slow.conftest import environment, succeeds


def test_each_way_of_installing_works(tmp_path, start, wheel, jars):
    succeeds(start([sys.executable, "-m", "venv", tmp_path / "venv"]))
    pip, python, fairrec = (tmp_path / "venv/bin" / name for name in ("pip", "python", "fairrec"))
    succeeds(start([pip, "install", wheel]))
    code = "from fairrec_spark import allocate; print(allocate([[2, 1], [2, 1]], k=1, alpha=1).products.tolist())"
    assert succeeds(start([python, "-c", code])).strip() == "[[0], [1]]"
    refusal = start([fairrec, "demo"])
    assert refusal.wait() == 1 and "pip install '.[spark]'" in refusal.log.read_text()

    succeeds(start([pip, "install", f"{wheel}[spark]"]))
    empty_cache = environment(FAIRREC_CACHE=tmp_path / "cache")
    assert "Fetching io.delta" in succeeds(start([fairrec, "demo", "--out", "from-wheel"], empty_cache))

    succeeds(start([pip, "install", "--force-reinstall", "--no-deps", f"git+file://{ROOT}"]))
    (fetched,) = (tmp_path / "cache/jars").iterdir()
    from_folder = environment(
        FAIRREC_DELTA_JARS=shutil.move(fetched, tmp_path / "jars"), FAIRREC_CACHE=tmp_path / "cache"
    )
    assert "Fetching" not in succeeds(start([fairrec, "demo", "--out", "from-git"], from_folder))
    assert [len(table(tmp_path / name, "recommendations")) for name in ("from-wheel", "from-git")] == [30_000] * 2
    assert not list((tmp_path / "venv").rglob("*.nbi"))  # Kernels are never cached inside the install.


def test_jars_come_from_the_mirror_in_mavens_settings(tmp_path, start, jars):
    (tmp_path / ".m2").mkdir()
    mirror = f"<mirror><mirrorOf>central</mirrorOf><url>file:{tmp_path}/mirror</url></mirror>"
    (tmp_path / ".m2/settings.xml").write_text(f"<settings><mirrors>{mirror}</mirrors></settings>")
    command, home = (
        [sys.executable, "-m", "fairrec_spark", "jars"],
        environment(HOME=tmp_path, FAIRREC_CACHE=tmp_path / "cache"),
    )
    failure = start(command, home)
    assert failure.wait() == 1 and "Could not fetch io.delta" in failure.log.read_text()

    group, name, release = delta_package().split(":")
    (folder := tmp_path / "mirror/io/delta" / name / release).mkdir(parents=True)
    shutil.copy(next(jar for jar in jars.split(",") if name in Path(jar).name), folder / f"{name}-{release}.jar")
    (folder / f"{name}-{release}.pom").write_text(
        f"<project><groupId>{group}</groupId><artifactId>{name}</artifactId><version>{release}</version></project>"
    )
    assert succeeds(start(command, home)).count(".jar") == 1


def test_setup_leaves_an_archive_that_later_runs_use(tmp_path, start, shop, jars):
    command = [sys.executable, "-m", "fairrec_spark"]
    fresh = environment(FAIRREC_CACHE=tmp_path / "my cache", FAIRREC_DELTA_JARS=Path(jars.split(",")[0]).parent)
    assert "the class archive are ready" in succeeds(start([*command, "setup"], fresh))
    (archive,) = (tmp_path / "my cache/classes").iterdir()
    logged = f"spark.driver.extraJavaOptions=-Xlog:class+load:file={tmp_path}/loaded"
    train = [*command, "train", *shop.flags, "--out", f"file:{tmp_path}/out", "--spark-conf", logged]
    succeeds(start(train, fresh))
    assert "delta.DeltaLog source: shared objects file" in (tmp_path / "loaded").read_text()

    archive.unlink()
    archive.write_text("not an archive")
    succeeds(start(train, fresh))
