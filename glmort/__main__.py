"""``python -m glmort``."""

from glmort.cli import app

if __name__ == "__main__":
    app(prog_name="glmort")
