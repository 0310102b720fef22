"""What the compiler can tell of a model from its formulas, before any number is known."""

import enum
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

MAX_GRID_DIMENSION = 4  # beyond it a full grid is too large, and no kernels are generated
# An obstacle that may jump on an event's date is read this share of the date away from it. That is further
# than two ways of computing one date differ, and too near for any tolerance to feel.
BESIDE_A_DATE = 3e-10


class Shape(enum.Enum):
    KINK = "continuous, with a jump in a derivative"
    JUMP = "not provably continuous"


class Source(enum.Enum):
    TERMINAL = "the terminal value or an event, in x"
    COEFFICIENT = "the drift, the diffusion or the driver, in x"
    NONLINEARITY = "the driver or the flux, in y or z"
    OBSTACLE = "an obstacle, in t or x"
    REBATE = "the rebate or the flux, along a barrier or a wall"
    CONTACT = "a corner of an obstacle, on which the solution may rest at all times"


class Reduction(enum.Enum):
    """See derive/reductions.py."""

    RICCATI = "Riccati: u is quadratic in x, and its coefficients solve ordinary differential equations"
    COLE_HOPF = "Cole-Hopf: exp(a Y) solves a linear equation, and Y0 is one Gaussian integral"
    EXPECTATION = "Feynman-Kac: the equation is linear, and Y0 is one Gaussian integral"


class Singularity(NamedTuple):
    shape: Shape
    source: Source
    at_breakpoint: bool = False  # whether it stays at one value of one state, where a node can be put
    averaged: bool = False  # whether it is a table's kinks, which a level averages over its cells


class TableUse(NamedTuple):
    """One argument that a table is applied to. A solve decides what singularities its knots are."""

    parameter: int
    axis: int  # of the table
    source: Source
    states: tuple[int, ...]  # on which it depends,
    uses_time: bool
    moved_by: tuple[int, ...]  # and the parameters that move it, or move the nodes past it


@dataclass(frozen=True)
class Structure:
    logarithmic: tuple[int, ...]  # the states whose working coordinate is log(x - low)
    constant_coefficients: bool  # in working coordinates; and no event or wall moves X
    autonomous: bool  # no t in the drift, the diffusion or the driver
    linear: bool  # the driver, in y and z
    nonlinear_in_z: bool  # df/dz varies smoothly with z, so that it may need truncating
    driver_uses_x: bool
    driver_uses_z: bool
    partial_driver: bool  # it takes a root or a logarithm of y or z, which a level's error may make negative
    # A plain function is a polynomial of low degree, cut only along planes: it hides nothing between nodes.
    plain_terminal: bool
    spikeless_terminal: bool  # plain but for waves: it may oscillate, but has no lone spike
    terminal_pole: bool  # it may have no limit at a point, which no line through the nodes meets
    plain_equation: bool  # all that depends on x in the drift, the diffusion and the driver
    plain_obstacles: bool
    plain_in_solution: bool  # the driver and the coefficients in y and z, with too few switches for a band
    has_polygons: bool  # the kinks of the terminal value or an obstacle may enclose a small part of a plane
    uses_time: bool  # anywhere but in the terminal value
    singularities: tuple[Singularity, ...]
    no_sensitivity: Mapping[int, str]  # by parameter: why Y0 cannot be differentiated by it
    # Parameters that are the horizon ("T") or the start of an axis under another name, and so move with it.
    aliases: Mapping[str | int, int]
    reductions: tuple[Reduction, ...]
    table_uses: tuple[TableUse, ...]
    mapped_states: tuple[tuple[int, ...], ...]  # by event
    semilinear: bool  # X is free of the solution, and the driver of its gradient and Hessian
    coupled: bool  # y or z is in the drift or the diffusion
    linear_in_hessian: bool  # each driver uses no other's, and its own with coefficients in t and x alone
    refusal: str = ""  # why a module that an earlier release stored cannot be solved

    @functools.cached_property
    def smooth_terminal(self) -> bool:
        return not any(s.source is Source.TERMINAL for s in self.singularities)

    @functools.cached_property
    def smooth_equation(self) -> bool:
        return not any(s.source in (Source.COEFFICIENT, Source.NONLINEARITY) for s in self.singularities)

    @functools.cached_property
    def smooth_contact(self) -> bool:
        """Whether the obstacles have no jump, and no corner on which u may rest."""
        return not any(
            s.source is Source.CONTACT or (s.source is Source.OBSTACLE and s.shape is Shape.JUMP)
            for s in self.singularities
        )

    @functools.cached_property
    def data_jump(self) -> bool:
        """Whether u may be given a jump: at T, or by an obstacle."""
        given = (Source.TERMINAL, Source.OBSTACLE)
        return any(s.shape is Shape.JUMP and s.source in given for s in self.singularities)


class MapForm(NamedTuple):
    """The form of the map from grid coordinates s to states x. Each solve chooses its numbers.

    w = any smooth rising function of s       on every axis if `graded`, and otherwise
    w = velocity t + origin + width sinh(s)   on a stretched axis, and else
    w = velocity t + shear s     with a velocity only on moving axes, and a shear only if `sheared`;
    x = low + exp(w)             on a logarithmic axis, and else x = w, held within the domain.
    """

    logarithmic: tuple[int, ...]
    moving: tuple[int, ...]
    stretched: tuple[int, ...]
    sheared: bool
    constant_coefficients: bool  # those of w
    graded: bool = False
