"""`python -m bispec_plugins` is the command `bispec`."""

from bispec_plugins.cli import main

main()
