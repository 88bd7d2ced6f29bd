"""Reading users' files, and writing layers and maps."""
