"""The DAG in conf/, run by a real Airflow in an environment of its own."""

import os
import sqlite3
import subprocess
import sys

import pandas as pd
import pytest

from tests.helpers import DATE, ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def airflow(tmp_path_factory):
    """A function that runs the DAG for a date, and returns the state and the number of tries of each task."""
    home = tmp_path_factory.mktemp("airflow")
    subprocess.run([sys.executable, "-m", "venv", home / "venv"], check=True)
    subprocess.run(
        [home / "venv/bin/pip", "install", "--quiet", "uv"], check=True
    )  # pip takes ages over Airflow's pins.
    install = ["pip", "install", "--quiet", "--python", home / "venv/bin/python", "apache-airflow>=3.2"]
    subprocess.run([home / "venv/bin/uv", *install], check=True)
    (home / "dags").mkdir()
    source = (ROOT / "conf/airflow_dag.py").read_text()
    (home / "dags/fairrec.py").write_text(source.replace("timedelta(minutes=10)", "timedelta(seconds=1)"))
    environment = os.environ | {"AIRFLOW_HOME": str(home), "AIRFLOW__CORE__LOAD_EXAMPLES": "false"}
    subprocess.run([home / "venv/bin/airflow", "db", "migrate"], env=environment, check=True)

    def run(date, **variables):
        named = {f"AIRFLOW_VAR_FAIRREC_{name.upper()}": str(value) for name, value in variables.items()}
        subprocess.run([home / "venv/bin/airflow", "dags", "test", "fairrec_nightly", date], env=environment | named)
        query = "SELECT task_id, t.state, try_number FROM task_instance t JOIN dag_run USING (run_id) "
        with sqlite3.connect(home / "airflow.db") as database:
            rows = database.execute(query + "WHERE date(logical_date) = ?", [date]).fetchall()
        return {task: (state, tries) for task, state, tries in rows}

    return run


def test_the_dag_runs_a_whole_night(airflow, shop, tmp_path):
    config = tmp_path / "shop.toml"
    config.write_text(
        f"customer_factors = '{shop.flags[1]}'\nproduct_factors = '{shop.flags[3]}'\nout = '{tmp_path}/out'\nk = 3\n"
    )
    tasks = airflow(DATE, config=config, export=tmp_path / "{date}.csv", command=f"{sys.executable} -m fairrec_spark")
    assert tasks == dict.fromkeys(("run", "status", "export", "prune"), ("success", 1))
    assert len(pd.read_csv(tmp_path / f"{DATE}.csv")) == 3 * 300


@pytest.mark.parametrize(("status", "tries"), [(1, 3), (2, 1), (3, 1)])
def test_only_an_exit_status_that_may_pass_is_retried(airflow, status, tries):
    tasks = airflow(f"2026-04-0{status}", config="shop.toml", command=f"sh -c 'exit {status}'")
    assert tasks["run"] == ("failed", tries)
    assert tasks["export"][0] == "upstream_failed"
