"""``python -m jaxpanel`` runs the command."""

from jaxpanel.cli.main import main

main()
