"""The progress bar of long computations, which is updated from Python between compiled calls."""

import contextlib
import sys
from collections.abc import Iterator

from jaxsv.core.errors import check_choice
from jaxsv.mcmc.base import Report

LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def is_shown(progress: bool | None = None) -> bool:
    """Decide whether to show a bar. By default, show it on a terminal or in a notebook."""
    check_choice("progress", progress, (None, False, True))
    if progress is not None:
        return progress
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Report]:
    """Show a bar if `shown`, and yield a function that takes the fraction of the work done."""
    if not shown:
        yield lambda share: None
        return
    if "ipywidgets" in sys.modules:  # without them, the automatic choice warns in a notebook
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm

    with tqdm(desc=title, total=1000, bar_format=LAYOUT, leave=False, miniters=0) as bar:
        yield lambda share: bar.update(int(1000 * min(share, 1)) - bar.n)
