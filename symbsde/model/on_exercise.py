"""Refuse an `on_exercise` or `on_upper_exercise` that does not say whose exercise sets what."""

from symbsde.errors import ModelError
from symbsde.model.graph import depends
from symbsde.model.spec import Spec


def check_on_exercise(spec: Spec) -> None:
    names = [spec.labels[y] for y in spec.unknowns]
    used = [level for levels in spec.obstacles for level in spec.entries_given(levels).values()]
    for keyword, obstacle in (("on_exercise", "obstacle"), ("on_upper_exercise", "upper_obstacle")):
        holders = spec.entries_given(getattr(spec, obstacle))
        given = spec.entries_given(getattr(spec, keyword))
        if given and len(holders) != 1:
            raise ModelError(
                f"{keyword} acts where a component rests on its {obstacle}, so exactly one must have an "
                f"{obstacle}, but {len(holders)} have; give the others None"
            )
        for k in given:
            if any(k in spec.entries_given(levels) for levels in spec.obstacles):
                raise ModelError(
                    f"{keyword} sets {names[k]!r}, which has an obstacle of its own; give it None there"
                )
            if depends(used, [spec.unknowns[k]]):
                raise ModelError(
                    f"an obstacle uses {names[k]!r}, which {keyword} sets, so exercise would move its own "
                    "obstacle; write the obstacle without it"
                )
