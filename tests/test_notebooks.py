"""The committed notebooks are fit for nbval and for a static viewer, and nbval can fail."""

import base64
import json
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import papermill
import pytest

from mpnb.runner.parameters import declared

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
FALCONE = Path(__file__).parents[1] / "notebooks" / "09_falcone_1.ipynb"
each = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


def outputs(path):
    return [output for cell in code_cells(path) for output in cell.outputs]


def test_the_series_is_whole():
    assert [path.name[:3] for path in NOTEBOOKS] == [f"{n:02}_" for n in range(14)]


@each
def test_outputs_come_from_one_headless_run(path):
    cure = f"run ./reproduce.sh refresh {path.name[:2]}"
    cells, notebook = code_cells(path), nbformat.read(path, 4)
    # nbval compares nothing in a cell that was never executed.
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)), cure
    assert "widgets" not in notebook.metadata, f"widget state is stored: {cure}"
    assert "vnd.jupyter.widget" not in path.read_text(), f"a widget is stored: {cure}"
    assert "papermill" not in notebook.metadata, cure
    assert notebook.metadata.kernelspec.name == "python3", cure
    assert not [o for o in outputs(path) if o.output_type == "error" or o.get("name") == "stderr"]


@each
def test_no_cell_is_hidden_from_nbval(path):
    for cell in code_cells(path):
        assert not re.search("(?i)# *(nbval|pytest_validate)_", cell.source)
        tags = " ".join(cell.metadata.get("tags", []))
        assert not re.search("nbval|raises-exception|injected", tags)


@each
def test_no_path_of_a_machine(path):
    text = re.sub(r'"image/png": ".*"', "", path.read_text())
    pattern = r"(?<![\w.])/(home|Users|root|tmp|work|opt|usr|var)/|[A-Z]:\\\\Users|site-packages"
    assert not re.search(pattern, text)


@each
def test_parameters_are_plain_and_explained(path):
    assert sum("parameters" in cell.metadata.get("tags", []) for cell in code_cells(path)) == 1
    parameters = declared(nbformat.read(path, 4))
    assert parameters and all(parameter.help for parameter in parameters.values())
    assert list(papermill.inspect_notebook(path)) == list(parameters)


@each
def test_claims_and_small_figures(path):
    assert any(re.search(r"(?m)^\s*(assert |\S*assert_)", c.source) for c in code_cells(path))
    pictures = [o.data["image/png"] for o in outputs(path) if "image/png" in o.get("data", {})]
    assert pictures
    assert max(len(base64.b64decode(png)) for png in pictures) < 200_000
    assert path.stat().st_size < 1_000_000


def test_nbval_accepts_reruns_and_rejects_a_changed_number(command, tmp_path):
    papermill.execute_notebook(
        FALCONE, "plain.ipynb", {"dx": "1/25", "dt": 0.1}, progress_bar=False
    )
    assert command("run", 9, "-p", "dx", "4e-2", "-p", "dt", "1/10", "--out", ".")[0] == 0

    def printed(path):
        return "".join(output.get("text", "") for output in outputs(path))

    assert printed("plain.ipynb") == printed(FALCONE.name) != printed(FALCONE)
    record = json.loads(Path("09_falcone_1.json").read_text())
    assert record["results"]["sup_error"] > 0
    assert "figures/09_falcone_1-figure_4.pdf" in record["figures"]

    # The committed notebook as far as its first printed decimal, with one digit changed.
    changed = nbformat.read(FALCONE, 4)
    place, output = next(
        (place, output)
        for place, cell in enumerate(changed.cells)
        for output in cell.get("outputs", [])
        if re.search(r"\.\d", output.get("text", ""))
    )
    output.text = re.sub(r"\.(\d)", lambda m: f".{(int(m[1]) + 1) % 10}", output.text, count=1)
    del changed.cells[place + 1 :]
    nbformat.write(changed, "changed.ipynb")

    words = ["--nbval", "--nbval-current-env", "-rfp", "plain.ipynb", "changed.ipynb"]
    done = subprocess.run([sys.executable, "-m", "pytest", *words], capture_output=True, text=True)
    assert done.returncode == 1 and "Cell outputs differ" in done.stdout
    last = len(code_cells("changed.ipynb")) - 1
    assert re.findall(r"(?m)^FAILED (\S+ \d+)", done.stdout) == [f"changed.ipynb::Cell {last}"]
    assert done.stdout.count("PASSED plain.ipynb") == len(code_cells("plain.ipynb"))


@pytest.mark.parametrize(("name", "size"), [("dx", "48 GB"), ("dt", "1e+09 time steps")])
def test_a_hopeless_size_is_refused_before_anything_runs(command, tmp_path, name, size):
    status, _, complaints = command("run", 9, "-p", name, "1e-9")
    assert status == 2 and size in complaints
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("dx", "cause"), [("0", "dx must be positive"), ("1e-6", "GB")])
def test_a_bad_step_is_one_line_with_notebook_and_cell(command, dx, cause):
    status, _, complaints = command("run", 9, "-p", "dx", dx)
    assert status == 1
    assert re.fullmatch(rf"mpnb: 09_falcone_1 failed at cell In \[\d+\]: .*{cause}.*\n", complaints)
