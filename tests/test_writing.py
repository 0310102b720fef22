"""Writing respects what is there."""

import os
import stat
import threading

import pytest
from helpers import MODEL_FILE, start_python


@pytest.fixture(params=["compile", "sweep", "plot"])
def writes(request, command, tmp_path, monkeypatch):
    """The name of a file, and a command that writes it anew each time."""
    monkeypatch.chdir(tmp_path)
    os.mkdir("out")
    name, runs = {"compile": "out/tiny.py", "sweep": "out/o.csv", "plot": "out/o.svg"}[request.param], []

    def run():
        runs.append(len(runs))
        (tmp_path / "tiny.py").write_text(MODEL_FILE.format(constant=len(runs) * (request.param != "sweep")))
        return command(
            *{
                "compile": ("compile", "tiny.py", "-o", "out"),
                "sweep": ("sweep", "tiny.py", "--vary", f"a={len(runs)}", "-o", name),
                "plot": ("solve", "tiny.py", "--plot", name),
            }[request.param]
        )

    assert run()[0] == 0
    return tmp_path / name, run


def test_links_and_permissions_stay(writes, tmp_path):
    path, run = writes
    real = path.rename(tmp_path / "real")
    path.symlink_to(real)
    real.chmod(0o640)
    before = real.read_bytes()
    assert run()[0] == 0 and path.is_symlink() and real.read_bytes() != before
    assert stat.S_IMODE(real.stat().st_mode) == 0o640
    os.link(real, tmp_path / "twin")
    assert run()[0] == 0 and real.samefile(tmp_path / "twin")


def test_a_read_only_file_is_left_alone(writes):
    path, run = writes
    path.chmod(0o444)
    before = path.read_bytes()
    status, _, message = run()
    assert status == 1 and "read-only" in message and path.read_bytes() == before


def test_a_pipe_is_never_replaced(writes):
    path, run = writes
    path.unlink()
    os.mkfifo(path)
    if path.suffix == ".py":
        assert "not a plain file" in run()[2]
    else:
        received = []
        reader = threading.Thread(target=lambda: received.append(path.read_text()), daemon=True)
        reader.start()
        assert run()[0] == 0
        reader.join()
        assert received[0].startswith(("a,y0", "<?xml"))
    assert path.is_fifo()


@pytest.mark.parametrize(
    "arguments", [["compile"], ["sweep", "--vary", "a=1:30:30", "-o", "o.csv"], ["solve"]]
)
def test_a_full_disk_gives_a_message(tmp_path, arguments):
    (tmp_path / "tiny.py").write_text(MODEL_FILE.format(constant=2))
    script = (
        "import resource, sys, symbsde.cli; sys.stdout = open('/dev/full', 'w');"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500)); symbsde.cli.main()"
    )
    process = start_python("-B", "-c", script, *arguments, "tiny.py", cwd=tmp_path)
    message = process.communicate()[1]
    assert process.returncode == 1 and "make room" in message and "Traceback" not in message
    assert not list(tmp_path.rglob("*.tmp"))


def test_a_full_disk_under_a_workbook_gives_a_message_and_keeps_the_results(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tiny.py").write_text(MODEL_FILE.format(constant=2))
    (tmp_path / "in.csv").write_text("a,remark\n" + "".join(f"1,{k}{'x' * 300}\n" for k in range(2000)))
    arguments = ("sweep", "tiny.py", "--table", "in.csv", "-o", "o.xlsx")
    script = (
        "import resource, symbsde.cli;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)); symbsde.cli.main()"
    )
    process = start_python("-B", "-c", script, *arguments, cwd=tmp_path)
    message = process.communicate()[1]
    assert process.returncode == 1 and "make room" in message and "Traceback" not in message
    assert "2,000 of 2,000 points are already" in command(*arguments)[2]
