"""From a file of any format to rows of cells, and from cells to numbers and dates."""
