"""`python -m jaxsv` runs the command."""

from jaxsv.front.cli import main

raise SystemExit(main())
