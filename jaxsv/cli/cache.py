"""The command that shows and clears the cache of compiled programs."""

import argparse

from jaxsv.backend import disk
from jaxsv.cli.files import FAILED, fail


def cache(args: argparse.Namespace) -> int:
    """Show the cache of compiled programs, or clear it."""
    if args.clear:
        disk.prune(0)
    files, reason = disk.files(), disk.why_off()
    programs = sum(file.path.suffix != ".part" for file in files)
    size, limit = sum(file.size for file in files) / 1e6, disk.size_limit() / 1e6
    print(f"Folder    {disk.location()}")
    print(f"Status    {f'off, because {reason}' if reason else 'on'}")
    print(f"Programs  {programs:,}")
    print(f"Size      {size:,.1f} MB of at most {limit:,g} MB")
    if args.clear and programs:
        return fail(f"some programs in {disk.location()} could not be deleted", FAILED)
    return 0
