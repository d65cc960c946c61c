"""When a mail's window opens, and which nights the arms of a comparison have."""

import datetime

import pytest

from fairrec_spark.published import experiment
from fairrec_spark.published.sent import Mail
from fairrec_spark.record import Record
from fairrec_spark.settings import make_settings


def mail(day, exported=None, control=0.0):
    run = Record.model_construct(
        run_date=datetime.date(2026, 3, day), settings={"control": control}, control_customers=round(100 * control)
    )
    return Mail(run, exported and datetime.datetime.fromisoformat(f"2026-03-{exported}+00:00"))


@pytest.mark.parametrize(
    ("exported", "options", "opens"),
    [
        (None, {}, "01T00:00"),
        ("01T09:30", {}, "01T09:30"),
        ("02T23:00", {}, "02T23:00"),
        ("03T00:00", {}, "01T00:00"),
        ("02T23:00", {"time_zone": "Europe/Paris"}, "01T00:00+01:00"),
        ("01T09:30", {"sent_at": "18:00"}, "01T18:00"),
    ],
)
def test_a_window_opens_at_a_timely_export_or_with_the_run_date(exported, options, opens):
    window = experiment.window_of(mail(1, exported), make_settings(options))
    expected = datetime.datetime.fromisoformat(f"2026-03-{opens}" + ("" if "+" in opens else "+00:00")).timestamp()
    assert (window.opens, window.closes) == (expected, expected + 7 * 86_400)


def test_an_arm_without_mail_takes_the_windows_of_the_mailed_one():
    mailed = [experiment.window_of(mail(day, f"{day:02}T09:00"), make_settings({})) for day in (2, 9)]
    found = experiment._following(mailed, [mail(day) for day in (1, 2, 3)])
    assert [(each.opens, each.mail.date.day) for each in found] == [(mailed[0].opens, 2), (mailed[1].opens, 3)]


def test_only_mails_with_the_latest_control_group_are_compared():
    mails = [mail(day, control=share) for day, share in enumerate((0, 0.2, 0.1, 0.1, 0), 1)]
    assert [each.date.day for each in experiment._latest_with_control(mails)] == [3, 4]
