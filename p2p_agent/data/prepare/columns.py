"""Where a file's columns and categories stand among the features that a recipe lays out."""

import numpy as np

from p2p_agent.arrays import Ints
from p2p_agent.data.rows import Rows, fold, slots_of
from p2p_agent.data.settings import Pinned
from p2p_agent.errors import InputError
from p2p_agent.quoting import listing

NEW, GAP = -1, -2


def width(recipe: Pinned) -> int:
    one_hot = sum(len(words) - 1 for words in (recipe.categories or {}).values())
    return (recipe.features or len(recipe.columns or ())) + one_hot


def slots(rows: Rows, column: int, recipe: Pinned) -> tuple[Ints, int]:
    """The place of each of a column's words, then `GAP`; and the number of places."""
    name, known = fold((rows.columns or [])[column]), recipe.categories or {}
    words = next((known[key] for key in known if fold(key) == name), [])
    return np.array([*slots_of(rows.categories[column], words), GAP]), len(words)


def column_order(rows: Rows, recipe: Pinned) -> Ints:
    """Where each of the recipe's named columns stands in `rows`."""
    if (rows.columns is None) != (recipe.columns is None):
        raise InputError(f"{rows.source}: either all the data files are tables, or none is")
    if recipe.features and not rows.sparse and rows.values.shape[1] != recipe.features:
        raise InputError(
            f"{rows.source}: {rows.values.shape[1]} features, where the rest of the data has"
            f" {recipe.features}"
        )
    position = {fold(name): at for at, name in enumerate(rows.columns or ())}
    wanted = {fold(name): name for name in recipe.columns or ()}
    if absent := [name for key, name in wanted.items() if key not in position]:
        raise InputError(f"{rows.source}: lacks the columns {listing(absent)} of the other data")
    if extra := [name for name in rows.columns or () if fold(name) not in wanted]:
        raise InputError(
            f"{rows.source}: has columns that the other data lacks; set ignore = {listing(extra)}"
        )
    return np.array([position[key] for key in wanted], np.int64)
