"""Data sets: from a user's files to the arrays that a problem samples. Start at `dataset`.

    formats/ -> Rows -> prepare/ -> building -> cache -> Dataset
                           +-> sites/, which pins what all sites must share

Everything left of the cache is imported only when the cache has no answer.
"""
