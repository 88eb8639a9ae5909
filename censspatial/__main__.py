"""The entry point of ``python -m censspatial``."""

from censspatial._cli import run

if __name__ == "__main__":
    run()
