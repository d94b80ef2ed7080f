"""`python -m sdeverify`."""

from sdeverify.cli import run

if __name__ == "__main__":
    run()
