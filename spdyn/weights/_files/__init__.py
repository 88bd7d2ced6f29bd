"""The weights files of other programs."""
