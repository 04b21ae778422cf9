"""A results folder never loses a result, and never touches a file that is not bpm's."""

import errno
import json
import os
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bpm_cli
from bpm_cli.errors import InputError, RunError
from bpm_cli.execution import caches
from bpm_cli.execution.folder import MANIFEST, file_stem, open_folder
from bpm_cli.workflow.starters import write_new
from tests.execution.helpers import contents, posix_only, run, same_draws, toy

pytestmark = pytest.mark.usefixtures("no_page")
SHORT = toy(iterations=500)
names = st.text(st.characters(exclude_categories=["C"]) | st.sampled_from("./\\ %~"), min_size=1, max_size=100)


@pytest.fixture
def no_tuning(monkeypatch):
    return lambda: monkeypatch.setattr("bpm_cli.workflow.tuners.Tuner", None)


@settings(derandomize=True, deadline=None)
@given(names, names)
def test_any_name_is_one_short_file_name_of_its_own(first, second):
    for name in (first, "..", "../x", "/" * 99 + first[0], "\N{GOTHIC LETTER AHSA}" * 99 + first[0]):
        stem = file_stem(name)
        assert len(f"{stem}.unfinished.nc".encode()) < 255
        assert stem[0] != "." and not set(stem) & set('/\\:*?"<>|')
    for prefix in ("", "/" * 99):
        assert (file_stem(prefix + first) == file_stem(prefix + second)) == (first == second)


def test_a_rerun_moves_results_aside_and_only_overwrite_deletes_them(tmp_path, capsys):
    first = run(SHORT, out=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "checkpoints" / "notes.txt").write_text("mine")
    second = run({**SHORT, "seed": 2}, out=tmp_path, quiet=False)
    assert f"moved to {tmp_path / 'earlier-1'}" in capsys.readouterr().err
    assert not same_draws(first, second)
    assert same_draws(run(SHORT, out=tmp_path / "earlier-1", resume=True), first)
    run(toy(iterations=500, chains=1), out=tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.glob("earlier-*")] == ["earlier-1"]
    assert not list(tmp_path.glob("checkpoints/*chain-2*"))
    assert contents(tmp_path)["notes.txt"] == contents(tmp_path)["checkpoints/notes.txt"] == b"mine"


