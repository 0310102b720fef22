"""Run the kernels: paths under a fit, and a fit at given points."""

import enum
import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.jit.records import array_of
from symbsde.methods.paths.basis import Basis
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.kernels.basis import survey
from symbsde.methods.paths.kernels.records import NOTED, Room, Sample, Slice, Walk
from symbsde.methods.paths.kernels.walk import walk_paths
from symbsde.solve.features.obstacles import Obstacles

_SEED = 2018  # arbitrary; fixed, so that a call repeats exactly
_SERIES_BELOW = 1e-4  # of lambda h, where phi_2's formula cancels

# The work of a step of one path: see solve/budget.py. Each is fitted to timings.
_A_STEP, _A_STATE, _AN_ENTRY, _A_SPLINE = 40e-9, 9e-9, 0.12e-9, 14e-9


class Stream(enum.IntEnum):
    """Of random numbers. An answer must not see those that its fit did."""

    FIT, ANSWER, BUMPS, PROBE = range(4)


class Fit(NamedTuple):
    """An approximation of u, or before an exercise of the value of going on, from each of `times` onwards."""

    basis: Basis
    times: Array
    slices: list[Slice]


class Walked(NamedTuple):
    """Arrays have the paths last. w, dw and z are by time, and empty unless they were asked for."""

    times: Array
    on_obstacles: Array
    noted: Array  # [quantity, time]: see kernels/records.py
    end: Array
    terminal: Array
    w: Array
    dw: Array
    z: Array


class Surveyed(NamedTuple):
    level: Array  # by variable
    variance: Array  # by ridge
    gradient: Array
    z: Array


def normals(paths: int, steps: int, m: int, *key: int) -> Array:
    """As [block, step, noise, lane]. Each key has a stream of its own."""
    random = np.random.Generator(np.random.SFC64([_SEED, *key]))
    return random.standard_normal((paths // LANES, steps, m, LANES))


def work_of_a_step(forward: Forward, basis: Basis) -> float:
    terms = basis.terms
    passes = 1 + terms.loaded + 2 * forward.problem.structure.driver_uses_z
    entries = passes * (forward.entries + 4 * (basis.parts + forward.m)) + forward.drift_entries
    entries += (terms.products + terms.splines) * (8 + forward.m * (terms.products > forward.d)) * 2
    return _A_STEP + _A_STATE * forward.d + _AN_ENTRY * entries + _A_SPLINE * terms.splines


class Walker:
    """On every `stride`-th of `finest`. Any thread may walk."""

    def __init__(self, forward: Forward, fit: Fit, finest: Array, stride: int = 1) -> None:
        self._forward, self._terms = forward, fit.basis.terms
        self.times = times = finest[::stride].copy()
        obstacles = forward.problem.feature(Obstacles)
        self._on_obstacles = np.zeros(len(times), bool) | (obstacles.hold_at(times) if obstacles else False)
        rate = np.minimum(np.diag(forward.linear), 0.0)
        exponent = np.diff(times)[:, None] * rate
        small = np.abs(exponent) < _SERIES_BELOW
        second = np.where(small, 1 / 2 + exponent / 6, (np.expm1(exponent) - exponent) / exponent**2)
        nearest = np.searchsorted((fit.times[1:] + fit.times[:-1]) / 2, times)
        # Only the start itself is known at time 0, and only the earlier side of a date's kink before it.
        for stop in forward.problem.schedule.stops[:-1]:
            own = np.searchsorted(fit.times, stop)
            nearest = np.where(times < stop, np.minimum(nearest, own - 1), nearest)
        nearest[1:] = np.clip(nearest[1:], 1, None)
        self._walk = Walk(
            steps=len(times) - 1,
            times=times,
            slices=array_of([fit.slices[min(k, len(fit.slices) - 1)] for k in nearest]),
            rate=rate,
            decay=np.exp(exponent),
            first_weight=1 + exponent * second,
            second_weight=second,
            stride=stride,
            roots=np.sqrt(np.diff(finest)),
            on_obstacles=self._on_obstacles.astype(float),
        )

    def walk(
        self, normals: Array, keeps: bool = False, moved: Array | float = 0.0, threads: int = 1
    ) -> Walked:
        """`moved` is added to the start."""
        forward, paths, count = self._forward, len(normals) * LANES, len(self.times)
        noted, end = np.empty((NOTED, count, paths)), np.empty((forward.d, paths))
        w, dw, z = (np.empty((count * keeps, rows, paths)) for rows in (forward.d, forward.m, forward.m))
        start = forward.start[:, None] + moved + np.zeros(paths)
        walk = self._walk.replace(
            paths=paths, start=start, normals=normals, noted=noted, end=end, keeps=keeps, w=w, dw=dw, z=z
        )
        equation, ends = forward.equation, LANES * (np.arange(threads + 1) * len(normals) // threads)

        def run(first: int, last: int) -> None:
            walk_paths(equation, self._terms, forward.room(self._terms), walk.replace(first=first, last=last))

        if threads == 1:
            run(0, paths)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, ends[:-1].tolist(), ends[1:].tolist()))
        return Walked(self.times, self._on_obstacles, noted, end, forward.terminal(end), w, dw, z)


def survey_at(forward: Forward, basis: Basis, fit: Slice, room: Room, w: Array) -> Surveyed:
    count = w.shape[1]
    paths = LANES * math.ceil(count / LANES)
    rows = (basis.parts + basis.ridges, basis.ridges, forward.d, forward.m)
    found = Surveyed(*(np.empty((size, paths)) for size in rows))
    points = np.ascontiguousarray(w if paths == count else np.pad(w, ((0, 0), (0, paths - count)), "edge"))
    sample = Sample(paths=paths, w=points, dw=np.zeros((forward.m, paths)), **found._asdict())
    survey(forward.equation, basis.terms, fit, room, sample)
    return Surveyed(*(part[:, :count] for part in found))


def ridges_at(forward: Forward, fit: Fit, end: Array) -> Array:
    room = forward.room(fit.basis.terms, forward.problem.T)
    return survey_at(forward, fit.basis, fit.slices[-1], room, end).level[fit.basis.parts :]
