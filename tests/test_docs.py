import pkgutil
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import torchdenoise as td

DOCS = Path(__file__).parents[1] / "docs"


def blocks(name, language):
    found = re.findall(rf"```{language}\n(.*?)```", (DOCS / name).read_text(encoding="utf-8"), re.DOTALL)
    assert found
    return "".join(found)


@pytest.mark.slow
def test_the_python_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks("../README.md", "python"), {})
    shutil.rmtree("portable")
    exec(blocks("python.md", "python"), {})
    exec(blocks("neighbours.md", "python"), {})
    exec(blocks("causal.md", "python"), {})
    exec(blocks("clocks.md", "python"), {})
    exec(blocks("optimal-filter.md", "python"), {})
    exec(blocks("reports.md", "python"), {})
    exec(blocks("method.md", "python"), {})
    Path("filter.npz").unlink(missing_ok=True)
    exec(blocks("outputs.md", "python"), {})
    assert "improves the optimal-filter resolution" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["command-line.md", "campaigns.md", "cluster.md", "neighbours.md", "energies.md", "causal.md", "../README.md"],
)
def test_the_commands_have_valid_settings(cli, name):
    commands = [
        shlex.split(line, comments=True) for line in blocks(name, "sh").splitlines() if line.startswith("torchdenoise ")
    ]
    assert commands
    for _, command, *arguments in commands:
        assert cli(command, *arguments, "--cfg")


@pytest.mark.slow
def test_the_tutorial_ends_at_the_right_energy(cli):
    printed = [cli(*shlex.split(line)[1:]) for line in blocks("tutorial.md", "sh").splitlines()]
    assert "linear-analytic improves" in printed[2]
    exec(blocks("tutorial.md", "python"), results := {})
    assert results["line"].mean == pytest.approx(1460.8, rel=1e-3)
    truth = np.genfromtxt("campaign/truth.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    true_rate = (truth["energy"] == 1460.8).sum() / (9 * 1800)
    assert results["line"].count / results["exposure"] == pytest.approx(true_rate, rel=0.1)
    exec(blocks("campaigns.md", "python"), {})


@pytest.mark.slow
def test_the_page_on_several_channels_ends_at_a_spectrum_without_alphas(cli):
    for line in blocks("channels.md", "sh").splitlines():
        cli(*shlex.split(line)[1:])
    exec(blocks("channels.md", "python"), results := {})
    energy, gammas, line = (results[name] for name in ("energy", "gammas", "line"))
    assert (energy > 2700).sum() > 30 and not gammas[energy > 2700].any() and gammas[line].mean() > 0.9


@pytest.mark.slow
def test_the_examples_of_training_run(cli, monkeypatch):
    code = blocks("training.md", "python")
    exec(code, {})
    own = re.findall(r"```python\n(# my_lab.py\n.*?)```", (DOCS / "training.md").read_text(encoding="utf-8"), re.DOTALL)
    Path("my_lab.py").write_text("\n".join(own))
    monkeypatch.setattr(sys, "path", list(sys.path))
    for line in blocks("training.md", "sh").splitlines():
        cli(*shlex.split(line)[1:])
    assert Path("clean.h5").exists() and list(Path("logs").rglob("metrics.csv"))


def test_the_paper_on_the_architecture_page_is_what_fit_does_without_its_defaults():
    exec(blocks("architecture.md", "python"), paper := {})
    made = paper["made"]
    model = td.fit(made.target - made.pulses, made.aux, made.fs, 2.0, model="quadratic", regularize="none", veto="none")
    inner, scale = slice(model.reach, -model.reach), made.target.std()
    expected = model.denoise(made.target, made.aux, guard=False)
    np.testing.assert_allclose(paper["clean"].detach()[inner], expected[inner], atol=2e-3 * scale)
    assert (expected - made.pulses).std() < 0.6 * (made.target - made.pulses).std()
    assert paper["amplitudes"].requires_grad


def test_every_link_leads_somewhere():
    for page in [*DOCS.glob("*.md"), DOCS.parent / "README.md"]:
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            assert (linked := page.parent / (file or page.name)).exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (page, anchor)


@pytest.mark.slow
def test_the_examples_of_configs_and_sweeps_run(cli):
    for path, text in re.findall(r"# (lab/\S+)\n(.*?)(?=# lab/|\Z)", blocks("configs.md", "yaml"), re.DOTALL):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(text)
    for line in blocks("configs.md", "sh").splitlines():
        cli(*shlex.split(line)[1:])
    assert Path("again/filters/quadratic-analytic.npz").exists() and Path("f_5.npz").exists()


def test_the_generated_pages_are_todays():
    maker = runpy.run_path(str(DOCS / "make_reference.py"))
    for name, made in (("reference.md", maker["page"]()), ("settings.md", maker["settings_page"]())):
        assert made == (DOCS / name).read_text(encoding="utf-8"), "Run python docs/make_reference.py."


def test_the_page_of_warnings_has_exactly_the_codes_that_are_given():
    source = "".join(path.read_text(encoding="utf-8") for path in (DOCS.parent / "torchdenoise").rglob("*.py"))
    cells = re.findall(r"^\| (`.*?) \|", (DOCS / "warnings.md").read_text(encoding="utf-8"), re.MULTILINE)
    listed = {code for cell in cells for code in re.findall("`(.*?)`", cell)}
    assert listed == {"stored", *re.findall(r'\bNote\(\s*"([\w-]+)"', source)}


def test_the_architecture_page_names_code_that_exists():
    names = re.findall(r"`([a-z]+\.[\w.]+)`", (DOCS / "architecture.md").read_text(encoding="utf-8"))
    assert len(names) > 20
    for name in set(names) - {"pyproject.toml", "td.fit", "model.info"}:
        pkgutil.resolve_name(f"torchdenoise.{name}")
