"""From layers and tables to files, without loss."""
