"""How large a text file may be. Parquet and NumPy files have no such limits."""

from distcomp.core.errors import InputError

MAX_UNPACKED_BYTES = 2**30
MAX_LINE_LENGTH = 4_000_000
MAX_COLUMNS = 50_000
MAX_LIBSVM_INDEX = 5_000_000
MAX_CATEGORIES = 1_000


def too_large(what: str, limit: int, unit: str) -> InputError:
    return InputError(
        f"{what} is over the limit of {limit:,} {unit}; save the data as Parquet or .npy instead"
    )
