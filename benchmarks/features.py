"""The manual's table of features, from what each method says that it takes."""

import math

from symbsde.methods.choice import METHODS
from symbsde.solve.needs import Need

# Tables are no Need, since every method takes them.
FEATURES: dict[str, Need | None] = {
    "tables": None,
    "obstacles, exercise dates": Need.OBSTACLE,
    "fixed barriers": Need.BARRIERS,
    "moving barriers": Need.MOVING_BARRIERS,
    "walls": Need.WALLS,
    "periodic states": Need.PERIODIC,
    "events": Need.EVENTS,
    "systems": Need.SYSTEM,
    "jumps": Need.JUMPS,
    "gradient, linear Hessian": Need.DERIVATIVES,
    "coupling, nonlinear Hessian": Need.NONLINEAR,
    "infinite T": Need.STATIONARY,
    "sensitivities": Need.SENSITIVITIES,
    "region": Need.REGION,
}

_IN_TIME = {Need.EVENTS, Need.MOVING_BARRIERS}  # which mean nothing if T is infinite


def combine(*needs: Need | None) -> bool:
    if Need.STATIONARY in needs and not _IN_TIME.isdisjoint(needs):
        return False
    return any(method.takes >= set(needs) - {None} for method in METHODS.values())


def table() -> str:
    rows = [
        ["", *(f"`{name}`" for name in METHODS), "does not combine with"],
        ["---", *[":-:"] * len(METHODS), "---"],
    ]
    limits = [
        f"{method.most_states if method.most_states < math.inf else 200}" for method in METHODS.values()
    ]
    rows.append(["most states", *limits, ""])
    for name, need in FEATURES.items():
        marks = ["✓" * (need is None or need in method.takes) for method in METHODS.values()]
        others = [
            label.replace(", ", " or ") for label, other in FEATURES.items() if not combine(need, other)
        ]
        rows.append([name, *marks, "; ".join(others)])
    rows.append(["`steps`", *("✓" * (Need.STEPS in method.takes) for method in METHODS.values()), ""])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    print(table(), end="")
