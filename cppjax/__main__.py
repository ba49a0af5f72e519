"""`python -m cppjax`."""

from cppjax.cli import main

main()
