"""The proof that a whole box of dispatches keeps every limit. docs/proof.md gives the argument.

Throughout, an array of shape (2, n) holds active power in row 0 and reactive power in row 1.
"""
