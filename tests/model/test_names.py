"""Any symbol name works, and stays text."""

import ast
import csv
import io

import numpy as np
import pytest
import sympy as sp

import symbsde
from benchmarks.solvers import models
from symbsde.compiler import generate
from symbsde.model.names import code_identifiers, safe_identifiers
from symbsde.model.stored import restore

AWKWARD = [
    "lambda", "lambda_", r"\sigma_{1}", "\u00b5", "\u03bc", "a-b", "e", "E", "max", "np", "node",
    "tmp_0", "x0", "out", "async", 'say "hi"', "it's", '"""\nimport os', "a\\", "$x$", "{{ 1 }}",
    "=1+1", "1", "\N{GRINNING FACE}", "T", "u", "u_", "s_0", "sweep", "const_0", "Point", "Code", "drift",
]  # fmt: skip
pytestmark = pytest.mark.filterwarnings("ignore:the parameter .* is not the")


def _model(state, names):
    x, symbols = sp.Symbol(state), [sp.Symbol(name) for name in names]
    weighted = sum((k + 1) * symbol for k, symbol in enumerate(symbols))
    return symbsde.BSDE(
        name="awkward", x=x, drift=0, diffusion=1, driver=weighted, terminal=sp.exp(x), x0=0, T=1,
        parameters={symbol: int(symbol.name == "x0") for symbol in symbols},
    )  # fmt: skip


def test_each_awkward_name_is_its_own_parameter():
    module = symbsde.compile(_model("range", AWKWARD))
    found = module.solve({"\u03bc": 1, "x0": 0}, rtol=1e-6, sensitivities=AWKWARD)
    assert found.y0 == pytest.approx(5 + float(sp.exp(0.5)), rel=1e-6)
    assert found.sensitivities == pytest.approx({name: k + 1 for k, name in enumerate(AWKWARD)})


def test_the_names_are_only_data_in_the_generated_file():
    source = generate(_model('"""\nraise SystemExit', AWKWARD)._spec)
    tree = ast.parse(source)
    assert source.isascii()
    assert not any(isinstance(node, ast.Raise) for node in ast.walk(tree))
    namespace = {}
    exec(source, namespace)
    assert list(restore(namespace["DECLARATION"]).labels.values())[-len(AWKWARD) :] == AWKWARD


@pytest.mark.parametrize("name", [r"$\broken{$", "y", "two\nlines"])
def test_plots_and_datasets_carry_the_name(name):
    found = symbsde.compile(_model(name, ["a"])).solve(region="auto")
    figure = found.plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_xlabel() == name.replace("\n", " ")
    assert found.to_xarray()["y"].dims[1].rstrip("_") == name


def test_a_name_is_not_a_formula_in_a_csv_file(command, tmp_path):
    (tmp_path / "m.py").write_text(
        "import sympy as sp, symbsde\nx, p = sp.Symbol('x'), sp.Symbol('=1+1,\"q\"')\n"
        "m = symbsde.BSDE(name='m', x=x, drift=0, diffusion=1, terminal=p, x0=0, T=1, parameters={p: 1})"
    )
    assert command("sweep", tmp_path / "m.py", "--vary", '=1+1,"q"=-2,3', "-o", tmp_path / "o.csv")[0] == 0
    heading, *rows = csv.reader(io.StringIO((tmp_path / "o.csv").read_text()))
    assert heading[0] == '\'=1+1,"q"'
    assert [float(row[1]) for row in rows] == pytest.approx([-2, 3])


def test_every_name_that_generated_code_makes_up_is_reserved():
    for name in models():
        tree = ast.parse(generate(models()[name]._spec, complete=True))
        declaration = next(
            ast.literal_eval(node.value) for node in tree.body if "DECLARATION" in ast.unparse(node)[:12]
        )
        users = {
            declaration["t"],
            *np.ravel(declaration["y"]),
            *(jump["mark"] for jump in declaration.get("jumps", ())),
            *declaration["x"],
            *declaration["z"],
            *declaration["parameters"],
            *declaration.get("gradient", ()),
            *(entry for row in declaration.get("hessian", ()) for entry in row),
        }
        derivatives = tuple(f"{y}_" for y in ("u", *np.ravel(declaration["y"])))
        for function in (
            node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef) and node.name != "_define"
        ):
            own = {
                getattr(n, "id", None) or n.arg
                for part in (function.args, *function.body)
                for n in ast.walk(part)
                if isinstance(n, ast.Name | ast.arg)
            } - users
            # A derivative is named after its function, and steps aside for a user's name.
            own = {name for name in own if not name.startswith(derivatives)}
            assert [
                name for name in own if safe_identifiers([name]) == [name] and not code_identifiers([name])
            ] == []
