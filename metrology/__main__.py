"""`python -m metrology`."""

from metrology.cli import main

main()
