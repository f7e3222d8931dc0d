"""Adjacency matrices. The rows of a small one, or of one that pandas wrote, also read as edges."""

from orchestrator.topology.graph_files.listing import NUMBER, Listing


def adjacency(rows: list[list[str]]) -> Listing | None:
    """The graph, if the rows are a square of numbers, with any names above it and at its left."""
    for headed, indexed in [(True, True), (True, False), (False, True), (False, False)]:
        body = rows[headed:]
        if (size := len(body)) < 3 - (headed and indexed) or max(map(len, body)) != size + indexed:
            continue
        above, left = rows[0][-size:], [cells[0] for cells in body]
        names = above if headed else left if indexed else [*map(str, range(size))]
        named = above == left and (len(rows[0]) == size or not NUMBER.fullmatch(rows[0][0]))
        if len(set(names)) != size or (headed and indexed and not named):
            continue
        cells = [(row[indexed:] + [""] * size)[:size] for row in body]
        truths = [
            [{"": "0", "false": "0", "true": "1"}.get(c.lower(), c) for c in r] for r in cells
        ]
        if not all(NUMBER.fullmatch(cell) for row in truths for cell in row):
            continue
        square = [[float(cell.replace(",", ".")) for cell in row] for row in truths]
        if (headed and indexed) or _is_evident(square):
            return _listing(names, square)
    return None


def _is_evident(square: list[list[float]]) -> bool:
    """Three weighted edges can be symmetric too, but hardly with one number on the diagonal."""
    symmetric = square == [[*column] for column in zip(*square, strict=True)]
    even = len({row[at] for at, row in enumerate(square)}) == 1
    return symmetric and (even or all(abs(sum(row) - 1) < 0.01 for row in square))


def _listing(names: list[str], square: list[list[float]]) -> Listing:
    listing = Listing(doubts=[f": taken as the adjacency matrix of {len(names):,} nodes"])
    for name in names:
        listing.node(name)
    for source, row in zip(names, square, strict=True):
        for target, weight in zip(names, row, strict=True):
            if weight and source != target:
                listing.edge(source, target, True, weight)
    return listing
