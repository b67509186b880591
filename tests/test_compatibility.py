"""A program written against a release keeps working: its interface may grow, and nothing else."""

import re
from pathlib import Path

import pytest

from scripts.list_interface import interface

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("interface-*.txt"))


def entries(listing):
    """The items of each line, by its section, its name and whether it is a call."""
    found, section = {}, ""
    for line in filter(None, listing.splitlines()):
        if line.startswith("["):
            section = line
        else:
            name, mark, items = re.fullmatch(r"(.+?)(\(|: )(.*?)\)?", line).groups()
            found[section, name, mark == "("] = items.split(", ") if items else []
    return found


def parameters(items):
    """Those passed by position, in order; those passed by name; those that must be passed; and * and **."""
    names = [item.removesuffix("=") for item in items]
    plain = [name for name in names if name != "/" and not name.startswith("*")]
    star = next((index for index, name in enumerate(names) if name.startswith("*")), len(names))
    by_position = [name for name in names[:star] if name != "/"]
    by_name = set(plain[names.index("/") if "/" in names else 0 :])
    catch_alls = {name.count("*") for name in names if name.startswith("*") and name != "*"}
    return by_position, by_name, {name for name in plain if name in items}, catch_alls


def takes_the_same_calls(old, new):
    old_order, old_names, old_required, old_catch_alls = parameters(old)
    order, names, required, catch_alls = parameters(new)
    return (
        order[: len(old_order)] == old_order
        and old_names <= names
        and required <= old_required
        and old_catch_alls <= catch_alls
    )


def breaks(released, current):
    now, found = entries(current), []
    for key, old in entries(released).items():
        section, name, is_call = key
        if key not in now:
            found.append(f"{section} {name} is gone")
        elif is_call and not takes_the_same_calls(old, now[key]):
            found.append(f"{section} {name}({', '.join(old)}) became ({', '.join(now[key])})")
        elif not is_call:
            found += [f"{section} {name} lost {item}" for item in old if item not in now[key]]
    return found


def test_the_code_keeps_the_interface_of_every_release():
    current = interface(with_imports=True)
    assert RELEASES
    for release in RELEASES:
        found = breaks(release.read_text(encoding="utf-8"), current)
        assert not found, "\n".join([f"against {release.name}:", *found])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("f(a, b=)", "f(a, b=, c=, *, d=)"),
        ("f(a, b)", "f(a, b=)"),
        ("f(a, *, b=, c=)", "f(a, c=, *, b=)"),
        ("f(a, /)", "f(a)"),
        ("run(FILE, /, *, --json=)", "run(FILE, /, *, --out VALUE=, --json=)\nstop()"),
        ("Plan: double time_s=1", "Plan: Envelope envelope=2, double time_s=1"),
    ],
)
def test_an_addition_breaks_nothing(old, new):
    assert breaks(old, new) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("f(a)", "g(a)"),
        ("f(a)", "async f(a)"),
        ("[one]\nf(a)", "[other]\nf(a)"),
        ("f(a, b)", "f(b, a)"),
        ("f(a, b=)", "f(a, c=, b=)"),
        ("f(a, b=)", "f(a, b)"),
        ("f(a, b=)", "f(a, *, b=)"),
        ("f(a)", "f(a, /)"),
        ("f(a)", "f(a, *, b)"),
        ("f(*, a=)", "f(*, b=)"),
        ("f(a, **more)", "f(a)"),
        ("run(*, --json=)", "run(*, --json VALUE=)"),
        ("Plan: double time_s=1", "Plan: double time_s=2"),
        ("Plan: double time_s=1", "Plan: repeated double time_s=1"),
    ],
)
def test_a_removal_or_a_change_is_a_break(old, new):
    assert len(breaks(old, new)) == 1
