"""Holding a reading of a file against its numbers.

Each check is a plain function of arrays that returns what is wrong, in words, or None.
`verdict.settle` turns that into a refusal or a warning.
"""
