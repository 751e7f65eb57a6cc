"""Progress bars and figures, in a terminal and in a real Jupyter kernel."""

import time

import pytest

from distdeim.runtime.progress import Bars


def test_a_stage_without_steps_gets_its_bar_while_it_runs(capsys):
    shown, deadline = "", time.monotonic() + 60
    with Bars(delay=0.01).bar("Waiting", 1):
        while "Waiting" not in shown and time.monotonic() < deadline:
            time.sleep(0.02)
            shown += capsys.readouterr().err
    assert " 0%" in shown
    assert "100%" in capsys.readouterr().err


def test_a_short_stage_gets_no_bar_and_a_failed_one_is_not_shown_as_done(capsys):
    with Bars(delay=600).bar("Short", 4) as tick:
        tick(4)
    assert capsys.readouterr().err == ""
    with pytest.raises(ZeroDivisionError), Bars(delay=0).bar("Failing", 4) as tick:
        tick(1) or 1 / 0
    assert "25%" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.slow
def test_a_kernel_shows_one_block_of_bars_and_each_figure_once():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    sources = [
        "import distdeim, numpy as np\nA = np.random.default_rng(0).random((50, 9))",
        "result = distdeim.cur(A, 3, progress=True)",
        "result",
        "result.plot()",
        "figure = result.plot()",
    ]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.NotebookClient(book, kernel_name="python3", timeout=300).execute()
    (bars,), (summary,), *figures = (cell.outputs for cell in book.cells[1:])
    assert bars.data["text/html"].count("<progress") >= 4
    assert "Selecting columns" in bars.data["text/html"]
    assert "CUR of rank 3" in summary.data["text/html"]
    for (output,) in figures:
        assert "image/png" in output.data
