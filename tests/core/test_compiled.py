"""What we take from Numba's internals has taken effect, and the cache is keyed by content."""

import operator
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.types.functions import BaseFunction
from numba.core.typing.templates import AbstractTemplate

import core
from core.compiled import compiler, inner, leading_zeros, trailing_zeros
from core.compiled.cache import BOUNDS_CHECKED, COMPILING

PROGRAM = """
import numpy as np
from core.compiled import inner, is_compiled, kernel

STEP = {step}

@inner
def read(values, index):
    return values[index] + STEP

@kernel
def entry(values, index):
    return read(values, index)

print(is_compiled(), entry(np.arange(5), {index}))
"""


def run(folder, cache, *, step=1, index=2, **environment):
    """In an installation of its own."""
    if not folder.exists():
        shutil.copytree(Path(core.__file__).parent, folder / "core", copy_function=shutil.copyfile)
    (folder / "program.py").write_text(PROGRAM.format(step=step, index=index))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "NUMBA_BOUNDSCHECK": "0"} | environment
    return subprocess.run([sys.executable, "program.py"], cwd=folder, env=environment, capture_output=True, text=True)


def compiled(function, *arguments):
    dispatcher = numba.njit(pipeline_class=compiler._KernelCompiler, _nrt=False, error_model="numpy")(function)
    return dispatcher, dispatcher(*arguments)


@inner
def element(values, index):
    return values[index]


def test_second_installation_reuses_the_cache_and_a_changed_helper_is_compiled_aloud(tmp_path):
    first, second = (run(tmp_path / name, tmp_path / "cache") for name in ("one", "two"))
    assert (first.stdout, first.stderr) == ("False 3\n", f"airlane: {COMPILING}\n")
    assert (second.stdout, second.stderr) == ("True 3\n", "")
    changed = run(tmp_path / "two", tmp_path / "cache", step=2)
    assert (changed.stdout, changed.stderr) == ("False 4\n", first.stderr)
    other_processor = run(tmp_path / "two", tmp_path / "cache", NUMBA_CPU_NAME="generic")
    assert (other_processor.stdout, other_processor.stderr) == ("False 3\n", first.stderr)


def test_bounds_check_catches_a_computed_index_that_is_negative(tmp_path):
    failed = run(tmp_path / "one", tmp_path / "cache", index=-1, NUMBA_BOUNDSCHECK="1")
    assert "IndexError: index out of bounds at program.py:9" in failed.stderr


def test_literal_negative_index_counts_from_the_end():
    def corners(table):
        table[-1, 0] = 50
        return table[0, -1] + table[-1][0]

    assert compiled(corners, np.arange(6).reshape(2, 3))[1] == 52


def test_computed_index_does_not_count_from_the_end():
    def before(values, index):
        return element(values, index)

    if BOUNDS_CHECKED:
        with pytest.raises(IndexError):
            compiled(before, np.arange(5)[2:], -1)
    else:
        assert compiled(before, np.arange(5)[2:], -1)[1] == 1


def test_sums_wrap_round():
    def grows(word):
        return word + 1 > word

    assert not compiled(grows, 2**63 - 1)[1]


def test_helper_gets_no_machine_code_of_its_own():
    def first(values):
        return element(values, 0)

    values = np.arange(3.0)
    dispatcher, _ = compiled(first, values)
    helper = compiler._translated(element, (numba.typeof(values), numba.int64))
    assert not helper.library._finalized
    [kernel] = dispatcher.overloads.values()
    assert helper.fndesc.mangled_name not in {function.name for function in kernel.library.get_defined_functions()}


def test_kernel_runs_only_the_passes_that_it_needs():
    def first(values):
        return values[0]

    [kernel] = compiled(first, np.ones(1))[0].overloads.values()
    assert len(kernel.metadata["pipeline_times"]["kernel"]) == len(compiler._PASSES)


def test_operator_is_typed_once_for_each_combination_of_types(monkeypatch):
    def once(values):
        return values[0] * values[1]

    def often(values):
        return values[0] * values[1] * values[0] * values[1] * values[0] * values[1] * values[0] * values[1]

    calls, apply, usual = [], AbstractTemplate.apply, BaseFunction.get_call_type
    compiled(once, np.ones(2))
    monkeypatch.setattr(AbstractTemplate, "apply", lambda self, *args: calls[-1].append(self.key) or apply(self, *args))
    for function in (once, often):
        calls.append([])
        compiled(function, np.ones(2))
    assert calls[0].count(operator.mul) == calls[1].count(operator.mul) > 0
    assert BaseFunction.get_call_type is usual


@pytest.mark.parametrize(
    ("word", "low", "high"), [(1, 3, -2.5), (-(2**63), -7, 7.5), (0x0F00, 2**40, 0.0), (0, 1, 1.0)]
)
def test_operations_give_what_python_does(word, low, high):
    def all_of(word, low, high):
        return leading_zeros(word), trailing_zeros(word), min(low, 2, word), max(low, high), int(high)

    assert compiled(all_of, word, low, high)[1] == all_of(word, low, high)
