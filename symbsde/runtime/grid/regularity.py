"""How regularly a problem's runs can be expected to converge, judged from its structure."""

from symbsde.runtime.estimate import Regularity
from symbsde.runtime.grid.plan import Plan

SMOOTH = Regularity(hidden_order=4, doubt=0.01)
KINKED = Regularity(hidden_order=2, doubt=0.1)
SINGULAR = Regularity(hidden_order=1, doubt=0.3)
ON_LANDMARKS = Regularity(hidden_order=2, doubt=0.01, expected=(1, 2))
PAPER = Regularity(hidden_order=1, doubt=0.15, expected=(2,))
FREE_BOUNDARY = Regularity(hidden_order=2, doubt=1, erratic=True)
DISCONTINUOUS = Regularity(hidden_order=1, doubt=1, erratic=True)


def regularity_of(plan: Plan, crossing_kinks: bool) -> Regularity:
    facts, model = plan.problem.facts, plan.problem.model
    free_boundary = model.obstacles and not model.has_dates
    if plan.aligned and plan.anchors and (facts["discontinuous"] or not free_boundary):
        return ON_LANDMARKS
    if facts["discontinuous"] and not plan.aligned:
        return DISCONTINUOUS
    if free_boundary or (facts["kinks_in_x"] and not plan.aligned):
        return FREE_BOUNDARY
    if plan.chart != "grid":
        return PAPER
    if facts["terminal_jumps"] and (facts["superlinear"] or not facts["smooth_equation"] or crossing_kinks):
        return SINGULAR
    # A projected kink is harmless to a linear equation, and to no other.
    smooth = facts["smooth_equation"] and (facts["smooth_terminal"] or facts["linear"]) and not crossing_kinks
    return SMOOTH if smooth and plan.noisy and not (model.has_dates or plan.ends.any()) else KINKED
