"""Counts from the qualifier's raw report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass
class ScenarioResult:
    name: str
    passed: int = 0
    failures: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    skipped_steps: list[str] = field(default_factory=list)
    """Those that the scenario's document lists and the run never began. The report omits skipped checks."""
    notes: list[str] = field(default_factory=list)

    @property
    def is_clean(self) -> bool:
        return self.passed > 0 and not self.failures and not self.errors


def read_results(report: Mapping[str, Any], documented: Mapping[str, Sequence[Sequence[str]]]) -> list[ScenarioResult]:
    """`documented` has the (case, step) names of each scenario that should have run."""
    actions = report["report"]["test_suite"]["actions"]
    ran = {one["scenario_type"]: one for action in actions if (one := action.get("test_scenario"))}
    return [_result(name, ran.get(name), steps) for name, steps in documented.items()]


def _result(name: str, scenario: Mapping[str, Any] | None, documented: Sequence[Sequence[str]]) -> ScenarioResult:
    result = ScenarioResult(name.rpartition(".")[2])
    if scenario is None:
        scenario = {"cases": [], "execution_error": {"type": "Skipped", "message": "the scenario did not run"}}
    steps = [(case["name"], step) for case in scenario["cases"] for step in case["steps"]]
    begun = {(case, step["name"]) for case, step in steps}
    result.skipped_steps = [f"{case}: {step}" for case, step in documented if (case, step) not in begun]
    if cleanup := scenario.get("cleanup"):
        steps.append(("Cleanup", cleanup))
    for case, step in steps:
        result.passed += len(step["passed_checks"])
        result.failures += [
            f"{case}: {step['name']}: {check['name']} ({', '.join(check['participants'])}): {check['summary']}"
            for check in step["failed_checks"]
        ]
    if error := scenario.get("execution_error"):
        result.errors.append(f"{error['type']}: {error['message']}")
    result.notes = [f"{key}: {note['message']}" for key, note in (scenario.get("notes") or {}).items()]
    return result


def describe(results: Sequence[ScenarioResult]) -> str:
    lines = [f"{'Scenario':<36}{'Checks passed':>15}{'Checks failed':>15}{'Steps skipped':>15}{'Errors':>8}"]
    for one in results:
        lines.append(
            f"{one.name:<36}{one.passed:>15}{len(one.failures):>15}{len(one.skipped_steps):>15}{len(one.errors):>8}"
        )
    for one in results:
        kinds = {"FAILED": one.failures, "ERROR": one.errors, "skipped": one.skipped_steps, "note": one.notes}
        details = [f"  {kind}: {text}" for kind, texts in kinds.items() for text in texts]
        lines += ["", one.name, *details] if details else []
    return "\n".join(lines)
