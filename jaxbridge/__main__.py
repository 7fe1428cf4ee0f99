"""`python -m jaxbridge`."""

from jaxbridge.cli.main import main

main()
