"""Kills real runs and resumes them. Each is forked from this process, so that the imports are paid for once.

`python -m tests.execution.killer FOLDER` prints one line of JSON for each run that it killed.
"""

import gc
import itertools
import json
import os
import random
import shutil
import signal
import sys
import time
from pathlib import Path

import bpm_cli
from bpm_cli.execution import runner
from bpm_cli.results import netcdf, pages
from tests.execution.helpers import contents, run, same_draws, toy

LENGTHENING = toy(target_ess=1500)
SHORT = toy(iterations=600, chains=1)


def killed(action, after=None):
    """Whether the forked action was killed before it ended."""
    if (child := os.fork()) == 0:
        try:
            action()
        finally:
            os._exit(sys.exc_info()[0] is not None)
    if after is not None:
        time.sleep(after)
        os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL), "the run failed by itself"
    return status != 0


def at_random_moments(root):
    unbroken, generator, count = run(LENGTHENING, out=root / "warm"), random.Random(1), 0
    assert unbroken.config["mcmc"]["iterations"] > 5000
    runner.SLICE_SECONDS, runner.CHECKPOINT_SECONDS = 0.002, 0.004
    pages.run_page = lambda *_: ""  # Or most moments would fall in the drawing of figures.
    gc.freeze()  # Or each fork's collections would copy all of memory.
    began = time.monotonic()
    killed(lambda: run(LENGTHENING, out=root / "timed"))
    duration = time.monotonic() - began
    for attempt in itertools.count():
        out = root / f"random-{attempt}"
        if not killed(lambda out=out: run(LENGTHENING, out=out), generator.uniform(0, duration)):
            duration *= 0.8
            continue
        saved = any(out.glob("checkpoints/method-*.npz"))
        run(LENGTHENING, out=out, resume=True)
        yield {"kind": "random", "saved": saved, "same": same_draws(bpm_cli.load(out), unbroken)}
        if (count := count + 1) == 20:
            return


def die_at_step(step):
    """Die just before a file is put in place, moved or removed."""
    steps = itertools.count()

    def audit(event, arguments):
        changes = event == "os.rename" or (event == "os.remove" and str(arguments[0]).endswith("json"))
        if changes and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(audit)


def at_every_step(root):
    """A rerun that moves another seed's results aside. Until step 1 it has changed nothing."""
    runner.SLICE_SECONDS, runner.CHECKPOINT_SECONDS = 1.0, 10.0
    netcdf.to_bytes = lambda groups: repr(groups).encode()  # The same steps in a third of the time.
    unbroken = run(SHORT)
    run({**SHORT, "seed": 2}, out=root / "earlier")
    earlier = {name: data for name, data in contents(root / "earlier").items() if name[0] != "."}
    for step in itertools.count(1):
        out = shutil.copytree(root / "earlier", root / f"step-{step}")
        if not killed(lambda out=out, step=step: (die_at_step(step), run(SHORT, out=out))):
            return
        resumed = run(SHORT, out=out, resume=True)
        kept = earlier.items() <= contents(out / "earlier-1").items()
        yield {"kind": "step", "kept": kept, "same": same_draws(resumed, unbroken)}


if __name__ == "__main__":
    for finding in itertools.chain(at_random_moments(Path(sys.argv[1])), at_every_step(Path(sys.argv[1]))):
        print(json.dumps(finding), flush=True)
