"""What differs where the shell leaves a command's arguments as they were typed."""

from pathlib import Path

from bpm_cli.cli.arguments import expanded_paths


def test_paths_are_expanded_and_formulas_are_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("fit-b", "fit-a"):
        (tmp_path / name).mkdir()
    formulas = ["~ 1", "~x", "y~a*b", "y ~ a %in% b", "$HOME"]
    assert expanded_paths(formulas) == formulas
    assert expanded_paths(["fit-*"]) == ["fit-a", "fit-b"]
    assert Path(*expanded_paths(["~/d.csv"])) == Path.home() / "d.csv"


def test_a_tilde_that_opens_an_option_reaches_the_model(bpm, tmp_path):
    (tmp_path / "d.csv").write_text("x,y\n1,0\n2,5\n3,1\n4,9\n")
    done = bpm("fit", "d.csv", "y ~ x", "--family", "poisson", "--zi", "~ absent")
    assert done.status == 2 and "no column 'absent'" in done.errors
