from airlane.experiments.studies import PlannerName, Preset, studies


def test_the_full_grid_is_the_papers_tables():
    full = studies(Preset.FULL)
    assert [(study.name, len(study.scenarios), study.runs) for study in full] == [
        ("figure4", 16 * 4 * 3, 10),
        ("figure5", 6 * 3 * 10, 10),
        ("figure6", 2 * 7 * 4, 10),
        ("figure7", 16 * 2 * 3, 5),
        ("figure8", 9 * 3 * 2, 5),
        ("figure9", 10 * 3, 5),
    ]


def test_request_counts_are_those_that_the_paper_states():
    figure4, _, _, figure7, *_ = studies(Preset.FULL)
    counts = [[scenario.requests for scenario in study.scenarios] for study in (figure4, figure7)]
    assert [(min(study), max(study)) for study in counts] == [(32, 19_000), (20, 10_000)]
    assert [scenario.requests for scenario in studies(Preset.HEADLINE)[0].scenarios] == [19_000, 15_000] + [13_000] * 3


def test_each_other_reading_repeats_the_quoted_scenarios_with_the_papers_planner():
    readings, quoted = studies(Preset.READINGS), studies(Preset.HEADLINE)[0]
    assert len(readings) == 6
    assert all(list(study.reported.values()) == list(quoted.reported.values()) for study in readings)
    assert [trial.planner for study in readings for trial in study.trials(PlannerName)] == [PlannerName.PAPER] * 30


def test_the_comparison_planner_runs_only_on_deliveries():
    assert [bool(study.trials([PlannerName.WAITING])) for study in studies(Preset.QUICK)] == [False] * 3 + [True] * 3
