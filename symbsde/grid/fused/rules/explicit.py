"""The grid method's rule for explicit steps.

At resolution r the spacing is scale / r, and there are density * r^2 steps. Space is of fourth order and time
of second, so both errors fall as r^-4, and one extrapolation serves both. For a smooth model at a tight
tolerance they are of sixth and third order. Von Neumann's analysis gives the linearised equation's
eigenvalues. Times T, at resolution 1 and fourth order, they are

    diffusion   T (8/3) sum of variance / scale^2       real, and growing as r^2
    advection   T 1.372 sum of |drift| / scale          imaginary, and growing as r
    decay       T |df/dy|                               real, and fixed

Diffusion and decay must lie within the stepper's stability. Second-order steps are unstable on the imaginary
axis, so advection is held to one per step, where diffusion or upwinding damps it. In all,

    steps = max(density r^2, (diffusion r^2 + decay) / stability, advection r).
"""

import math

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.grid.fused.plan.rates import SampledRates, sample_rates
from symbsde.grid.fused.rules.explicit_steppers import Midpoint, ThirdOrder, cheapest_stepper
from symbsde.grid.fused.rules.nodes import GridRule
from symbsde.interface.functions import Array
from symbsde.interface.kernels import Discretisation
from symbsde.solve.budget import GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.regularity import FOURTH_ORDER, SMOOTH

# By order, the largest Fourier symbols of half the second difference and of the first. At fourth order those
# are (30 - 32 cos k + 2 cos 2k) / 24 and (8 sin k - sin 2k) / 6.
_SYMBOLS = {4: (8 / 3, 1.372), 6: (136 / 45, 1.586)}
# Sixth order is taken only below this rtol, since a level costs twice as much and at least four are needed.
_SIXTH_ORDER_PAYS = 3e-6
# A safety factor on the diffusion: for mixed and one-sided differences, and so that the shortest wave decays.
_MARGIN = 1.12
_JUST_UNDER = 1 - 1e-9  # so that a stiffness exactly at a limit does not tip over it by rounding

# Terms that grow more slowly than r^2 are fitted into the density at this resolution, the first that counts.
# From there on, a step moves the centre of the law by at most a cell, and u grows by at most a factor e.
_REFERENCE = 4
# The *stiffness* of a step is h times the fastest decay. A Chebyshev step that has this stiffness at the
# centre of the law is about as accurate as a midpoint step.
_TYPICAL_STIFFNESS = 3.0
_LEAST_ADVECTION = 0.4  # the share of the advection that still counts where diffusion dominates (empirical)
# N midpoint steps at the Courant number c amplify a wave by exp(N c^4 / 8). Diffusion damps it meanwhile.
_DAMPING = 0.5  # the damping of the wave that grows fastest, as a share of the shortest wave's
_MOST_GAIN = 2.0  # by which the exponent of growth may exceed that damping

_CHEBYSHEV_STABILITY = 0.5  # a Chebyshev step of s stages is stable up to a stiffness of about this times s^2
_CHEBYSHEV_COST = 1.5  # of one of its stages over a midpoint stage, since it also combines buffers
_MOST_STAGES = 60  # rounding errors grow as the square of the stages
_MOST_RATE = 1e18  # a rate that passes this, when multiplied by T, is far past any budget
# If decay is this many times the diffusion, the stages chosen at the reference resolution are wasteful.
_STIFF_DECAY = 64


