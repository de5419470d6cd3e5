"""`python -m fracpde`."""

from fracpde.cli.main import main

main(prog_name="fracpde")
