"""Why a kernel has no machine code."""


class NotCachedError(Exception):
    """The cache has nothing for these arguments, this processor and this numba."""


class UnfitNumbaError(Exception):
    """What we add to numba does not work with this one. The argument is the error that showed it."""
