"""Our shortcuts through numba's compiler, against Python and plain numba."""

import gc
import itertools
import math
import re
import sys

import numba
import numpy as np
import pytest
from numba.core.compiler import DefaultPassBuilder

from riskbatch.kernels import jit
from riskbatch.kernels.jit import compiler, kernel, routine
from riskbatch.kernels.maths.special import normal_cdf


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RISKBATCH_CACHE_DIR", str(tmp_path))


def own_code(compiled, name):
    """The optimised LLVM code of one function, which may be a routine."""
    [code] = compiled.inspect_llvm().values()
    return re.search(rf"^define [^\n]*@_ZN5tests\w*{name}.*?^}}", code, re.MULTILINE | re.DOTALL)[0]


def test_operators_are_those_of_plain_numba():
    def results(x, n):
        total = n
        total += 2
        return x / n, n // 2, n % 3, x // 2, 1 - x, x**2, 2**n, x**n, n << 2, n & 6, x < n, n != 3, 1j * x + n, total

    compiled, plain = kernel(results), numba.njit(error_model="numpy")(results)
    for pair in itertools.product([-2.5, 0.5, math.inf], [-7, 0, 3]):
        assert repr(compiled(*pair)) == repr(plain(*pair))


def test_bounds_are_checked_when_numba_is_told_to():
    checked = numba.njit(pipeline_class=compiler.Compiler, boundscheck=True)(lambda values, place: values[place])
    assert checked(np.arange(3.0), -3) == 0
    for place in (-4, 3):
        with pytest.raises(IndexError):
            checked(np.arange(3.0), place)


@routine
def tail(values):
    return values[1:]


@routine
def row_sum(table, row):
    total = 0.0
    for value in table[row]:
        total += value
    return total


@routine
def picked_sum(values, places):
    return values[places][0]


@routine
def scratch_sum(values):
    work = np.zeros((1, len(values)))
    for place, value in enumerate(tail(values)):
        work[0, place] = value
    return row_sum(work, row=0)


def test_no_array_leaks_or_is_freed_early_whoever_counts_its_references():
    @kernel
    def borrowing(values, places):
        return scratch_sum(values) + picked_sum(values, places)

    @kernel
    def owning(values, places):
        copy = values.copy()
        return scratch_sum(copy) + picked_sum(copy, places), tail(copy), tail(values)

    values, places = np.arange(4.0), np.array([3, 3])
    assert borrowing(values, places) == owning(values, places)[0] == 9
    runtime = numba.core.runtime
    runtime._nrt_python.memsys_enable_stats()
    try:
        holders, before = sys.getrefcount(values), runtime.rtsys.get_allocation_stats()
        borrowing(values, places)
        tails = owning(values, places)[1:]
        assert [part.tolist() for part in tails] == [[1, 2, 3]] * 2
        del tails
        after = runtime.rtsys.get_allocation_stats()
    finally:
        runtime._nrt_python.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0
    assert sys.getrefcount(values) == holders


def test_only_a_routine_that_may_own_an_array_counts_references():
    def counts(function):
        return "NRT_" in compiler.compile_routine(function, {}, (numba.float64[::1],)).library.get_llvm_str()

    assert counts(lambda values: values[1:]) and not counts(lambda values: values[1:][0])


def test_a_routine_is_compiled_once_and_only_a_kernel_becomes_machine_code(monkeypatch):
    parts, compile_routine = [], compiler.compile_routine

    def record(*arguments):
        parts.append(compile_routine(*arguments))
        return parts[-1]

    monkeypatch.setattr(compiler, "compile_routine", record)
    twice = routine(lambda number: 2 * number)
    again = jit.reduction(lambda number: twice(number) + twice(0))
    assert kernel(lambda number: twice(number) + twice(1) + again(number))(3) == 14
    assert len(parts) == 2 and not any(part.library._compiled for part in parts)
    assert gc.isenabled()


def test_an_error_in_a_routine_reaches_python():
    @routine
    def positive(number):
        if number <= 0:
            raise ValueError("not positive")
        return number

    with pytest.raises(ValueError, match="not positive"):
        kernel(lambda number: positive(number) + 1)(0)


def test_a_loop_over_inlined_routines_is_vectorised():
    @kernel
    def probabilities(values):
        for i in range(len(values)):
            values[i] = normal_cdf(values[i])

    probabilities(np.zeros(3))
    assert re.search(r"fdiv [\w ]*<[\w ]+ x double>", own_code(probabilities, "probabilities"))
    assert "optnone" in next(iter(probabilities.inspect_llvm().values()))


def test_numba_still_has_the_passes_and_methods_that_we_replace():
    steps = []

    class Listing(compiler.Compiler):
        def define_pipelines(self):
            steps.extend(step.name() for step, _ in DefaultPassBuilder.define_nopython_pipeline(self.state).passes)
            return super().define_pipelines()

    assert numba.njit(pipeline_class=Listing)(lambda: 1)() == 1
    assert set(steps) >= compiler._SKIPPED_PASSES
    replaced = {
        compiler._KernelCode: ["add_ir_module"],
        compiler._RoutineCode: ["_optimize_final_module", "_finalize_final_module"],
    }
    assert all(hasattr(ours.__base__, name) for ours, names in replaced.items() for name in names)
