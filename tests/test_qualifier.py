"""The parts of `make qualify` that need nothing of InterUSS's."""

import json
import re
import tarfile

import pytest

from core.errors import InvalidInput
from core.geo import Position
from qualifier.configuration import Participant, configuration
from qualifier.install import check_archive, copy_with_data, installed_package
from qualifier.report import describe, read_results

FAILED = {"name": "Shared", "participants": ["airlane"], "summary": "not in the DSS"}


def step(name, passed, *failed):
    return {"name": name, "passed_checks": [{}] * passed, "failed_checks": list(failed)}


def result_of(**fields):
    scenario = {"scenario_type": "a.First", "cases": [{"name": "Case", "steps": [step("Plan", 3)]}]} | fields
    report = {"report": {"test_suite": {"actions": [{"skipped_action": {}}, {"test_scenario": scenario}]}}}
    return read_results(report, {"a.First": [["Case", "Plan"], ["Case", "Activate"]]})[0]


def test_checks_are_counted_and_steps_that_never_began_are_named():
    result = result_of(cleanup=step("Cleanup", 2))
    assert (result.is_clean, result.passed, result.skipped_steps) == (True, 5, ["Case: Activate"])
    assert describe([result]).splitlines()[1].split() == ["First", "5", "0", "1", "0"]


@pytest.mark.parametrize(
    ("fields", "shown"),
    [
        ({"cases": [{"name": "Case", "steps": [step("Plan", 3, FAILED)]}]}, "Plan: Shared (airlane): not in the DSS"),
        ({"cleanup": step("Cleanup", 0, FAILED)}, "FAILED: Cleanup"),
        ({"execution_error": {"type": "KeyError", "message": "ovn"}}, "ERROR: KeyError: ovn"),
        ({"scenario_type": "a.Other"}, "did not run"),
        ({"cases": []}, "skipped: Case: Plan"),
    ],
)
def test_a_failed_check_an_error_or_a_scenario_that_checked_nothing_fails_the_run(fields, shown):
    result = result_of(**fields)
    assert not result.is_clean and shown in describe([result])


def test_the_configuration_names_no_address_but_those_given():
    urls = [f"http://127.0.0.1:{port}" for port in (1, 2, 3)]
    tested, peer = Participant("a", urls[1]), Participant("b", urls[2])
    text = json.dumps(configuration(urls[0], tested, peer, Position(1, 2), raised_m=0, swap_roles=False))
    assert set(re.findall(r'\w+://[^/"]*', text)) == {*urls, "file://."}


def test_missing_data_or_python_is_named(tmp_path):
    archive, package = tmp_path / "data.tar.gz", tmp_path / "monitoring"
    package.mkdir()
    with pytest.raises(InvalidInput, match="QUALIFIER_DATA"):
        check_archive(archive)
    archive.write_text("text")
    with pytest.raises(InvalidInput, match="not a whole tar archive"):
        copy_with_data(package, archive, tmp_path / "one")
    tarfile.open(archive, "w:gz").close()
    with pytest.raises(InvalidInput, match="lacks"):
        copy_with_data(package, archive, tmp_path / "two")
    with pytest.raises(InvalidInput, match="QUALIFIER_PYTHON"):
        installed_package(tmp_path / "environment", str(tmp_path / "python"))
