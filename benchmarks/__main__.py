"""`make bench`: run the benchmarks named, or all of them, and write their table into docs/benchmarks.md."""

import json
import re
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version

from benchmarks.harness import ROOT, Row
from bpm_cli.results.formatting import number
from bpm_cli.results.provenance import provenance

NAMES = (
    "panel_nuts",
    "panel_kernel",
    "panel_growth",
    "diffusion",
    "state_space",
    "subsampling",
    "abc_iteration",
    "custom_overhead",
    "execution",
    "reading",
)
PAGE = ROOT / "docs/benchmarks.md"
HEAD = "| Script | Case | Ours | Beside | Theirs | Ratio | Target |\n| --- | --- | ---: | --- | ---: | ---: | --- |"


def lines_of(name: str) -> list[str]:
    command = [sys.executable, "-m", f"benchmarks.{name}", "--json"]
    output = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    rows = [Row(**json.loads(line)) for line in output.splitlines() if line.startswith("{")]
    cells = (
        (
            f"`{name}`",
            row.case,
            f"{number(row.ours)} {row.unit}",
            row.peer,
            number(row.theirs),
            number(row.ratio),
            row.verdict,
        )
        for row in rows
    )
    return [f"| {' | '.join(row)} |" for row in cells]


def machine() -> str:
    found = provenance()
    for peer in ("pymc", "nutpie", "numpyro", "jax"):
        try:
            found["versions"][peer] = version(peer)
        except PackageNotFoundError:
            sys.exit(f"{peer} is not installed. Use `make bench`, which installs the peers.")
    hardware = "{cores} cores of {processor} ({architecture}, {system})".format(**found["machine"])
    return f"Measured on {hardware}, with {', '.join(' '.join(pair) for pair in found['versions'].items())}."


def main() -> None:
    caption = machine()
    for name in sys.argv[1:] or NAMES:
        if name not in NAMES:
            sys.exit(f"There is no benchmark '{name}'. Choose from: {', '.join(NAMES)}.")
        fresh = lines_of(name)
        print("\n".join(fresh), flush=True)
        before, table, after = re.split(r"<!-- /?table -->", PAGE.read_text("utf-8"))
        kept = {each: [line for line in table.splitlines() if line.startswith(f"| `{each}`")] for each in NAMES}
        body = "\n".join([HEAD, *(line for lines in (kept | {name: fresh}).values() for line in lines)])
        PAGE.write_text(f"{before}<!-- table -->\n{caption}\n\n{body}\n<!-- /table -->{after}", "utf-8")


if __name__ == "__main__":
    main()
