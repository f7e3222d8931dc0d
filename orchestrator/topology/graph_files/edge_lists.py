"""Edge lists and CSV, as programs, spreadsheets and people write them."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, takewhile

from orchestrator.topology.graph_files.listing import (
    COLOR,
    NUMBER,
    Listing,
    Refused,
    as_id,
    check_size,
)
from orchestrator.topology.graph_files.matrices import adjacency
from p2p_agent.limits import MAX_EDGES

Rows = dict[int, list[str]]  # the cells of each line, by its number

# Comments (but not a spreadsheet's #N/A), and the {attributes} that networkx puts after an edge.
_REMARK = re.compile(r"^[ \t]*(#(?!N/A|[A-Z/0]+[!?])|%|//|sep=).*|[ \t]#\s.*|[ \t,;]\{['}].*", re.M)
_HEADERS = [
    ("source", "target"),
    ("source", "destination"),
    ("from", "to"),
    ("src", "dst"),
    ("src", "dest"),
    ("fromnodeid", "tonodeid"),
    ("agent", "neighbor"),
    ("node", "neighbor"),
]
# These could also be the names of two nodes, so they are a header only if used nowhere else.
_LIKELY_HEADER = re.compile(r"u v|i j|start end|(node|agent|id|vertex)(1 \1[2]|a \1b)")
_ROW_NUMBERS = re.compile(r"|unnamed0|index|idx|row|nr|no|number|(edge|link)?id|edge|link")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


def edge_list(text: str) -> Listing:
    listing, spellings, first_lines = Listing(), dict[str, str](), dict[str, int]()
    text = _REMARK.sub("", _with_hashed_names(COLOR.sub("", text), listing.doubts))
    rest = _split(text)
    head = dict(islice(rest, 1000))
    if any(len(cells) >= 1000 for cells in head.values()):
        head |= rest
    if matrix := adjacency([*head.values()]):
        return matrix
    count, written = len(head), dict(head)
    columns, width = _take_header(head, text)
    if _delimiter(text.split("\n", 200)[:200]) == " ":
        listing.doubts += islice(_spaced_names(written, head, width), 1)
    if columns == [0, 1, 2] and not re.search("(?i)weight", text[:2000]):
        listing.doubts += _other_readings(head, whole=count < 1000)
    for line, cells in chain(head.items(), rest):
        source, target, weight = (
            cells[at] if at is not None and at < len(cells) else "" for at in columns
        )
        if len(head) == len(cells) == 1 and source:
            target = source  # a network of one
        numeric = NUMBER.fullmatch(weight)
        if not (source and target) or len(cells) > width or (weight and not numeric):
            raise Refused(
                f", line {line}: expected two nodes and at most a weight, not {cells!r:.80}"
            )
        if numeric and float(weight.replace(",", ".")) == 0:
            raise Refused(f", line {line}: a weight of 0; list only the edges that exist")
        for node in (source, target):
            if node not in spellings:
                seen = unicodedata.normalize("NFC", _INVISIBLE.sub("", node))  # as it looks
                number = as_id(seen)
                spellings[node] = spellings.setdefault(
                    seen, node if number is None else str(number)
                )
                if spellings[node] not in listing.names:
                    listing.node(spellings[node])
                    first_lines[spellings[node]] = line
                    check_size(len(listing.names), 0)
        listing.edge(spellings[source], spellings[target], False, weight)
    _refuse_slips(listing, first_lines)
    return listing


def _refuse_slips(listing: Listing, first_lines: dict[str, int]) -> None:
    """An edge list declares no nodes, so a slip of the pen would add one."""
    words = [node for node in listing.names if not NUMBER.fullmatch(node)]
    if len(words) == 1 and len(listing.names) > 3:
        [word] = words
        if sum(word in edge for edge in listing.edges) == 1:
            raise Refused(f", line {first_lines[word]}: {word!r} is not an id like the other nodes")
    first: dict[str, str] = {}
    bare: dict[str, str] = {}
    for word in words:
        if (twin := first.setdefault(word.casefold(), word)) != word:
            raise Refused(f", line {first_lines[word]}: is {word!r} the node {twin!r}? Spell it so")
        letters = unicodedata.normalize("NFKD", word.casefold())
        plain = re.sub(r"[\u0300-\u036f]|(?<!\d)[ _.'\u2019-]|[ _.'\u2019-](?!\d)", "", letters)
        if (twin := bare.setdefault(plain, word)) != word:
            listing.doubts.append(
                f", line {first_lines[word]}: {word!r} and {twin!r} are taken as two nodes"
            )


def _other_readings(rows: Rows, whole: bool) -> Iterator[str]:
    """What else rows of ids could be, when no header says what the columns are."""
    ids = [[as_id(cell) for cell in cells] for cells in rows.values()]
    if len(ids) < 3 or any(None in row for row in ids):
        return
    firsts, line = [row[0] for row in ids], next(iter(rows))
    if all(len(row) == 3 for row in ids) and len({row[2] for row in ids}) > 1:
        links = {(row[0], other) for row in ids for other in row[1:] if other != row[0]}
        if len(links) == 2 * len(ids) and links == {link[::-1] for link in links}:
            raise Refused(f", line {line}: this lists each node's neighbors; write one edge a line")
        if firsts in (list(range(len(ids))), list(range(1, len(ids) + 1))):
            yield (
                f", line {line}: the first two columns are taken as an edge's ends; if the first"
                " only numbers the rows, put the header index,source,target above them"
            )
    nodes = {node for row in ids[1:] for node in row[:2]}
    if whole and ids[0] == [len(nodes), len(ids) - 1]:
        yield f", line {line}: taken as an edge; if it counts the nodes and edges, remove it"


def _with_hashed_names(text: str, doubts: list[str]) -> str:
    """Quote each name that begins with `#`, so that its line is no comment.

    It is a name if it also ends an edge. Under a header it is one too, if its line is an edge to
    the rest of the graph, and not a known node's edge that has been commented out.
    """
    lines = text.split("\n")
    marked = {
        at for at, line in enumerate(lines, 1) if re.match(r"[ \t]*#(?!N/A|[A-Z/0]+[!?])", line)
    }
    if not marked or len(lines) > 2 * MAX_EDGES:
        return text
    plain = [line for line in lines if not re.match(r"\s*(#[\s#]|%|//)", line)]
    delimiter = _delimiter(plain if any(map(str.strip, plain)) else lines)
    rows = dict(
        _split("\n".join(re.sub(r"(?<=\S)\s+#\s.*|[ \t,;]\{.*", "", x) for x in lines), delimiter)
    )
    others = [cells for at, cells in rows.items() if at not in marked]
    width = max([3, *map(len, others)])
    edges = {at: rows[at] for at in sorted(marked & rows.keys()) if 2 <= len(rows[at]) <= width}
    edges = {at: cells for at, cells in edges.items() if cells[0].strip("# ") and not _ends(cells)}
    ends = {cell for cells in [*others, *edges.values()] for cell in cells[1:]}
    known = ends.union(cells[0] for cells in others)
    joins = {*(cell for cells in others for cell in cells), *(cells[0] for cells in edges.values())}
    joins |= {end for end, n in Counter(cells[1] for cells in edges.values()).items() if n > 1}
    header = next((at for at in rows if at not in marked and _is_header(rows[at])), len(lines))
    guesses = []
    for at, (name, other, *_) in edges.items():
        likely = name.lstrip("# ") not in known and (other in joins or other.startswith("#"))
        if name in ends or (likely and at > header):
            lines[at - 1] = lines[at - 1].lstrip().replace(name, f'"{name}"', 1)
        if likely and name not in ends:
            taken = "a node's name; if the line is a comment, remove it"
            taken = taken if at > header else "a comment; if it is a node's name, put it in quotes"
            guesses.append(f", line {at}: {name!r:.40} is taken as {taken}")
    doubts += [
        guess + f" ({len(guesses):,} such lines)" * (len(guesses) > 1) for guess in guesses[:1]
    ]
    return "\n".join(lines)


def _spaced_names(written: Rows, rows: Rows, width: int) -> Iterator[str]:
    """Between spaces, `hub Site 1` is an edge from hub to Site with the weight 1."""
    cure = "if names hold spaces, put commas between the columns"
    for line, cells in written.items():
        if (
            line not in rows
            and len(cells) > 2
            and any(as_id(cell) is not None for cell in (cells[0], cells[-1]))
        ):
            yield f", line {line}: taken as a title; {cure}"
    worded = {
        line: cells
        for line, cells in rows.items()
        if len(cells) > 2 and not all(map(NUMBER.fullmatch, cells[:2]))
    }
    uneven = len({*map(len, rows.values())}) > 1
    repeated = len({tuple(cells[:2]) for cells in worded.values()}) < len(worded)
    named = len(written) > len(rows) and width > 2
    numbered = all(cells[2].isdecimal() for cells in worded.values())
    few_stems = len({cells[1] for cells in worded.values()}) <= len(worded) / 2
    if uneven or repeated or (not named and numbered and few_stems):
        for line, cells in worded.items():
            ends = f"from {cells[0]!r:.40} to {cells[1]!r:.40}"
            yield f", line {line}: taken as an edge {ends}; {cure}"


def _delimiter(lines: Iterable[str]) -> str:
    sample = [*islice((line for line in lines if line.strip(' \t,;"')), 100)]
    marks = Counter(mark for line in sample for mark in "\t;|," if mark in line.strip())
    return next((mark for mark in "\t;|," if marks[mark] > len(sample) / 2), " ")


def _words(cells: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]


def _ends(cells: list[str]) -> tuple[str, str] | None:
    words = set(_words(cells))
    return next((pair for pair in _HEADERS if set(pair) <= words), None)


def _is_header(cells: list[str]) -> bool:
    return bool(_ends(cells) or _LIKELY_HEADER.fullmatch(" ".join(_words(cells)[:2])))


def _split(text: str, delimiter: str = "") -> Iterator[tuple[int, list[str]]]:
    """The cells of each line that holds any, by line number."""
    check_size(0, text.count("\n") // 2)  # generous, since blank lines count here too
    lines = {at: line for at, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')}
    check_size(0, len(lines) - 1)
    delimiter = delimiter or _delimiter(lines.values())
    for at, line in lines.items():
        if delimiter == " " or (delimiter == "\t" and "\t" not in line.strip()):
            cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        else:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise Refused(f", line {at}: {error}") from None
        cells = [" ".join(cell.split()) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield at, cells


def _unnamed_ends(rows: Rows, line: int, words: list[str]) -> list[int]:
    """A header that names its other columns, the weight or the rows' numbers, leaves the ends."""
    rest = [at for at, word in enumerate(words) if word != "weight"]
    numbers = [cells[0] for below, cells in rows.items() if below > line]
    counted = len(set(numbers)) == len(numbers) and all(map(NUMBER.fullmatch, numbers))
    if len(rest) > 2 and _ROW_NUMBERS.fullmatch(words[0]) and counted:
        if words[0] in ("", "unnamed0"):  # what pandas and R write
            return rest[1:3]
        if len(rest) == 3 and words[1].rstrip("12ab") == words[2].rstrip("12ab"):
            return rest[1:]
    return rest if len(rest) == 2 < len(words) else []


