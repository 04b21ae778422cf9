"""Files to start from: a copy of a shipped config, and simulated data."""

import os
from pathlib import Path

from bpm_cli.errors import InputError, suggestion
from bpm_cli.execution.folder import write_whole
from bpm_cli.shipped import CONFIGS
from bpm_cli.spec.fields import to_word
from bpm_cli.spec.yaml_text import read_yaml

_ALIASES = {"subsampling": "subsampling_m1"}
_COMPANIONS = {"panel": ["../data/skin_simulated.csv"]}
"""Files that scripts expect beside a config which no longer names them."""


def write_starter(kind: str, folder: Path, overwrite: bool) -> list[Path]:
    """Copy a shipped config as `KIND.yaml`, with the data or Python file that it names beside it."""
    kinds = sorted({path.stem for path in CONFIGS.glob("*.yaml")} | set(_ALIASES))
    kind = to_word(kind)
    if kind not in kinds:
        raise InputError(f"There is no kind of model '{kind}'. {suggestion(kind, kinds)}")
    origin = CONFIGS / f"{_ALIASES.get(kind, kind)}.yaml"
    text, config, contents = origin.read_text("utf-8"), read_yaml(origin), {}
    files = config.get("data", {}).get("path"), config["model"].get("file"), *_COMPANIONS.get(kind, ())
    for named in filter(None, files):
        contents[folder / Path(named).name] = (CONFIGS / named).read_bytes()
        text = text.replace(named, Path(named).name)
    return write_new({folder / f"{kind}.yaml": text.encode("utf-8"), **contents}, overwrite)


def write_new(contents: dict[Path, bytes], overwrite: bool) -> list[Path]:
    """Write all of the files, or none if one would replace something different."""
    try:
        for path, content in contents.items():
            if path.exists() and not overwrite and path.read_bytes() != content:
                raise InputError(f"{path} exists already. Choose another place, or replace it with --overwrite.")
        for path, content in contents.items():
            if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
                path.write_bytes(content)
            else:
                target = path.resolve()
                write_whole(target, content, target.with_name(f".bpm-partial-{os.getpid()}"))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    return list(contents)
