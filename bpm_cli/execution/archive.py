"""Nested plain values and arrays as one `.npz` file, without pickles.

The member `header` is JSON in which `{"array": NAME}` stands for another member.
Zip's own checksums reveal damage.
"""

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bpm_cli.conventions import FORMAT_VERSION
from bpm_cli.errors import BpmError, InputError


def pack(values: dict[str, Any]) -> bytes:
    arrays: dict[str, Any] = {}

    def set_apart(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays[name := str(len(arrays))] = value
        return {"array": name}

    header = json.dumps({"format_version": FORMAT_VERSION, **values}, default=set_apart)
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(header.encode(), np.uint8), **arrays)
    return buffer.getvalue()


@contextmanager
def unpacked(path: Path, remedy: str) -> Iterator[dict[str, Any]]:
    """The file's values. Anything that goes wrong while the block reads them counts as damage."""
    try:
        with zipfile.ZipFile(path) as members:
            if member := members.testzip():
                raise ValueError(f"the checksum of {member} is wrong")
        with np.load(path, allow_pickle=False) as archive:
            values = json.loads(
                archive["header"].tobytes(),
                object_hook=lambda item: archive[item["array"]] if item.keys() == {"array"} else item,
            )
        if values["format_version"] > FORMAT_VERSION:
            raise InputError(f"A later version of bpm wrote {path}. Upgrade bpm to resume it.")
        yield values
    except BpmError:
        raise
    except Exception as error:
        raise damaged(path, str(error), remedy) from None


def damaged(path: Path, reason: str, remedy: str) -> InputError:
    return InputError(f"The checkpoint {path} is damaged ({reason}). {remedy}")
