"""What a run records before its chains start, so that `--resume` continues the same experiment."""

import json
from collections.abc import Iterator
from typing import Any

from bpm_cli.errors import InputError
from bpm_cli.execution.folder import Folder
from bpm_cli.workflow.prepare import Prepared

IDENTITY = "checkpoints/experiment.json"
_FREE_TO_CHANGE = (
    "name",
    "baseline",
    "data.path",
    "model.file",
    "mcmc.iterations",
    "mcmc.burn_in",
    "mcmc.target_ess",
    "mcmc.max_iterations",
)


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) or (isinstance(value, list) and value and isinstance(value[0], dict)):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(item, f"{key}.{name}" if key else str(name))
    else:
        yield key, value


def _settings(prepared: Prepared) -> dict[str, Any]:
    settings = dict(_flatten(prepared.experiment.model_dump(mode="json", exclude_none=True)))
    return {key: value for key, value in settings.items() if key not in _FREE_TO_CHANGE}


def record_start(folder: Folder, prepared: Prepared, burn_in: int) -> None:
    record = {"settings": _settings(prepared), "checksums": prepared.checksums, "burn_in": burn_in}
    folder.write(IDENTITY, json.dumps(record, indent=1))


def stored_burn_in(folder: Folder, prepared: Prepared) -> int | None:
    """The burn-in of the run in the folder, if there is one. Refuses a run of anything else."""
    if not (folder.path / IDENTITY).exists():
        return None
    record = json.loads((folder.path / IDENTITY).read_text("utf-8"))
    then, now = record["settings"], _settings(prepared)
    changes = [
        f"{key} was {then.get(key)} and is now {now.get(key)}"
        for key in then | now
        if then.get(key) != now.get(key)
    ]
    changes += [
        f"the {key} changed"
        for key, value in prepared.checksums.items()
        if record["checksums"].get(key) != value
    ]
    if prepared.experiment.mcmc.burn_in not in (None, record["burn_in"]):
        changes.append(f"mcmc.burn_in was {record['burn_in']}")
    if changes:
        raise InputError(
            f"Cannot resume {folder.path}: {'; '.join(changes)}. Undo that, or leave out --resume."
        )
    return record["burn_in"]
