"""The estimates of the method of paths: improve whichever of the paths, the steps and the fit is worst."""

import math
from collections.abc import Iterator

from symbsde.interface.paths import LANES
from symbsde.methods.paths.answer import Answer
from symbsde.methods.paths.basis import SIZES, Basis
from symbsde.methods.paths.fit import Diverged, Fitter, bytes_of_a_pass, work_of_a_pass
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.partition import fewest_doublings, partition
from symbsde.methods.paths.tails import OUT_OF_REACH
from symbsde.methods.paths.walker import Fit
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate, Sampling
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

_FIRST_PATHS = 2048  # of an answer: enough for a variance
_MOST_GROWTH, _LEAST_GROWTH, _AIM = 8.0, 1.3, 0.9  # of its paths at once; and the share of the room aimed at
_PATHS_TO_A_TERM, _FEWEST_FITTED = 16, (1024, 4096, 4096, 8192)  # the latter by the basis's size
_FIT_BYTES = 6e8  # a fit takes fewer paths rather than more memory
_MOST_FITTED_STEPS, _MOST_STEPS = 256, 1 << 14
_STEP_SHARE = 0.4  # of the tolerance
_MOST_RETRIES = 4  # with shorter steps, after paths diverge
_WORTH_TRYING = 2.0  # an improvement is tried if finishing without it would cost so many times more
# After so many seconds' work, it goes on only while the tolerance is within reach: that is, while what more
# paths cannot lessen is within some tolerances, and more paths would need only some times the time left.
_PATIENCE, _NEAR, _MOST_GAIN = 3.0, 5.0, 6.0
_THREADS = 2  # that the time left is counted for. The true number must not change the answer
_LONGEST_WORTH_NAMING = 1e4  # seconds' work
_LAST_EFFORT = 0.5  # seconds' work, for the best answer of a refusal


def path_estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    problem.check_driver()
    forward = Forward(problem)
    fewest = fewest_doublings(forward)
    for doublings in range(fewest, fewest + _MOST_RETRIES):
        try:
            yield from _Refinement(forward, options, budget, doublings).estimates()
        except Diverged:
            continue
    raise GiveUp(
        "the paths, or the data on them, are not finite however short the steps; check the domain and units"
    )


