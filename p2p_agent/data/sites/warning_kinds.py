"""A warning about a site's rows, in fixed words that hold no cell, row number or path."""

OTHER = "there is a warning about its data"

_KINDS = {
    "far beyond": "a value is far beyond the others of its column",
    "rows in all for such values": "a value is far beyond the others of its column",
    "no category of column": "a site's categories of a column occur at no other site",
    "has the labels": "a site has labels beside the classes; the others go on without its word",
    "rows labelled": "rows with labels beside the classes are left out",
    "is empty in every row": "a column is empty in every row",
    "spell it one way": "a value has two spellings",
    "count as their limits": "cells that give a limit count as that limit",
    "has a leading zero": "a column that may hold codes is read as a quantity",
    "the sums of the rows above": "a row looks like a total",
    "names a total": "a row looks like a total",
    "counts as missing": "a label counts as missing",
    "and counts as zero": "a test row has a category or an index that is new",
    "problem.max_share = 1 lifts": "a site's share is capped; problem.max_share = 1 lifts the cap",
}


def kind_of(warning: str) -> str:
    """Nothing, if it is of no known kind."""
    return next((kind for words, kind in _KINDS.items() if words in warning), "")
