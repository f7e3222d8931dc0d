"""Sizes past which input is refused. `docs/reference/limits.md` lists them."""

MAX_AGENTS = 100_000
MAX_EDGES = 2_000_000
MAX_DIMENSION = 200_000_000
MAX_BLOCK_ENTRIES = 500_000_000  # agents x dimension in one process: 4 GB an array
MAX_ROUNDS = 10**12
MAX_SETTINGS_BYTES = 64 * 2**20
MAX_SITES = 1000  # in an exact agreement, where every node holds a text from each


def max_text_bytes(sites: int) -> int:
    return min(2**24, 2**28 // sites)
