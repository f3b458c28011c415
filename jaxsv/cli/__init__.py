"""The `jaxsv` command.

`running` is the entry point, and `parser` defines the subcommands. `commands`, `studies` and
`cache` carry them out. `source`, `model`, `results` and `files` each hold one group of flags, with
the code that interprets them. `updating` implements `--update`.
"""

from jaxsv.cli.running import main, run

__all__ = ["main", "run"]
