"""The text of a sweep: the function that computes its constants, and the kernel with its nest of loops."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import sympy as sp

from symbsde.derive import symbols
from symbsde.derive.coordinate_map import CoordinateMap
from symbsde.derive.equation import SOLUTION
from symbsde.derive.formulas import Assignment
from symbsde.derive.hoisting import Hoisted
from symbsde.emit.equations import Rows, map_rows, reader
from symbsde.emit.layout import Call, Code
from symbsde.emit.printer import Printer, print_stencil
from symbsde.emit.text import Block, Loop, Statement, assignments, reads, unpacking
from symbsde.model.graph import symbols_of
from symbsde.model.spec import Spec

_TITLES = {
    "solution": "The explicit scheme",
    "sixth order": "The explicit scheme of sixth order",
    "implicit": "The implicit scheme",
    "jacobian": "The implicit scheme's Jacobian",
    "projection": "The implicit scheme's obstacles",
    "sensitivity": "A sensitivity",
    "adjoint": "The adjoint of the sensitivities to a table",
    "paper": "The paper's scheme",
}
_GUARDS = {symbols.CAP, symbols.MIRROR}


@dataclass(frozen=True)
class SweepText:
    name: str
    kind: str  # which docstring of templates/sweep.py.j2 it gets
    title: str
    uses: set[str]  # the stems of its inputs' names, by which the docstring knows what to explain
    order: int
    map: Rows
    equation: Rows
    record: Call  # the type of its constants
    constant_statements: list[Statement]
    constant_values: Call
    preamble: list[Block]
    loops: list[Loop]


def sweep_text(
    name: str, kind: str, field: str, map: CoordinateMap, equation: Rows, update: Hoisted, order: int = 2
) -> SweepText:
    spec, printer, formulas = map.spec, Printer("array"), update.constants
    tables, numbers = sp.sift(update.numbers, spec.tables.__contains__, binary=True)
    names = {
        "numbers": numbers,
        "by_node": [symbol for table in update.tables for symbol in table],
        "tables": tables,
    }
    statements = [
        *unpacking(spec.parameters, "parameters", formulas.inputs),
        *reads(_constant_sources(spec), formulas.inputs),
        *assignments(formulas.steps, printer),
    ]
    values = {symbol.name: Code(printer(value)) for symbol, value in formulas.results.items()}
    values |= {table.name: Code(f"{table}.packed") for table in tables}
    kernel = _Kernel(field, map, update, order, _jacobian_entries(spec.d) if kind == "jacobian" else [])
    return SweepText(
        name,
        kind,
        _TITLES[kind],
        {symbol.name.partition("_")[0] for symbol in (*update.stencils, *(formulas.inputs & _GUARDS))},
        order,
        map_rows(map),
        equation,
        Call("constants_record", {key: [s.name for s in group] for key, group in names.items() if group}),
        statements,
        Call(f"{name.title().replace('_', '')}Constants", values),
        kernel.preamble(),
        [*kernel.line_loop(), kernel.nest(0)],
    )


def _jacobian_entries(d: int) -> list[str]:
    by_axis = ((f"by spacing_{i}**2 * u_{i}_{i}", f"by spacing_{i} * u_{i}") for i in range(d))
    return [*itertools.chain(*by_axis), "by u"]


def _constant_sources(spec: Spec) -> dict[sp.Symbol, str]:
    axes = range(spec.d)
    vectors = (
        symbols.S,
        symbols.SPACING,
        symbols.VELOCITY,
        symbols.ORIGIN,
        symbols.WIDTH,
        symbols.W,
        symbols.DW,
        symbols.DDW,
    )
    sources = {vector[i]: f"mesh.{vector.stem}[{i}]" for vector in vectors for i in axes}
    for matrix in (symbols.SHEAR, symbols.UNSHEAR):
        sources |= {matrix[i, j]: f"mesh.{matrix.stem}[{i}, {j}]" for i in axes for j in axes}
    sources |= {symbols.D_PARAMETER[k]: f"direction.parameters[{k}]" for k in range(len(spec.parameters))}
    sources |= {symbols.D_SLIDE[i]: f"direction.slide[{i}]" for i in axes}
    sources |= {symbols.D_SWELL[i]: f"direction.swell[{i}]" for i in axes}
    return sources | {symbols.CAP: "mesh.cap", symbols.MIRROR: "mesh.mirror"}


class _Kernel:
    """Fields of records are copied to locals before the loops, which lets LLVM vectorise them."""

    def __init__(
        self, field: str, map: CoordinateMap, update: Hoisted, order: int, labels: list[str]
    ) -> None:
        self._labels = dict(enumerate(labels))  # of the results
        mixed = "old[node] + kept * (out[node] - old[node])" if order == 6 else "out[node]"
        self._base = f"{mixed} if kept else old[node]"
        self._field, self._update, self._last = field, update, map.spec.d - 1
        self._printer, self._reader = Printer("kernel", {symbols.U_NEW: "u_new[node]"}), reader(map)
        self._at_node = update.node.inputs.union(*(symbols_of(value) for _, value in update.approach))

    def _explained(self, symbol: sp.Symbol, value: str) -> Statement:
        meaning = self._reader(self._update.meanings[symbol])
        return Statement(symbol.name, value, "" if meaning in (symbol.name, value) else meaning)

    def _hoisted(self, steps: Iterable[Assignment]) -> list[Statement]:
        return [self._explained(symbol, self._printer(value)) for symbol, value in steps]

    def _table_entries(self, axis: int, used: frozenset[sp.Symbol] | None = None) -> list[Statement]:
        wanted = [symbol for symbol in self._update.tables[axis] if used is None or symbol in used]
        return [self._explained(symbol, f"{_whole(symbol)}[index_{axis}]") for symbol in wanted]

    def preamble(self) -> list[Block]:
        update = self._update
        used = self._at_node.union(*map(symbols_of, update.meanings.values()))
        of_the_stage = (symbols.WEIGHT, symbols.TIME, symbols.LATER, symbols.REACHED, symbols.SLACK)
        fields = [symbol.name for symbol in of_the_stage if symbol in used]
        fields += ["kept"] * (symbols.BASE in used) + ["u_new"] * (symbols.U_NEW in used)
        fields += ["u_old"] * any(stencil.field != self._field for stencil in update.stencils.values())
        fields += ["scratch"] * bool(update.line.results)
        stage = [Statement(name, f"sweep.{name}") for name in fields]
        stage += [Statement(f"stride_{i}", f"sweep.box[{i}].stride") for i in range(self._last)]
        stage += [Statement("size", f"sweep.box[{self._last}].size")] * bool(update.line.results)
        if len(update.node.results) > 1:
            stage.append(Statement("slice_size", "sweep.box[0].size * sweep.box[0].stride"))
        for i in update.shifts:
            stage.append(Statement(f"low_{i}", f"sweep.box[{i}].known_low"))
            stage.append(Statement(f"high_{i}", f"sweep.box[{i}].known_high - 1"))
        # A number that no loop needs is read where it is used.
        in_loops = self._at_node.union(
            update.line.inputs, *(symbols_of(value) for row in update.rows for _, value in row)
        )
        sources = {
            s.name: f"constants.{s}"
            for s in update.numbers
            if s not in in_loops and s.name.startswith("const_")
        }
        once_a_stage = [
            replace(line, value=re.sub(r"\w+", lambda word: sources.get(word[0], word[0]), line.value))
            for line in self._hoisted(update.stage)
        ]
        constants = [self._explained(s, f"constants.{s}") for s in update.numbers if s.name not in sources]
        constants += [Statement(_whole(s), f"constants.{s}") for table in update.tables for s in table]
        return [
            Block("", stage),
            Block("Fixed for the grid", constants),
            Block("Fixed for this sweep", once_a_stage),
        ]

    def _loop(self, axis: int, blocks: list[Block], inner: Loop | None = None) -> Loop:
        return Loop(f"index_{axis}", f"sweep.box[{axis}].low", f"sweep.box[{axis}].high", blocks, inner)

    def _scratch(self) -> dict[sp.Symbol, str]:
        rows = enumerate(self._update.line.results)
        return {
            symbol: f"scratch[{f'{row} * size + ' if row else ''}index_{self._last}]" for row, symbol in rows
        }

    def line_loop(self) -> list[Loop]:
        line = self._update.line
        statements = [
            *self._table_entries(self._last, line.inputs),
            *assignments(line.steps, self._printer),
            *(Statement(place, self._printer(line.results[s])) for s, place in self._scratch().items()),
        ]
        heading = "Calls that would keep the inner loop from being vectorised"
        return [self._loop(self._last, [Block(heading, statements)])] if line.results else []

    def nest(self, axis: int) -> Loop:
        if axis == self._last:
            return self._loop(axis, self._node())
        statements = [*self._table_entries(axis), *self._hoisted(self._update.rows[axis])]
        return self._loop(axis, [Block("", statements)], self.nest(axis + 1))

    def _flat_index(self, moved: Iterable[int]) -> str:
        indices = [f"{'near' if i in moved else 'index'}_{i}" for i in range(self._last + 1)]
        return " + ".join([*(f"{index} * stride_{i}" for i, index in enumerate(indices[:-1])), indices[-1]])

    def _node(self) -> list[Block]:
        update = self._update
        here = [
            Statement("node", self._flat_index(())),
            *self._table_entries(self._last, self._at_node),
            *(self._explained(symbol, place) for symbol, place in self._scratch().items()),
        ]
        nearest = assignments(update.approach, self._printer)
        for i, shift in update.shifts.items():
            nearest.append(Statement(f"near_{i}", f"min(max(index_{i} + int({shift}), low_{i}), high_{i})"))
        nearest += [Statement("near", self._flat_index(update.shifts))] * bool(update.shifts)
        centre, arrays = "near" if update.shifts else "node", {SOLUTION: "u_old", self._field: "old"}
        differences = [
            Statement(symbol.name, print_stencil(stencil, arrays[stencil.field], centre))
            for symbol, stencil in update.stencils.items()
        ]
        has_differences = any(len(stencil.groups[0][1]) > 1 for stencil in update.stencils.values())
        result = [Statement("base", self._base)] * (symbols.BASE in self._at_node)
        result += assignments(update.node.steps, self._printer)
        for k, value in update.node.results.items():
            place = f"out[{k} * slice_size + node]" if k else "out[node]"
            result.append(Statement(place, self._printer(value), self._labels.get(k, "")))
        return [
            Block("", here),
            Block("The node nearest to chi", nearest),
            Block(
                "Differences, not yet divided by their spacing and denominators" if has_differences else "",
                differences,
            ),
            Block("The update", result),
        ]


def _whole(entry: sp.Symbol) -> str:
    """The name of a table, as opposed to its entry at one node."""
    return f"all_{entry}"
