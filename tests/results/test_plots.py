import sympy as sp
from helpers import ROOT, python, solver

from generated import heston, two_rates


def test_a_script_shows_its_plot_with_pyplot():
    script = "from generated import two_rates; figure = two_rates.solve(region='auto').plot()\n"
    assert python("-c", script + "import matplotlib.pyplot as plt; print(plt.gcf() is figure)") == "True\n"


def test_a_plot_is_saved_under_its_name(tmp_path):
    two_rates.solve(region="auto").plot(str(tmp_path / "call.pdf"))
    assert (tmp_path / "call.pdf").read_bytes().startswith(b"%PDF")


def test_a_notebook_shows_a_plot_once(monkeypatch, tmp_path):
    from jupyter_client.manager import KernelManager

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    manager = KernelManager(connection_file=str(tmp_path / "kernel.json"))
    manager.start_kernel(cwd=str(ROOT))
    client = manager.client()
    client.start_channels()

    def pictures(cell):
        messages = []
        client.execute_interactive(cell, output_hook=messages.append, timeout=120)
        return sum("image/png" in message["content"].get("data", {}) for message in messages)

    try:
        client.wait_for_ready(120)
        first = "from generated import two_rates; found = two_rates.solve(region='auto'); found.plot()"
        assert [pictures(cell) for cell in (first, "found.plot()", "figure = found.plot()", "figure")] == [
            1
        ] * 4
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_two_states_have_their_slopes_and_paths_by_name(tmp_path):
    figure = heston.solve(rtol=1e-2, region="auto").plot(tmp_path / "a.png")
    titles = {axes.get_title() for axes in figure.axes}
    assert {"dY/dS at t = 0", "dY/dv at t = 0", "Sample paths of S", "Sample paths of v"} <= titles


def test_more_states_say_what_is_held(tmp_path):
    p, q, w = states = sp.symbols("p q w")
    cube = solver(x=states, drift=[0] * 3, diffusion=sp.eye(3), terminal=p * q * w, x0=[1, 2, 3])
    assert "holds w = 3" in cube.solve(rtol=1e-2, region="auto").plot(tmp_path / "a.png").get_suptitle()
