"""A solution in a real Jupyter kernel."""

import base64
import os

import nbformat
from nbclient import NotebookClient
from support import ROOT

CELLS = [
    "import ats_ray as ats\nquick = dict(shards=0, steps=4, points=256, width=16)",
    "solution = ats.solve(ats.problem('basket', dim=2), out='<i>run', **quick)\nsolution",
    "solution.plot()",
    "print(solution.report('page.html').name, len(solution.history.to_pandas()))",
    "again = ats.solve(ats.problem('basket', dim=2), verify=False, **quick)\nprint(again.value == solution.value)",
    "print(f'{solution.estimated_error:.1e}')",
]


def test_a_notebook_solves_twice_and_shows_what_it_found(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in CELLS])
    environment = os.environ | {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(tmp_path / "ipython")}
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path, env=environment)
    _, solved, plotted, reported, again, estimate = (cell.outputs for cell in notebook.cells)
    shown = solved[-1].data["text/html"]
    assert f"error {estimate[0].text.strip()}" in shown and "History (1 of 1 rounds)" in shown
    assert "&lt;i&gt;run" in shown and "<i>" not in shown
    (picture,) = plotted
    assert base64.b64decode(picture.data["image/png"]).startswith(b"\x89PNG")
    assert reported[0].text == "page.html 1\n" and "Estimated error" in (tmp_path / "page.html").read_text("utf-8")
    assert again[-1].text == "True\n"
