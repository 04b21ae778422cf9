"""`make bench`: run the benchmarks named, or all of them, and draw the manual's page again."""

import subprocess
import sys
import time

from benchmarks import page
from benchmarks.harness import ROOT, scripts


def main() -> None:
    names, failed = sys.argv[1:] or scripts(), []
    for name in set(names) - set(scripts()):
        sys.exit(f"There is no benchmark '{name}'. Choose from: {', '.join(scripts())}.")
    for name in names:
        began = time.perf_counter()
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], cwd=ROOT, check=False).returncode:
            failed.append(name)
        print(f"{name} took {time.perf_counter() - began:.0f} s.\n", flush=True)
    page.write()
    if failed:
        sys.exit(f"These failed, and keep their earlier figures: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
