"""An export's files take the place of the last one's together."""

import os

import pytest

from fairrec_spark.io.storage import replacing
from fairrec_spark.published.export_files import export_files


def export(folder, night, parts=0):
    with export_files(None, str(folder / "m[1].csv"), is_split=bool(parts)) as files:
        for _ in range(parts or 1):
            files.open_next().write(night.encode())


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def names(parts):
    return [f"m[1]-part-{number + 1:03}.csv" for number in range(parts)] or ["m[1].csv"]


@pytest.mark.parametrize(("before", "now"), [(0, 2), (2, 0), (3, 2), (2, 3), (0, 0)])
def test_no_file_of_another_night_stays(tmp_path, before, now):
    export(tmp_path, "old", before)
    export(tmp_path, "new", now)
    assert contents(tmp_path) == dict.fromkeys(names(now), "new")


def test_an_export_removes_only_its_own_leftovers(tmp_path):
    others = ["m[1].jsonl", "m1.csv", "m[1]-part-a.csv", "am[1].csv", ".other.csv.7.partial"]
    for name in [*others, "m[1]-part-009.csv", ".m[1]-part-002.csv.7.partial", ".m[1].csv.7.partial"]:
        (tmp_path / name).write_text("old")
    export(tmp_path, "new")
    assert contents(tmp_path) == dict.fromkeys(others, "old") | {"m[1].csv": "new"}


@pytest.mark.parametrize("steps_done", range(6))
def test_a_kill_never_leaves_an_export_that_passes_for_whole(tmp_path, monkeypatch, steps_done):
    export(tmp_path, "old", 3)
    steps = iter(range(steps_done))

    def dying(step):
        def attempt(*arguments):
            if next(steps, None) is None:
                raise KeyboardInterrupt
            step(*arguments)

        return attempt

    monkeypatch.setattr(os, "remove", dying(os.remove))
    monkeypatch.setattr(os, "replace", dying(os.replace))
    with pytest.raises(KeyboardInterrupt):
        export(tmp_path, "new", 3)
    left = contents(tmp_path)
    assert len(set(left.values())) <= 1
    assert names(3)[0] not in left or sorted(left) == names(3)


@pytest.mark.parametrize(("before", "now"), [(0, 0), (0, 2), (1, 2), (2, 0)])
def test_the_new_files_keep_the_permissions_of_the_old(tmp_path, before, now):
    export(tmp_path, "old", before)
    for path in tmp_path.iterdir():
        path.chmod(0o600)
    export(tmp_path, "new", now)
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}


def test_a_report_keeps_its_permissions_too(tmp_path):
    report = tmp_path / "report.html"
    report.touch(0o600)
    with replacing(None, str(report)) as file:
        file.write(b"new")
    assert (report.read_text(), report.stat().st_mode & 0o777) == ("new", 0o600)
