"""Every snippet and command in the manual runs."""

import inspect
import re
import shlex
import shutil

import pytest
from helpers import ROOT, python

import symbsde
from generated import two_rates

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def _blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if _blocks(p, "(?:python|console)")], ids=lambda p: p.name)
def test_the_snippets_run(page, tmp_path, monkeypatch, command):
    for folder in ("examples", "generated"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    script = ""
    for block in _blocks(page, "python"):
        if named := re.match(r"# (\w+\.py)\n", block):
            (tmp_path / named[1]).write_text(block)
        else:
            script += block
    for block in _blocks(page, "console"):
        for line, shown in re.findall(r"^\$ symbsde (.*)\n((?:[^$].*\n)*)", block, re.M):
            status, out, _ = command(*shlex.split(line))
            assert status == 0
            assert all(row in out for row in shown.splitlines() if re.match(r"\s+(y|z|gradient)0 ", row))
    assert "nan" not in python("-c", script, cwd=tmp_path).split()
    assert all((tmp_path / name).exists() for name in re.findall(r'plot\("(.+)"\)', script))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_the_whole_interface():
    text = "".join(
        (ROOT / f"docs/{name}.md").read_text(encoding="utf-8") for name in ("reference", "models", "systems")
    )
    names = [
        *symbsde.__all__,
        *inspect.signature(two_rates.solve).parameters,
        *inspect.signature(symbsde.BSDE).parameters,
    ]
    names += [name for name in dir(two_rates.solve()) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_gallery_has_every_example():
    shown = re.findall(r"\.\./examples/(\w+\.py)", (ROOT / "docs/gallery.md").read_text(encoding="utf-8"))
    assert sorted(shown) == sorted(path.name for path in ROOT.glob("examples/*.py"))
