"""What every part of feederflex shares: its version, its errors and the reading of users' files."""

from feederflex_base.errors import FeederflexError, InputError, RunError

__version__ = "0.1.0"
__all__ = ["FeederflexError", "InputError", "RunError", "__version__"]

NO_CACHE, CACHE_DIR = "FEEDERFLEX_NO_CACHE", "FEEDERFLEX_CACHE_DIR"
"""The environment variables that switch the cache off, and that move it."""
