"""The errors that glmort raises about data, options and fits."""


class GlmortError(ValueError):
    """Base of every error about data, options or fits.

    Examples
    --------
    >>> import glmort
    >>> try:
    ...     glmort.read("absent.csv")
    ... except glmort.GlmortError as error:
    ...     print(error)
    absent.csv: no such file. Check the path.
    """


class DataError(GlmortError):
    """The data cannot be read, or cannot be used as they stand."""


class PublishedTableError(DataError):
    """The file holds published tables, where deaths and exposures were expected."""


class ModelError(GlmortError):
    """The law, formula or options do not describe a model that can be fitted."""


class FitError(GlmortError):
    """The model has no finite, unique estimate on these data."""
