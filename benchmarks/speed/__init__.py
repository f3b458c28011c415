"""Time and memory, beside peers where there are any.

Each script starts with an empty cache of compiled programs, as a new user does. Otherwise a first
call would load what an earlier run had compiled, and would seem ten times faster than it is.
"""

import atexit
import os
import shutil
import tempfile

os.environ["XDG_CACHE_HOME"] = _cache = tempfile.mkdtemp(prefix="jaxsv-benchmark-")
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
atexit.register(shutil.rmtree, _cache, ignore_errors=True)
