"""Files in and out."""

from glmort.io.reader import read

__all__ = ["read"]
