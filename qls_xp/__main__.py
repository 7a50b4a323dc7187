"""``python -m qls_xp`` is the command ``qls-xp``."""

from ._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
