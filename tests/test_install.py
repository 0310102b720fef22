"""Installed away from the checkout, the package must bring its templates."""

import json
import shutil
import subprocess

import pytest
from helpers import EXAMPLES, ROOT, python

PIP = ("-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_compiles_and_solves_outside_the_checkout(source, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    for folder in ("symbsde", "templates"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, copy)
    if source == "wheel":
        python(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, copy)
        (target,) = tmp_path.glob("*.whl")
    else:
        for step in ("init", "add .", "-c user.name=test -c user.email=test@example.invalid commit -m test"):
            subprocess.run(["git", *step.split()], cwd=copy, check=True, capture_output=True)
        target = f"git+{copy.as_uri()}"
    python(*PIP, "install", *OFFLINE, "--target", site, target)
    shutil.rmtree(copy)

    assert (site / "symbsde/py.typed").exists()
    here = {"cwd": tmp_path, "PYTHONPATH": site}
    assert python("-c", "import symbsde; print(symbsde.__file__)", **here).startswith(str(site))
    python(site / "bin/symbsde", "compile", EXAMPLES / "two_rates.py", **here)
    assert (tmp_path / "generated/two_rates.py").read_text() == (ROOT / "generated/two_rates.py").read_text()
    assert json.loads(
        python("-c", "from generated import two_rates; print(two_rates.solve().y0)", **here)
    ) == pytest.approx(11.9999036, rel=1e-4)
