"""The formulas by which one component is set where another, the *holder*, rests on its obstacle."""

import sympy as sp

from symbsde.derive.formulas import Formulas, share
from symbsde.model.functions import Where
from symbsde.model.graph import substitute
from symbsde.model.spec import Spec, parts


def exercise_formulas(spec: Spec) -> Formulas | None:
    """Return the rows of FormCode.exercise, if there are rules and the obstacles hold at all times."""
    levels, rows = dict(spec.standing_obstacles), dict[tuple[int, str], sp.Expr]()
    for number, (side, holder, component, value) in enumerate(spec.exercise_rules if levels else ()):
        y, level = spec.unknowns[holder], parts(levels[side])[holder]
        # A worthless option rests on its payoff of 0 too. That is worth taking only if going on costs.
        at_zero = substitute(parts(spec.driver)[holder], dict.fromkeys((y, *spec.controls), sp.S.Zero))
        at_zero = sp.S.Zero if at_zero.has(sp.nan, sp.zoo, sp.oo, -sp.oo) else at_zero
        rows[2 * number, f"what {spec.unknowns[component]} is set to"] = value
        rows[2 * number + 1, f"1 if {y} is exercised by resting here"] = Where(
            level**2, 1, Where(-side * at_zero, 1, 0)
        )
    return share(rows) if rows else None
