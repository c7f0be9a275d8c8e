"""From a file or a data frame to labelled figures, with an account of all that is left out."""