class ExplicitRule(GridRule):
    """Runge-Kutta steps on even nodes, with differences of fourth or sixth order."""

    @staticmethod
    def code(problem: Problem, options: Options) -> Discretisation:
        assert problem.model.code.grid
        return problem.model.code.grid

    @property
    def discretisation(self) -> Discretisation:
        sixth_order = self.problem.model.code.sixth_order
        return sixth_order if sixth_order and self._third_order else super().discretisation

    def __init__(self, dynamics: Dynamics, plan: FusedPlan, options: Options, caution: float) -> None:
        super().__init__(dynamics, plan, options, caution)
        is_a_study = options.steps is None and options.zeta is None
        pays = is_a_study and options.rtol < _SIXTH_ORDER_PAYS and not options.sensitivities
        # Wider differences carry data that grow fast further, and fronts gain nothing by them.
        is_gentle = caution == 1 and not plan.is_enlarged
        self._third_order = bool(self.problem.model.code.sixth_order) and pays and is_gentle
        self._diffusive, self._advective = _SYMBOLS[self.discretisation.order]
        self.regularity = SMOOTH if self._third_order else FOURTH_ORDER
        self._diffusion = self.problem.T * self._diffusive_rate(plan.scale)
        self._advection, typical_advection = self._advective_rates()
        if not self._diffusion + self._advection + self.decay + self.growth < _MOST_RATE:
            raise GiveUp(
                "the equation is too stiff for explicit steps where X may go; check the parameters' units"
            )
        self.density = self._cheapest_density(
            max(typical_advection / _REFERENCE, max(self._advection, self.growth) / _REFERENCE**2, 1.0)
        )
        stiffness = (self._diffusion + self.decay / _REFERENCE**2) / self.density
        if self._third_order:
            self.step_cost = ThirdOrder.cost * ThirdOrder.stage_count
        elif stiffness > Midpoint.stability:
            self.step_cost = _CHEBYSHEV_COST * math.sqrt(stiffness / _CHEBYSHEV_STABILITY + 1)

    def _diffusive_rate(self, spacing: Array, rates: SampledRates | None = None) -> float:
        """Return a bound on the fastest decay that diffusion gives on nodes with this spacing."""
        rate = self._diffusive * ((rates or self.rates).variance / spacing[:, None] ** 2).sum(axis=0).max()
        stiffening = max(end.stiffening for sides in self.plan.boundaries for end in sides)
        return float(_MARGIN * self.caution * stiffening * rate)

    def _advective_rates(self) -> tuple[float, float]:
        """Return two advection terms: the domain's greatest, and the greatest along the law's centre.

        The first bounds the step for stability, and the second for accuracy.
        """
        rates, scale, T = self.rates, self.plan.scale[:, None], self.problem.T
        advection = ((rates.drift + rates.driver_drift) / scale) * (T * self._advective)
        if rates.central > 1:  # where diffusion dominates, it carries the advection
            advection *= np.clip(
                advection / (T * _REFERENCE * rates.variance / scale**2 + 1e-300), _LEAST_ADVECTION, 1
            )
        total = self.caution * advection.sum(axis=0)
        return float(total.max()), float(total[: rates.central].max())

    def _cheapest_density(self, for_accuracy: float) -> int:
        """Return the density of the cheaper stepper, and at least `for_accuracy`.

        Midpoint steps must suit the stiffest node. Chebyshev steps need only suit a typical one, since more
        stages make them stable at the rest.
        """
        stiffest = self._diffusion + self.decay / _REFERENCE**2
        if self._third_order:
            return math.ceil(max(stiffest / ThirdOrder.stability, for_accuracy))
        typical = (
            self.problem.T
            * self._diffusive
            * float((self.rates.typical_variance / self._natural_scale() ** 2).sum())
        )
        by_midpoint = math.ceil(max(stiffest / Midpoint.stability, for_accuracy))
        by_chebyshev = math.ceil(max(self.caution * typical / _TYPICAL_STIFFNESS, for_accuracy))
        stages = math.sqrt(stiffest / by_chebyshev / _CHEBYSHEV_STABILITY + 1)
        # Up to twice the steps, the midpoint's smaller error makes up for its cost.
        midpoint_wins = by_midpoint <= by_chebyshev * max(_CHEBYSHEV_COST * stages / Midpoint.stage_count, 2)
        fewest = math.ceil(stiffest / (_CHEBYSHEV_STABILITY * _MOST_STAGES**2))
        return max(by_midpoint if midpoint_wins else by_chebyshev, fewest)

    def _natural_scale(self) -> Array:
        """Return, by axis, the length whose diffusion time the steps must resolve.

        It is the scale, unless that was made finer only to fit close breakpoints. Those need no shorter
        steps.
        """
        narrowed = [bool(places) for places in self.plan.alignment.places]
        return np.where(
            narrowed,
            np.sqrt(self.plan.scale * np.maximum(self.plan.scale, self.plan.deviation / 4)),
            self.plan.scale,
        )

    def at_resolution(self, resolution: int, until: float = 0.0) -> Setup:
        if self.options.zeta is not None:
            return self.on_times(*self.times(resolution, until=until))
        # One stepper serves all levels, which keeps the error's constant the same, unless decay dominates.
        stiff_decay = self.decay > _STIFF_DECAY * self._diffusion and resolution > _REFERENCE
        decay = self.decay / (resolution if stiff_decay else _REFERENCE) ** 2
        diffusion = self._diffusion
        if any(end.is_singular for sides in self.plan.boundaries for end in sides):
            # A coefficient is infinite on that end, so the diffusion grows as the nodes come nearer to it.
            nearest = sample_rates(
                self.dynamics, self.plan, self.plan.scale / resolution, not self.problem.structure.autonomous
            )
            diffusion = self.problem.T * self._diffusive_rate(self.plan.scale, nearest)
        stiffness = min(
            (diffusion + decay) / self.density * _JUST_UNDER, _CHEBYSHEV_STABILITY * _MOST_STAGES**2
        )
        stepper = ThirdOrder() if self._third_order else cheapest_stepper(stiffness)
        stable = (diffusion * resolution**2 + self.decay) / stepper.stability * _JUST_UNDER
        courant = resolution * self._advection
        undamped = (courant**4 / (8 * (_MOST_GAIN + _DAMPING * self._diffusion * resolution**2))) ** (1 / 3)
        # On a line, upwinding damps what diffusion does not. A step of third order damps by itself.
        is_damped = stepper.order > 2 or (self.problem.d == 1 and self.discretisation.upwinds)
        least = max(
            stable,
            courant,
            0.0 if is_damped else undamped,
            resolution * self.growth / _REFERENCE,
        )
        times, _ = self.times(resolution, least, until)
        mesh = self.mesh([scale / resolution for scale in self.plan.scale.tolist()])
        return Setup(mesh, times, stepper, self.cap(self.rates, mesh, len(times) - 1))

    def on_times(self, times: Array, longest: float) -> Setup:
        """Return the set-up for given times. Its spacing suits their longest step, unless zeta gives one."""
        plan, steps = self.plan, self.problem.T / longest
        resolution = min(math.sqrt(steps / self.density), steps / max(self._advection, 1e-300))
        spacing = plan.scale / max(resolution, 1.0)
        if self.options.zeta is not None:
            spacing = (
                self.options.zeta * math.sqrt(longest) / np.where(plan.map.width > 0, plan.map.width, 1.0)
            )
        mesh = self.mesh(spacing.tolist())
        decay = self.decay / min(steps, _REFERENCE**2 * self.density)
        stiffness = longest * self._diffusive_rate(np.array(mesh.spacing)) + decay
        # The user's own steps are allowed twice the stages.
        if stiffness > _CHEBYSHEV_STABILITY * (2 * _MOST_STAGES) ** 2:
            raise InstabilityError(
                f"steps of {longest:.3g} are far too long for this grid; raise steps or zeta"
            )
        return Setup(
            mesh,
            times,
            cheapest_stepper(stiffness * _JUST_UNDER),
            self.cap(self.rates, mesh, len(times) - 1),
        )