class _Refinement:
    def __init__(self, forward: Forward, options: Options, budget: Budget, doublings: int) -> None:
        self._forward, self._options, self._budget, self._doublings = forward, options, budget, doublings
        self._fitter, self._fewest_doublings = Fitter(forward, budget), doublings
        self._size, self._doubling_quietens, self._worth_trying = 0, True, _WORTH_TRYING
        self._answer = self._answer_from(self._fit(Basis(forward, 0), doublings, None), doublings, None)
        self._began = budget.work

    def _fitted_on(self, basis: Basis, doublings: int) -> tuple[int, int]:
        """The doublings and the paths of a fit."""
        steps = len(partition(self._forward.problem, doublings)) - 1
        while steps > _MOST_FITTED_STEPS and doublings > self._fewest_doublings:
            steps, doublings = steps // 2, doublings - 1
        wanted = max(_PATHS_TO_A_TERM * basis.count, _FEWEST_FITTED[basis.size])
        most = min(_FIT_BYTES, self._budget.max_bytes / 2) / bytes_of_a_pass(self._forward, basis, steps, 1)
        return doublings, LANES * math.ceil(max(min(wanted, most), 4 * basis.count) / LANES)

    def _fit(self, basis: Basis, doublings: int, earlier: Fit | None) -> Fit:
        doublings, paths = self._fitted_on(basis, doublings)
        times = partition(self._forward.problem, doublings)
        if earlier and earlier.basis is basis and len(earlier.times) == len(times):
            return earlier
        return self._fitter.fit(basis, times, paths, earlier)

    def _answer_from(self, fit: Fit, doublings: int, earlier: Answer | None) -> Answer:
        answer = Answer(
            self._forward, fit, partition(self._forward.problem, doublings), self._budget, earlier
        )
        answer.extend(_FIRST_PATHS)
        return answer

    def _work_to_finish(self, answer: Answer, tolerance: float | None = None) -> float:
        """By more paths alone."""
        errors, tolerance = answer.error.parts, tolerance or self._options.tolerance(answer.value)
        room = _AIM * (tolerance - errors.steps - errors.fit)
        if not room > 0:
            return math.inf
        root = (errors.sampling + math.sqrt(errors.sampling**2 + 4 * room * errors.rare)) / (2 * room)
        return answer.work_of_a_path * answer.paths * (root * root - 1)

    def _steps_matter(self) -> bool:
        """Beside the fit's error too: a doubling surely halves theirs, so they go first even if smaller."""
        errors = self._answer.error.parts
        return errors.steps > max(errors.fit / 2, _STEP_SHARE * self._options.tolerance(self._answer.value))

    def _improvement(self) -> tuple[Basis, int] | None:
        """The basis and the doublings to try next."""
        answer = self._answer
        if answer.steps < _MOST_STEPS and (
            self._steps_matter() or (answer.error.is_noisy and self._doubling_quietens)
        ):
            return answer.fit.basis, self._doublings + 1
        if self._size + 1 < len(SIZES):
            return Basis(self._forward, self._size + 1), self._doublings
        return None

    def _work_to_try(self, basis: Basis, doublings: int) -> float:
        fitted, paths = self._fitted_on(basis, doublings)
        steps = len(partition(self._forward.problem, fitted)) - 1
        answering = 2 * _FIRST_PATHS * self._answer.work_of_a_path
        return work_of_a_pass(self._forward, basis, steps, paths) + answering

    def _try(self, basis: Basis, doublings: int) -> None:
        """It is kept if it does better, or if the steps' own error called for it."""
        self._size = max(self._size, basis.size)
        try:
            answer = self._answer_from(self._fit(basis, doublings, self._answer.fit), doublings, self._answer)
        except Diverged:
            if doublings > self._doublings:
                raise
            return
        doubled = doublings > self._doublings
        if (doubled and self._steps_matter()) or _merit(answer) < _merit(self._answer):
            self._answer, self._doublings = answer, doublings
            self._doubling_quietens = True
        elif doubled:
            self._doubling_quietens = False
        else:
            self._worth_trying *= _WORTH_TRYING

    def estimates(self) -> Iterator[Estimate]:
        """More paths overrule fewer, but a new answer must do better first. It ends by giving up."""
        least, reported = math.inf, self._answer
        while True:
            estimate = self._answer.estimate()
            if self._answer is reported or (estimate.error or 0.0) < least:
                least, reported = estimate.error or 0.0, self._answer
                yield estimate._replace(contradicted=True, sampling=Sampling(reported.paths))
            self._go_on()

    def _go_on(self) -> None:
        answer, budget, parts = self._answer, self._budget, self._answer.error.parts
        if parts.rare == math.inf and self._forward.problem.structure.linear:  # no fit moves the paths then
            raise GiveUp(OUT_OF_REACH)
        finishing, improvement = self._work_to_finish(answer), self._improvement()
        trying = self._work_to_try(*improvement) if improvement else math.inf
        left = min(budget.allowance, _THREADS * self._options.max_seconds) - budget.work
        is_patient, last_effort = budget.work + trying < self._began + _PATIENCE, min(_LAST_EFFORT, left)
        paths_help = parts.sampling + parts.rare > (parts.steps + parts.fit) / 2  # a third of the error
        doubling_paths = answer.paths * answer.work_of_a_path
        if finishing < min(self._worth_trying * trying, left):
            wanted = answer.paths + finishing / answer.work_of_a_path
            answer.extend(min(max(wanted, _LEAST_GROWTH * answer.paths), _MOST_GROWTH * answer.paths))
        elif improvement and trying < left and (is_patient or self._is_near(left)):
            self._try(*improvement)
        elif not answer.error.is_known and doubling_paths < min(_PATIENCE, left):
            answer.extend(2 * answer.paths)
        elif not answer.error.is_known or not parts.fit + parts.rare < math.inf:
            raise GiveUp(OUT_OF_REACH)
        elif paths_help and doubling_paths < last_effort / 2:
            answer.extend(last_effort / answer.work_of_a_path)
        elif finishing < _LONGEST_WORTH_NAMING:
            raise GiveUp(f"enough paths would take about {finishing / _THREADS:,.0f} s; raise max_seconds")
        else:
            raise GiveUp("its basis and steps cannot follow the solution so closely; loosen rtol")

    def _is_near(self, left: float) -> bool:
        tolerance = _NEAR * self._options.tolerance(self._answer.value)
        return self._work_to_finish(self._answer, tolerance) * _NEAR**2 < _MOST_GAIN * left


def _merit(answer: Answer) -> float:
    """Its error after a second's work."""
    errors, work = answer.error.parts, answer.paths * answer.work_of_a_path
    return errors.steps + errors.fit + errors.sampling * math.sqrt(work) + errors.rare * work
