"""`python -m ndre` is the command `ndre`."""

from ndre.cli.main import main

raise SystemExit(main())
