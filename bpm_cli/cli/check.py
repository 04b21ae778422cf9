"""`bpm check`."""

from bpm_cli.cli import options


def check(config: options.ConfigFile, data: options.DataFile = None, settings: options.Settings = None) -> None:
    """Validate a config and its data, and say what would run."""
    from bpm_cli import api
    from bpm_cli.results.formatting import printable
    from bpm_cli.spec.overrides import parse_overrides

    print(printable("\n".join(api.check(config, data, overrides=parse_overrides(settings or [])))))
