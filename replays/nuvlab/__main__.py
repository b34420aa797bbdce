"""`python -m nuvlab` is the `nuvgym` command."""

from .cli import main

if __name__ == "__main__":
    main()
