"""The `jaxsv` command.

`parser` defines the subcommands, and `commands`, `studies` and `cache` carry them out. `source`,
`model`, `results` and `files` each hold one group of flags, with the code that reads it.
"""

from jaxsv.cli.running import main, run

__all__ = ["main", "run"]
