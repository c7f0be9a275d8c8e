"""From records of single lives to deaths and exposure."""
