"""From the pieces of files to the deaths and exposure of one experience."""
