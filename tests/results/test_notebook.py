import json

from helpers import ROOT


def test_the_notebook_runs_and_shows_its_result(monkeypatch):
    monkeypatch.chdir(ROOT / "demos")
    cells, names = json.loads((ROOT / "demos/notebook.ipynb").read_text())["cells"], {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    page = names["result"]._repr_mimebundle_()["text/html"]
    assert "takes hold" in page and "<img" in page