@pytest.mark.parametrize("name", ["summary.csv", "BPM.nc", "checkpoints/setup.npz", "checkpoints"])
def test_a_foreign_file_is_refused_before_tuning_even_with_overwrite(tmp_path, no_tuning, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    no_tuning()
    with pytest.raises(InputError, match=re.escape(str(tmp_path / name))):
        run(SHORT, out=tmp_path, overwrite=True)
    assert contents(tmp_path) == {name: b"mine"}


@posix_only
@pytest.mark.parametrize("entry", ["../x", "link/x", "ABSOLUTE", "[1]", "{"])
def test_a_damaged_manifest_is_refused_and_moves_nothing(tmp_path, no_tuning, entry):
    (out := tmp_path / "out").mkdir()
    (tmp_path / "x").write_text("mine")
    (out / "link").symlink_to(tmp_path)
    name = entry.replace("ABSOLUTE", str(tmp_path / "x"))
    (out / MANIFEST).write_text(entry if entry[0] in "[{" else json.dumps({name: "run"}))
    no_tuning()
    with pytest.raises(InputError, match="is damaged"):
        run(SHORT, out=out, overwrite=True)
    assert (tmp_path / "x").read_text() == "mine"


def test_a_locked_folder_is_refused_before_tuning(tmp_path, no_tuning):
    no_tuning()
    with open_folder(tmp_path, "tune-n"), pytest.raises(InputError, match="Another bpm command"):
        run(SHORT, out=tmp_path)


@posix_only
def test_a_link_in_the_lock_s_place_does_not_empty_its_target(tmp_path):
    (tmp_path / "mine").write_text("mine")
    (tmp_path / ".bpm-lock").symlink_to("mine")
    with pytest.raises(InputError, match="Cannot write"), open_folder(tmp_path, "run"):
        pass
    assert (tmp_path / "mine").read_text() == "mine"


@posix_only
@pytest.mark.filterwarnings("ignore:.*flock")
def test_a_file_system_without_flock_is_still_locked(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with open_folder(tmp_path, "run"), pytest.raises(InputError, match="Another bpm"), open_folder(tmp_path, "run"):
        pass


def test_a_refusal_in_tuning_leaves_everything_as_it_was(tmp_path, monkeypatch):
    run(SHORT, out=tmp_path / "old")
    before = contents(tmp_path)

    def refuse(*_):
        raise InputError("no mode")

    monkeypatch.setattr("bpm_cli.workflow.tuners.Tuner", refuse)
    for out in ("old", "new/deeper"):
        with pytest.raises(InputError, match="no mode"):
            run(SHORT, out=tmp_path / out, overwrite=True)
    assert contents(tmp_path) == before
    assert not (tmp_path / "new").exists()


def test_tuning_and_running_share_a_folder_in_either_order(tmp_path):
    bpm_cli.tune(SHORT, out=tmp_path, quiet=True)
    tuned = contents(tmp_path)
    results = run(SHORT, out=tmp_path, overwrite=True)
    assert contents(tmp_path)["tuning.tune-n.csv"] == tuned["tuning.csv"]
    assert contents(tmp_path)["tuned.yaml"] == tuned["tuned.yaml"]
    bpm_cli.tune(SHORT, out=tmp_path, quiet=True, overwrite=True)
    assert contents(tmp_path)["tuning.csv"] == tuned["tuning.csv"]
    assert same_draws(bpm_cli.load(tmp_path), results)
    assert list(bpm_cli.load(tmp_path).tuning) == list(results.tuning)
    run(toy(iterations=600), out=tmp_path, resume=True)
    assert sorted(path.name for path in tmp_path.glob("tuning*.csv")) == ["tuning.csv", "tuning.tune-n.csv"]


@pytest.mark.parametrize("writes", [0, 1, 2, 4, 6])
def test_a_full_disk_is_explained_and_keeps_what_was_done(tmp_path, monkeypatch, writes):
    run(SHORT, out=tmp_path)
    longer, allowed = toy(iterations=900), iter(range(writes))

    def fill_up(_):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(RunError, match=r"No space left.*--resume"):
        patch.setattr(os, "fsync", fill_up)
        patch.setattr("bpm_cli.execution.folder._SECONDS_WORTH_FLUSHING", -1)
        run(longer, out=tmp_path, resume=True)
    if (tmp_path / "run.json").exists():
        assert same_draws(bpm_cli.load(tmp_path), run(SHORT))
    assert same_draws(run(longer, out=tmp_path, resume=True), run(longer))


def test_a_full_disk_leaves_a_file_outside_a_results_folder_as_it_was(tmp_path, monkeypatch):
    def fill_up(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_new({tmp_path / "rows.csv": b"earlier"}, overwrite=False)
    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(InputError, match=r"rows\.csv: No space left"):
        write_new({tmp_path / "rows.csv": b"later"}, overwrite=True)
    assert contents(tmp_path) == {"rows.csv": b"earlier"}


def test_a_file_that_a_reader_holds_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    def replace_unless_held(old, new):
        if held:
            raise held.pop()
        os.replace(old, new)  # noqa: PTH105

    held = [PermissionError(), PermissionError()]
    monkeypatch.setattr("bpm_cli.execution.folder._PAUSES_FOR_READERS", (0, 0))
    monkeypatch.setattr("pathlib.Path.replace", replace_unless_held)
    write_new({tmp_path / "rows.csv": b"rows"}, overwrite=False)
    assert contents(tmp_path) == {"rows.csv": b"rows"}


@posix_only
def test_caches_move_to_a_private_folder_only_when_they_must(tmp_path, monkeypatch):
    def chosen(home):
        monkeypatch.setattr(os, "environ", {"HOME": str(home)})
        caches.use_writable_caches()
        return {name: value for name, value in os.environ.items() if name != "HOME"}

    (unwritable := tmp_path / "a-file").touch()
    monkeypatch.setattr(caches, "__file__", str(unwritable / "execution" / "caches.py"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    private = tmp_path / f"bpm-cache-{os.getuid()}"
    assert chosen(tmp_path) == {}
    assert chosen(unwritable) == {name: str(private / name.lower()) for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR")}
    private.chmod(0o777)
    assert chosen(unwritable) == {}
