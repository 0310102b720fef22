"""The symbols that generated code makes up for itself. model/names.py keeps users' names clear of them."""

from collections.abc import Iterator

import sympy as sp

# The fields of interface.kernels.Sweep, and the earlier end of a step.
TIME, LATER, REACHED, WEIGHT, EARLIER = sp.symbols("time later reached weight earlier")
BASE = sp.Symbol("base")  # what a stage adds to. It is printed first in a sum, so every term is fused on
VALUE = sp.Symbol("value")  # a stage's result, before any obstacle
U_NEW = sp.Symbol("u_new")  # the solution after the stage, as a sensitivity sees it
SLACK = sp.Symbol("slack")  # by how much a stage may pass the obstacles: see interface.kernels.Sweep
CAP, MIRROR = sp.symbols("cap mirror")
ON_DATE = sp.Symbol("on_date")


def indexed(stem: str, *indices: int) -> sp.Symbol:
    return sp.Symbol("_".join([stem, *map(str, indices)]))


def numbered(stem: str) -> Iterator[sp.Symbol]:
    return iter(sp.numbered_symbols(stem + "_"))


class Family:
    """A vector or matrix of symbols: shear[1, 0] is shear_1_0."""

    def __init__(self, stem: str) -> None:
        self.stem = stem

    def __getitem__(self, index: int | tuple[int, ...]) -> sp.Symbol:
        return indexed(self.stem, *(index if isinstance(index, tuple) else (index,)))


# The fields of interface.kernels.MeshNumbers.
S, SPACING, VELOCITY, ORIGIN, WIDTH = map(Family, ("s", "spacing", "velocity", "origin", "width"))
SHEAR, UNSHEAR = Family("shear"), Family("unshear")
W, DW, DDW = map(Family, ("w", "dw", "ddw"))
# How nodes follow a barrier: zero, but for their derivatives. See interface.kernels.Direction.
SLIDE, SWELL = Family("slide"), Family("swell")
D_PARAMETER, D_SLIDE, D_SWELL = Family("direction"), Family("dslide"), Family("dswell")
D_Y, D_X = sp.Symbol("change_y"), Family("change")
