"""Limits of size. Each is far above real use and is checked before anything is allocated."""

from torchdenoise.errors import InputError

MAX_WINDOW_SAMPLES = 2**24
MAX_FEATURES = 512
MAX_SPECTRA_BYTES = 2**31
MAX_CHANNELS = 20_000
MAX_LOADED_BYTES = 2**33
MAX_GRID_SAMPLES = 2**42
MAX_BICOHERENCE_CELLS = 2**26


def check_model_size(window_samples: int, features: int) -> None:
    if window_samples > MAX_WINDOW_SAMPLES:
        raise InputError(
            f"A window of {window_samples:,} samples is past the limit of {MAX_WINDOW_SAMPLES:,}. "
            "The window is given in seconds: use a shorter one."
        )
    if features > MAX_FEATURES:
        raise InputError(
            f"{features:,} features are past the limit of {MAX_FEATURES}. Use fewer sensors or products. "
            "If the array is [samples, channels], transpose it: time is the last axis."
        )
    size = 16 * features**2 * (window_samples // 2 + 1)
    if size > MAX_SPECTRA_BYTES:
        raise InputError(
            f"The cross-spectra of {features} features over {window_samples:,}-sample windows need "
            f"{size / 2**30:.1f} GiB, past the limit of {MAX_SPECTRA_BYTES / 2**30:.0f} GiB. "
            "Use a shorter window or fewer sensors."
        )


def check_loaded_size(what: str, size: float, mend: str) -> None:
    """Refuse data that must be held in memory whole and are too large for that."""
    if size > MAX_LOADED_BYTES:
        raise InputError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, past the limit of "
            f"{MAX_LOADED_BYTES / 2**30:.0f} GiB. {mend}"
        )


def is_large(features: int, length: int) -> bool:
    """Whether the cross-spectra take so much memory that threads should not each hold their own."""
    return features**2 * length > 2**22
