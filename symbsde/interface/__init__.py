"""What a generated module and the solvers agree on. The names below are those that the module imports.

A change here that released modules cannot follow needs a new `storage.FORMAT`.
"""

from symbsde.interface.form import FormCode, Switch, TangentCode
from symbsde.interface.functions import (
    ExpansionTerms,
    ModelFunctions,
    Prescribed,
    Setup,
    SetupSlopes,
    model_function,
)
from symbsde.interface.jumps import JumpCode
from symbsde.interface.kernels import (
    AdjointCode,
    Discretisation,
    Point,
    PointValue,
    Sweep,
    SweepCode,
    constants_record,
)
from symbsde.interface.model import Code
from symbsde.interface.paths import Block, PathCode
from symbsde.interface.pieces import table_at, table_place, table_value
from symbsde.interface.structure import MapForm, Reduction, Shape, Singularity, Source, Structure, TableUse
from symbsde.jit.kernel import numba_kernel, numba_vectorised
from symbsde.jit.records import Floats

__all__ = [
    "AdjointCode",
    "Block",
    "Code",
    "Discretisation",
    "ExpansionTerms",
    "Floats",
    "FormCode",
    "JumpCode",
    "MapForm",
    "ModelFunctions",
    "PathCode",
    "Point",
    "PointValue",
    "Prescribed",
    "Reduction",
    "Setup",
    "SetupSlopes",
    "Shape",
    "Singularity",
    "Source",
    "Structure",
    "Sweep",
    "SweepCode",
    "Switch",
    "TableUse",
    "TangentCode",
    "constants_record",
    "model_function",
    "numba_kernel",
    "numba_vectorised",
    "table_at",
    "table_place",
    "table_value",
]
