import csv
import multiprocessing
import socket
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from airlane.experiments import runner, workers
from airlane.experiments.results import Outcome, ResultsLog, summarise
from airlane.experiments.studies import PlannerName, Scenario, Study, Trial
from airlane.experiments.trial import layered_map, run_trial
from core.airspace.city import MapSettings, Model
from core.errors import AirlaneError, InvalidInput
from core.maps.generated import grid_city
from core.maps.mapfile import fingerprint, save_map, to_bytes
from tests.support.dask_cluster import dask_cluster

CITY = grid_city(3, 3, block_m=60, settings=MapSettings(floor_m=0))
BUSY = Scenario(5.0, 6.0, groups=3, group_size=1)
STUDY = Study("busy", "Busy", (BUSY,), runs=3)
TRIALS = STUDY.trials([PlannerName.PAPER])


@pytest.fixture
def no_charts(monkeypatch):
    monkeypatch.setattr(runner, "find_spec", lambda _: None)


def run_paper(folder, city=CITY, **options):
    return runner.run_experiment(city, [STUDY], folder, planners=[PlannerName.PAPER], **options)


def untimed(outcomes):
    return {trial: replace(outcome, cpu_s=0) for trial, outcome in dict(outcomes).items()}


def in_process():
    return untimed(run_trial(to_bytes(CITY), trial) for trial in TRIALS)


def test_the_command_writes_a_table_and_a_chart_for_all_three_planners(tmp_path):
    save_map(CITY, tmp_path / "city")
    flags = ["--map", str(tmp_path / "city"), "-o", str(tmp_path), "--figure", "9", "--window", "3", "--jobs", "1"]
    result = CliRunner().invoke(app, ["experiment", *flags], catch_exceptions=False)
    assert "[18/18]" in result.stderr and "Figure 9" in result.stdout
    rows = list(csv.DictReader((tmp_path / "figure9.csv").read_text().splitlines()))
    assert [row["planner"] for row in rows] == ["paper", "waiting", "layered"] * 6
    assert all((float(row["losses"]) == 0) == (row["planner"] == "layered") for row in rows)
    assert all(float(row["admitted_percent"]) == 100 and 0 < float(row["delay_s"]) < 60 for row in rows)
    assert (tmp_path / "figure9.png").read_bytes().startswith(b"\x89PNG")


def test_the_readings_run_and_resume_beside_ours(tmp_path, no_charts):
    save_map(CITY, tmp_path / "city")
    flags = ["experiment", "--map", str(tmp_path / "city"), "-o", str(tmp_path), "--window", "2", "--jobs", "1"]
    first, again = (CliRunner().invoke(app, [*flags, "--preset", "readings"], catch_exceptions=False) for _ in range(2))
    assert "[30/30] paper, 5/s, 8 groups of 8, first-source" in first.stderr and "30 of 30" in again.stderr
    assert {row["reading"] for row in csv.DictReader((tmp_path / "reading-total.csv").read_text().splitlines())} == {
        "total"
    }


def test_a_study_without_variables_is_drawn_as_bars(tmp_path):
    runner.run_experiment(CITY, [replace(STUDY, runs=1, reported={BUSY: 87})], tmp_path)
    assert (tmp_path / "busy.png").read_bytes().startswith(b"\x89PNG")
    assert ",paper,1,100.0,,87," in (tmp_path / "busy.csv").read_text()


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path, monkeypatch, no_charts, capsys):
    started = []

    def interrupted_once(map_bytes, trial):
        started.append(trial.seed)
        if started == [0, 1]:
            raise KeyboardInterrupt
        return run_trial(map_bytes, trial)

    monkeypatch.setattr(workers, "run_trial", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run_paper(tmp_path)
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('{"map": "half a li')
    assert run_paper(tmp_path)["busy"][0].runs == 3
    assert started == [0, 1, 1, 2]
    assert untimed(ResultsLog(tmp_path, fingerprint(CITY)).outcomes) == in_process()
    notices = capsys.readouterr().err
    assert "Resuming: 1 of 3" in notices and "airlane[charts]" in notices


def test_a_folder_from_another_map_or_with_a_damaged_line_is_refused(tmp_path, no_charts):
    run_paper(tmp_path)
    with pytest.raises(InvalidInput, match="line 1: was measured on another map"):
        run_paper(tmp_path, grid_city(2, 2))
    journal = tmp_path / "journal.jsonl"
    journal.write_text(journal.read_text().replace('"seed": 1', '"seed": [1]'))
    with pytest.raises(InvalidInput, match="line 2: is damaged"):
        run_paper(tmp_path)


def test_seeds_are_averaged_and_an_empty_run_has_no_delay():
    outcomes = {
        TRIALS[0]: Outcome(10, 8, 0, 0, total_delay_s=800, cpu_s=0.1, losses=3, flights_with_loss=4),
        TRIALS[1]: Outcome(10, 0, 0, 0, total_delay_s=0, cpu_s=0.3, losses=0, flights_with_loss=0),
    }
    (row,) = summarise(STUDY, outcomes)
    assert (row.runs, row.admitted_percent, row.delay_s, row.ms_per_request) == (2, 40, 100, 20)
    assert (row.losses, row.flights_with_loss_percent) == (1.5, 50)


def test_a_map_of_the_papers_model_gets_the_default_layers():
    assert fingerprint(layered_map(grid_city(3, 3, block_m=60, settings=MapSettings(Model.PAPER)))) == fingerprint(CITY)


def test_local_processes_give_the_same_outcomes_and_stop_when_abandoned():
    before = set(multiprocessing.active_children())
    endless = Trial(replace(BUSY, window_s=10_000.0), PlannerName.PAPER, 0)
    finished = workers.run_locally(to_bytes(CITY), [endless, *TRIALS], jobs=2)
    assert untimed(next(finished) for _ in TRIALS) == in_process()
    finished.close()
    assert set(multiprocessing.active_children()) <= before


def test_a_dask_cluster_gives_the_same_outcomes(tmp_path, no_charts):
    with dask_cluster(tmp_path) as cluster:
        run_paper(tmp_path, scheduler=cluster.scheduler_address)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= len(TRIALS)
    assert untimed(ResultsLog(tmp_path, fingerprint(CITY)).outcomes) == in_process()


def test_a_scheduler_that_does_not_answer_is_named():
    pytest.importorskip("distributed")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(AirlaneError, match=f"no Dask scheduler answers at {address}"):
            next(workers.run_on_dask(to_bytes(CITY), TRIALS, scheduler=address, timeout_s=0.1))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--preset headline --figure 4", "not divided into figures"),
        ("--preset headline --full", "choose either"),
        ("--figure 4 --planner waiting", "only plans deliveries"),
    ],
)
def test_flags_that_contradict_each_other_are_refused(tmp_path, flags, cause):
    with pytest.raises(InvalidInput, match=cause):
        CliRunner().invoke(app, ["experiment", "-o", str(tmp_path), *flags.split()], catch_exceptions=False)
