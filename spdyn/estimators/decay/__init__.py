"""The spatial lag model with estimated distance decay."""

from .profile import Profile

# Pickles of release 0.1 look for it here.
__all__ = ["Profile"]
