"""``python -m nlmlearn``: the same as the ``nlmlearn`` command."""

from nlmlearn.cli import main

raise SystemExit(main())
