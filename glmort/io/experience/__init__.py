"""From the pieces of files to one experience."""
