"""`bpm report`: run the paper's experiments, or reuse them, and write the tables, figures and page."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bpm_cli.errors import InputError, suggestion
from bpm_cli.execution.folder import Folder, open_folder
from bpm_cli.execution.runner import Workers
from bpm_cli.paper import applications, files, panel
from bpm_cli.paper.bench import Bench
from bpm_cli.paper.scaling import scaling
from bpm_cli.paper.section import Section
from bpm_cli.paper.toy import toy
from bpm_cli.results.figures import styled
from bpm_cli.workflow.reporter import Reporter

SECTIONS: dict[str, Callable[[Bench], Section]] = {
    "panel": panel.adaptive,
    "panel_variance": panel.variance_sweep,
    "panel_rqmc": panel.fixed,
    "subsampling": applications.subsampling,
    "diffusion": applications.diffusion,
    "toy": toy,
    "abc": applications.abc,
    "state_space": applications.state_space,
    "scaling": scaling,
}
_REAL_CONFIGS = {"panel": "panel", "panel_variance": "panel", "panel_rqmc": "panel", "diffusion": "diffusion"}
"""For each section that takes real data, a shipped config that reads them."""


@dataclass(frozen=True)
class Order:
    out: Path
    quick: bool = False
    only: tuple[str, ...] = ()
    """Default: every section."""
    data_folder: Path | None = None
    overwrite: bool = False


def write_report(
    order: Order, workers: Workers, reporter: Reporter, announce: Callable[[str], None]
) -> dict[str, files.Part]:
    """The sections that were asked for. Any others in the folder stay in its report."""
    for name in order.only:
        if name not in SECTIONS:
            raise InputError(f"--only: there is no experiment '{name}'. {suggestion(name, SECTIONS)}")
    names = [name for name in SECTIONS if name in order.only or not order.only]
    bench = Bench(order.out / "runs", order.quick, order.data_folder, order.overwrite, workers, reporter, announce)
    if order.data_folder is not None:
        # Now, so that a bad file is not found after minutes of sampling.
        for config in dict.fromkeys(_REAL_CONFIGS[name] for name in names if name in _REAL_CONFIGS):
            bench.prepare(config)
        if not order.data_folder.is_dir():
            raise InputError(f"--data-dir: {order.data_folder} is not a folder.")
    with open_folder(order.out, "report") as folder:
        folder.refuse_foreign([*files.SHARED_FILES, *(file for name in names for file in files.table_files(name))])
        was_quick, earlier = files.read_parts(order.out)
        if was_quick is False and order.quick:
            raise InputError(
                f"{order.out} holds a full report, which a smoke run never replaces. Choose another --out."
            )
        with styled():
            made = {name: files.part_of(name, SECTIONS[name](bench), order.quick) for name in names}
        kept = earlier if was_quick == order.quick else {}
        parts = {name: part for name in SECTIONS if (part := made.get(name) or kept.get(name))}
        contents = files.all_files(parts, [name for name in SECTIONS if name not in parts], order.quick)
        _write(contents, folder, kept is not earlier, order.overwrite, reporter)
    return made


def _write(contents: dict[str, bytes], folder: Folder, anew: bool, overwrite: bool, reporter: Reporter) -> None:
    """A report that loses or changes a table or figure is first put aside. One that only gains is not."""
    folder.refuse_foreign(contents)
    changes = any(
        (folder.path / name).is_file() and (folder.path / name).read_bytes() != content
        for name, content in contents.items()
        if name not in files.SHARED_FILES
    )
    if (anew or changes) and (aside := folder.clear(overwrite)):
        reporter.note(f"The earlier report was moved to {aside}.")
    for name, content in contents.items():
        folder.write(name, content)
