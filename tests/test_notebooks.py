"""The notebooks run, and are committed with their pictures."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
every_notebook = pytest.mark.parametrize(
    "path", sorted(ROOT.glob("docs/tutorials/*.ipynb")), ids=lambda path: path.stem
)


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@every_notebook
def test_a_notebook_is_committed_as_run_from_top_to_bottom(path):
    notebook = json.loads(path.read_text("utf-8"))
    counts = [cell["execution_count"] for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook) >= 2


@every_notebook
def test_a_notebook_shows_no_warning_and_no_path_of_a_machine(path):
    for output in outputs(json.loads(path.read_text("utf-8"))):
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        output.get("data", {}).pop("image/png", None)
        assert not re.findall(r"(?<![\w<])/\w+/[\w./-]+", json.dumps(output))


@pytest.mark.slow
@every_notebook
def test_a_notebook_draws_its_pictures_and_leaves_no_file(path, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    committed = pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == committed
    assert not list(tmp_path.iterdir())
