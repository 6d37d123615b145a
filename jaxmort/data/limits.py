"""How large an input or a request may be. Each limit is far above real use, and is tested before memory is spent."""

from jaxmort.errors import InputError

MAX_FILE_BYTES = 250_000_000
"""A file as it lies on disk, and a compressed file or one member of an archive once unpacked."""
MAX_ARCHIVE_BYTES = 20_000_000_000
"""A zip archive of many populations, packed or unpacked. Only the members asked for are read."""
MAX_ARCHIVE_MEMBERS = 100_000
MAX_TABLE_CELLS = 50_000_000
"""Rows x columns of a table or a sheet."""
MAX_CELLS = 1_000_000
"""Ages x years of one population, years without data included."""
MAX_HORIZON = 500
"""Years of a forecast."""
MAX_DRAWS = 1_000_000
"""Posterior draws, over all chains."""
MAX_SIMULATED_VALUES = 500_000_000
"""Draws x ages x years of one simulation."""
MAX_MEMBERS = 10_000
"""Populations in one posterior."""
MAX_GROUP_VALUES = 10_000_000_000
"""Draws x values of the effects in the posterior of a pooled group, at 4 bytes each. The largest arrays lie on disk."""
MAX_CURVATURE = 250_000_000
"""Entries of a pooled group's curvature matrix, for each of which the search for the mode takes about 60 bytes."""


def within(amount: float, limit: int, what: str, remedy: str) -> None:
    """Refuse an `amount` above `limit`. `what` names the amount, as in "The horizon"."""
    if amount > limit:
        raise InputError(f"{what} is {int(amount):,}, above the limit of {limit:,}. {remedy}")
