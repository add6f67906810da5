"""The docs' code runs, their commands are valid, and the public names are documented."""

import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import pbco_dist
from pbco_dist.lab.analysis.results import Results
from pbco_dist.lab.config.sweep import make_sweep
from pbco_dist.offpolicy.estimate import Estimate
from pbco_dist.serving.explanation import Explanation

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "docs" / "examples"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def words_and_numbers(text):
    text = re.sub(r"#\w+", "", text)
    return re.findall(r"[a-zA-Z_]+", text), [float(own) for own in re.findall(r"\d+\.?\d*", text)]


@pytest.mark.parametrize("page", [own for own in PAGES if blocks(own, "python")], ids=lambda own: own.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch, capsys):
    """The examples that a page shows whole have tests of their own, which check what they print."""
    monkeypatch.chdir(tmp_path)
    shown = {own.read_text() for own in EXAMPLES.rglob("*.py") if own.name in page.read_text()}
    code = [own for own in blocks(page, "python") if own not in shown]
    assert not any(own.startswith('"""') for own in code), "an example differs from its file"
    if any('"results/dims"' in own for own in code):
        pbco_dist.simulate(learner="zero", horizon=10, instances=2, workers=0, tracking=False, output="results/dims")
    exec("\n".join(code), {"__name__": "page"})
    if page.name.startswith("for-"):
        (shown,), printed = blocks(page, "text"), capsys.readouterr().out
        (words, numbers), (real_words, real_numbers) = words_and_numbers(shown), words_and_numbers(printed)
        assert real_words[: len(words)] == words
        assert real_numbers[: len(numbers)] == pytest.approx(numbers, rel=0.3)  # other CPUs round differently


def test_the_docs_sweeps_are_valid(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    lines = [line for page in PAGES for own in blocks(page, "sh") for line in own.replace("\\\n", "").splitlines()]
    commands = {
        tuple(shlex.split(line, comments=True)[3:]) for line in lines if line.startswith("python -m pbco_dist.run")
    }
    commands = {own for own in commands if not re.search("FILE|--cfg|sweep=", " ".join(own))}
    assert len(commands) > 8
    for words in commands:
        folder = ROOT / words[1] if words[0] == "--config-dir" else None
        assert make_sweep([own for own in words if "=" in own], "-m" in words, folder).cells


@pytest.mark.slow
def test_the_notebook_goes_from_a_learner_to_a_figure_and_a_table(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(EXAMPLES / "workbench.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=400)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    (page,) = (own["text/html"] for own in shown if "share of the gain" in own.get("text/html", ""))
    assert "Centred" in page and "data:image/png" in page and sum("image/png" in own for own in shown) == 2
    assert sorted(own.name for own in tmp_path.iterdir()) == ["regret.pdf", "regret.tex"]
    assert re.search(r"Ours & .*\nOGD & .*\nNewton & \$\\mathbf", (tmp_path / "regret.tex").read_text())


@pytest.mark.parametrize(
    ("name", "rounds", "printed"),
    [("parquet.py", 90, "best of 40"), ("compression.py", 200, "zlib"), ("zstd_budget.py", 200, "of the budget")],
)
def test_the_timed_examples_run(name, rounds, printed, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(rounds)])
    runpy.run_path(str(EXAMPLES / name))
    assert printed in capsys.readouterr().out


def test_every_public_name_is_in_the_reference_and_its_docstring_has_its_arguments():
    public = [getattr(pbco_dist, name) for name in pbco_dist.__all__] + [Results, Explanation, Estimate]
    assert all(f":: {own.__name__}" in (ROOT / "docs/reference.md").read_text() for own in public)
    members = [getattr(own, name) for own in public if inspect.isclass(own) for name in vars(own) if name[0] != "_"]
    for own in public + [own for own in members if callable(own) or isinstance(own, property)]:
        assert own.__doc__, own
        if inspect.isfunction(own) or inspect.ismethod(own) or own in (pbco_dist.Decision, Estimate):
            for name in inspect.signature(own).parameters.keys() - {"self"}:
                assert re.search(rf"^ +\**{name}: ", own.__doc__, re.MULTILINE), (own, name)
