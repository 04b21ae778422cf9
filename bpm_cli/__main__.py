"""`python -m bpm_cli` is the `bpm` command."""

from bpm_cli.cli import main

if __name__ == "__main__":
    main()