def _take_header(rows: Rows, text: str) -> tuple[list[int | None], int]:
    """Remove any title and header. Return where source, target and weight stand, and the width."""
    top = list(rows)[:20]
    for count, line in enumerate(top, 1):
        words, ends = _words(rows[line]), _ends(rows[line])
        if not ends and _LIKELY_HEADER.fullmatch(" ".join(words[:2])):
            names = "|".join(map(re.escape, rows[line][:2]))
            uses = len(re.findall(rf"\b(?:{names})\b", text))
            ends = (words[0], words[1]) if uses == 2 and len(rows) > 1 else None
        weight = words.index("weight") if "weight" in words else None
        columns = [words.index(end) for end in ends or ()] or _unnamed_ends(rows, line, words)
        if columns:
            for title in top[:count]:
                del rows[title]
            return [*columns, weight], len(words)
        if words[1:] == ["weight"] and line == top[0]:
            raise Refused(f", line {line}: an edge needs two columns, source and target")
        if as_id(rows[line][0]) is not None:
            break
    # Words above rows of ids are a title or a header, whatever they say.
    above = list(takewhile(lambda line: not NUMBER.fullmatch(rows[line][0]), top))
    below = [cells[:2] for line, cells in rows.items() if line not in above]
    named_edge = any(len(rows[line]) == 2 and as_id(rows[line][1]) is not None for line in above)
    if below and not named_edge and all(as_id(cell) is not None for ends in below for cell in ends):
        for line in above:
            del rows[line]
    return [0, 1, 2], 3
