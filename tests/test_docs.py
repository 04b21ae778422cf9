"""The manual's commands and examples run, its links lead somewhere, and its reference is current."""

import json
import re
import shlex
import subprocess
import sys

import jsonschema
import pytest

from bpm_cli.spec.yaml_text import read_yaml
from tests.support import ROOT

REFERENCE, SCHEMA = ROOT / "docs/config.md", ROOT / "docs/config.schema.json"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(bash|python)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_every_example_runs_in_an_empty_folder(bpm, page):
    names = {"__name__": "__main__"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        for words in filter(
            None, (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines())
        ):
            assert words[0] == "bpm", f"{words[0]} cannot be tested; put it in a text block"
            done = bpm(*words[1:])
            assert done.status == 0, f"{shlex.join(words)}\n{done.errors}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_are_written_for_powershell_and_cmd_too(page):
    """Neither continues a line at a backslash, and cmd knows no single quotes."""
    text = page.read_text("utf-8")
    assert not re.findall(r"(?m)^bpm .*\\$", text)
    assert not re.findall(r"--[a-z-]+ '.*", text)


def test_links_lead_to_files():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_config_reference_and_its_schema_are_current(tmp_path):
    subprocess.run([sys.executable, "-m", "docs.reference", tmp_path], cwd=ROOT, check=True)
    assert REFERENCE.read_bytes() == (tmp_path / REFERENCE.name).read_bytes(), "run python -m docs.reference"
    stored, current = (json.loads(path.read_text("utf-8")) for path in (SCHEMA, tmp_path / SCHEMA.name))
    keys = re.compile(r'"\w+": \{')  # Pydantic's versions differ in how they spell a constraint.
    assert set(keys.findall(json.dumps(stored))) == set(keys.findall(json.dumps(current)))


def test_the_schema_takes_the_shipped_configs_and_refuses_a_wrong_key():
    validator = jsonschema.Draft202012Validator(json.loads(SCHEMA.read_text("utf-8")))
    for path in (ROOT / "configs").glob("*.yaml"):
        config = read_yaml(path)
        validator.validate(config)
        assert not validator.is_valid({**config, "model": {**config["model"], "famly": "poisson"}})
