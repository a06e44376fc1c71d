"""``python -m bayesboot``."""

from bayesboot._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
