"""The open dataset, against a server on loopback, and the executors."""

import json
import os
import shutil
import subprocess
import sys
import time

import pandas as pd
import pytest
from distributed import Client, LocalCluster

from scripts.loopback_vitaldb import DATASET_VERSION, Server, dataset
from streamdido import read_windows
from streamdido.ingest.vitaldb import cache, download
from tests.support import FIXTURES, ROOT, interleaved_vital, simulated_frame

CASE_1 = f"/{DATASET_VERSION}/1.vital"


@pytest.fixture(scope="module")
def files():
    return dataset(cases=5, hours=1.5)


@pytest.fixture
def server(files, monkeypatch):
    monkeypatch.setattr(download, "PAUSES_SECONDS", (0, 0, 0))
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 1.0)
    with Server(files) as running:
        monkeypatch.setenv("STREAMDIDO_VITALDB_URL", running.url)
        yield running


def cases(outcome):
    return list(dict.fromkeys(row["case"] for row in outcome.rows))


def test_a_case_is_downloaded_once_with_the_terms_shown(cli, server, files, tmp_path):
    first, second = cli("windows", 1, "--out", "-"), cli("windows", 1, "--out", "-")
    assert "CC BY-NC-SA" in first.err
    assert "CC BY-NC-SA" not in second.err + cli("windows", 2).err
    assert [path for path, _ in server.requests].count(CASE_1) == 1
    (tmp_path / "1.vital").write_bytes(files[CASE_1])
    assert first.out == second.out == cli("windows", tmp_path / "1.vital", "--out", "-").out


@pytest.mark.parametrize("fault", [500, 429, "cut", "short", "stall"])
def test_a_passing_fault_is_retried(cli, server, fault):
    server.faults[CASE_1] = [fault]
    outcome = cli("windows", 1, "--out", "-")
    assert (outcome.status, len(outcome.rows), len(server.requests)) == (0, 18, 2)
    assert bool(server.requests[1][1]) == (fault == "cut")  # resumed from where it stopped


@pytest.mark.parametrize(
    ("fault", "cause", "tries"),
    [(404, "answered 404", 1), (500, "answered 500", 4), ("short", "cut short", 4)],
)
def test_a_lasting_fault_caches_nothing_and_spares_the_others(cli, server, fault, cause, tries):
    server.faults[CASE_1] = [fault] * 9
    outcome = cli("replay", 1, 2, "--out", "-")
    assert (outcome.status, cases(outcome)) == (1, ["2"])
    assert cause in outcome.err
    assert len(server.faults[CASE_1]) == 9 - tries
    assert [path.name for path in cache.files()] == ["case-2.parquet"]


def test_cases_by_range_list_and_cohort(cli, server, tmp_path):
    (tmp_path / "list.txt").write_text("caseid\r\n# mine\r\n5\r\n2, 3\r\n", encoding="utf-16")
    assert cases(cli("windows", "2-4", "--out", "-")) == ["2", "3", "4"]
    assert cases(cli("windows", f"@{tmp_path}/list.txt", "--out", "-")) == ["5", "2", "3"]
    assert cases(cli("windows", "--cohort", "paper", "--out", "-")) == ["1", "2", "3", "5"]
    server.requests.clear()
    assert cases(cli("windows", "--cohort", "co", "3-9", "--out", "-")) == ["3", "4", "5"]
    assert server.requests == []


def test_the_cache_can_be_seen_cleared_and_found_damaged(cli, server):
    cli("windows", "1-2")
    assert cli("cache").out.startswith("2 case(s)")
    cache.case_path(1).write_bytes(cache.case_path(1).read_bytes()[:-9])
    assert "cached copy is damaged; delete" in cli("windows", 1).err
    cli("cache", "--clear")
    assert cache.files() == []


def test_a_version_1_cache_opens():
    cache.folder().mkdir(parents=True)
    shutil.copy(FIXTURES / "cache-v1.parquet", cache.case_path(7))
    expected = read_windows(FIXTURES / "simulated.csv").iloc[:, 1:]
    pd.testing.assert_frame_equal(read_windows(7).iloc[:, 1:], expected)


def test_two_cases_of_one_subject_are_one_patient(cli, server):
    results = cli("evaluate", "1-3", "--protocol", "held-out", "--out", "-").rows[0]
    assert set(results["protocols"]["held-out"]["by_patient"]) == {"subject 2", "subject 3"}
    assert results["simulated"]


def test_the_case_study_runs_against_a_loopback_copy(tmp_path):
    script = [sys.executable, ROOT / "scripts" / "case_study.py", tmp_path]
    subprocess.run([*script, "--simulated", "4", "--splits", "3", "--jobs", "1"], check=True)
    results = json.loads((tmp_path / "case-study.json").read_text())
    assert (results["cases"], len(results["protocols"]["paper"]["splits"]["dido"]["r2"])) == (3, 3)
    assert "on simulated data" in (tmp_path / "case-study.html").read_text(encoding="utf-8")


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "cases"
    folder.mkdir()
    for number in range(30):
        interleaved_vital(simulated_frame(number, 0.5 + number % 3 / 2)).write(
            folder / f"{number}.vital"
        )
    (folder / "7.vital").write_bytes(b"")
    return folder


def test_a_process_pool_changes_nothing(cli, folder):
    assert cli("replay", folder, "--jobs", 2, "--out", "-") == cli("replay", folder, "--out", "-")


def test_a_dask_cluster_changes_nothing_even_when_a_worker_is_killed(cli, folder):
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        command = [sys.executable, "-m", "streamdido", "replay", folder, "--out", "-"]
        with subprocess.Popen(
            [*command, "--scheduler", cluster.scheduler_address], stdout=subprocess.PIPE
        ) as run:
            deadline = time.monotonic() + 60
            while not (busy := [w for w, tasks in client.processing().items() if tasks]):
                assert time.monotonic() < deadline
            victim = client.run(os.getpid, workers=busy[:1])[busy[0]]
            os.kill(victim, 9)
            assert run.poll() is None
            out = run.stdout.read().decode()
    assert out == cli("replay", folder, "--out", "-").out


def test_an_absent_scheduler_is_named(cli, surgery):
    outcome = cli("replay", surgery, "--scheduler", "nonsense://127.0.0.1:9")
    assert outcome.status == 1
    assert "cannot reach the Dask scheduler" in outcome.err
