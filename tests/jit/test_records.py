from typing import Annotated

import numpy as np
import pytest

from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats, Pointer, Record, array_of
from symbsde.jit.source import fingerprint, helper

SCALE = 2.0


class Term(Record):
    power: int
    factor: float


class Polynomial(Record):
    count: int
    terms: Pointer[Term]
    points: Floats
    results: Annotated[Floats, 2]


@helper
def _term(term: Term, x: float) -> float:
    return SCALE * term.factor * x**term.power


@numba_kernel
def _evaluate(polynomial: Polynomial, offset: int) -> None:
    for k in range(polynomial.count):
        polynomial.results[1] += _term(polynomial.terms[k], at(polynomial.points, offset)[0])
    polynomial.count = -1


def test_a_kernel_reads_and_writes_a_record_by_name():
    terms = array_of([Term(power=2, factor=3.0), Term(power=0, factor=0.5)])
    first = Polynomial(count=2, terms=terms, points=np.array([1.0, 2.0]))
    second = first.replace(points=np.array([0.0, 10.0]))
    _evaluate(first, 1)
    _evaluate(second, 1)
    assert [list(first.results), list(second.results), first.count] == [[0, 25], [0, 601], -1]


@pytest.mark.parametrize("points", [np.arange(2), np.zeros(4)[::2]], ids=["integers", "strided"])
def test_an_array_that_a_kernel_would_misread_is_refused(points):
    with pytest.raises(TypeError):
        Polynomial(points=points)


def test_cached_code_is_not_reused_once_a_helpers_constant_changes(monkeypatch):
    before = fingerprint(_evaluate.function)
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    fingerprint.cache_clear()
    assert fingerprint(_evaluate.function) != before
    fingerprint.cache_clear()
