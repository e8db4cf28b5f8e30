"""`python -m relion_racer`."""

from relion_racer.cli import main

main()
