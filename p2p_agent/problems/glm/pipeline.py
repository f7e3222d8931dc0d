"""A linear model as a scikit-learn pipeline.

Its parts are scikit-learn's, numpy's and pandas' own, so it works where this package is absent.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array, vstack
from sklearn import linear_model
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, OneHotEncoder, StandardScaler
from sklearn.utils.extmath import safe_sparse_dot

from p2p_agent.arrays import Floats
from p2p_agent.data.formats import Dialect
from p2p_agent.data.formats.tables.numbers import BOUND, MISSING
from p2p_agent.data.rows import NUMBER, fold_value, slots_of, spell
from p2p_agent.problems.supervised.new_rows import gap_category
from p2p_agent.problems.supervised.preprocessing import Preprocessing

_PADDED = 13  # a code with leading zeros has fewer digits
_MARKS = {  # by the decimal mark. With none, `1,234` could be either number, so it stays and raises
    ".": [(r",(?=\d{3}(?!\d))", "")],
    ",": [(r"\.(?=\d{3}(?!\d))", ""), (",", ".")],
    None: [
        (r",(?=\d{3}(,\d{3})*\.)|\.(?=\d{3}(\.\d{3})*,)", ""),
        (r"^(?![-+]?[1-9]\d{0,2},\d{3}$)([^,]*),(?=[^,]*$)", r"\1."),
    ],
}


def to_pipeline(
    how: Preprocessing, weights: Floats, classes: Sequence[object], estimator: str
) -> Pipeline:
    steps: list[tuple[str, Any]] = []
    slopes, intercepts = weights[:, : how.width], weights[:, how.width :].sum(axis=1)
    center, scale = how.affine
    if how.pinned.columns:
        if any(map(str.isdecimal, how.pinned.columns)):  # a frame may number its columns
            steps.append(("names", _function(pd.DataFrame.rename, columns=str)))
        steps.append(("columns", _columns(how)))
    elif how.fill is not None:
        steps.append(("gaps", _imputer(how.fill)))
    if how.scaling == "unit-norm":
        steps.append(("scaling", Normalizer().fit(np.ones((1, how.width)))))
    elif how.scaling != "none":
        if not how.pinned.columns:  # the rows may be sparse, and could then not be centered
            intercepts, center = intercepts - slopes @ (center / scale), 0 * center
        scaler = StandardScaler(with_mean=bool(center.any())).fit(np.ones((1, how.width)))
        scaler.mean_, scaler.scale_, scaler.var_ = center, scale, scale**2
        steps.append(("scaling", scaler))
    last = getattr(linear_model, estimator)(fit_intercept=how.intercept)
    if classes:
        last.classes_ = np.array(classes, object if isinstance(classes[0], str) else None)
        if len(weights) == 2:  # scikit-learn has one row for two classes
            slopes, intercepts = np.diff(slopes, axis=0), np.diff(intercepts)
        last.coef_, last.intercept_ = slopes.copy(), intercepts
    else:
        last.fit(np.ones((2, 1)), np.ones(2))  # which gives it its link
        last.coef_, last.intercept_ = slopes[0].copy(), intercepts[0]
    last.n_features_in_ = how.width
    # Its inner steps pass text and sparse matrices, whatever scikit-learn is set to.
    return Pipeline([*steps, ("model", last)]).set_output(transform="default")


def _columns(how: Preprocessing) -> ColumnTransformer:
    """Picks columns by name. It is fitted on a made-up row, since its parts are given all."""
    columns, categories = how.pinned.columns or [], how.pinned.categories or {}
    every = how.names
    fill = np.full(how.width, np.nan) if how.fill is None else how.fill
    parts, first = [], 0
    for index, name in enumerate(columns):
        markers, words = Dialect.of(how).markers(name), categories.get(name)
        own = fill[first : (first := first + (1 if words is None else len(words)))]
        steps = _one_hot(words, own, markers) if words else _number(own[0], markers, how.decimal)
        names = np.array(every[first - len(own) : first], object)
        for step in steps:
            if isinstance(step, FunctionTransformer):
                step.feature_names_out = "one-to-one"
        if words:  # a function that pickle knows, and that returns its first argument
            steps[-1].feature_names_out = partial(max, names, key=np.ndim)
        parts.append((f"column{index}", make_pipeline(*steps), [name]))
    transformer = ColumnTransformer(parts, sparse_threshold=0, verbose_feature_names_out=False)
    transformer.set_output(transform="default")
    return transformer.fit(pd.DataFrame(np.full((1, len(columns)), np.e), columns=columns))


def _number(fill: float, markers: set[str], decimal: str | None) -> list[Any]:
    """Numbers as pandas holds them, or as text that the model reads. Other text raises."""
    gaps = [float(word) for word in markers if re.fullmatch(NUMBER, word)]
    with np.errstate(over="ignore"):
        gaps += np.array(gaps, np.float32).tolist()
    words = "|".join(
        re.escape(word).replace(r"\ ", "[ _]") for word in {*MISSING, "-", "none", *markers}
    )
    rewritings = [
        (rf"(?i)^\s*({words})\s*$", ""),
        (r"(?i)^\s*true\s*$", "1"),
        (r"(?i)^\s*false\s*$", "0"),
        (rf"{BOUND.pattern}|(?<=\d)[ '\u2019\xa0\u202f](?=\d{{3}})|^\s+|\s+$", ""),
        ("\u2212", "-"),
        *_MARKS[decimal],
    ]
    steps = [
        _function(pd.DataFrame.apply, func=np.asarray),
        *(
            _function(pd.DataFrame.replace, to_replace=a, value=b, regex=True)
            for a, b in rewritings
        ),
        _function(pd.DataFrame.apply, func=pd.to_numeric),
        _function(pd.DataFrame.astype, dtype=float),
        *[_function(pd.DataFrame.replace, to_replace=gaps, value=np.nan)] * bool(gaps),
    ]
    if not np.isnan(fill):
        steps.append(SimpleImputer(strategy="constant", fill_value=fill, keep_empty_features=True))
    return steps


def _one_hot(words: list[str], fill: Floats, markers: set[str]) -> list[Any]:
    """Each spelling of a category gets a column, and a matrix takes those to the features."""
    gap = len(words) if (word := gap_category(words)) is None else words.index(word)
    slots = {text: gap for word in {*MISSING, *markers} for text in _spellings(word)}
    others = [(text, word) for word in words for text in _spellings(word)]
    by_value = slots_of([text for text, _ in others], words)
    at_word = {word: at for at, word in enumerate(words)}
    for (text, word), at in zip(others, by_value, strict=True):
        if at >= 0 or not re.fullmatch(NUMBER, text):  # else it is either of two codes
            slots[text] = at if at >= 0 else at_word[word]
        elif text == str(float(np.float32(spell(word)))):
            slots[text] = at_word[word]
    slots |= dict.fromkeys(["none", "nan", "<na>", "nat"], gap)  # how Python spells its gaps
    spellings = sorted(slots)
    features = csr_array(vstack([eye_array(len(words)), csr_array(fill[None])], format="csr"))
    return [
        _function(np.asarray, dtype=object),
        _function(np.asarray, dtype=str),
        _function(np.strings.lower),
        *(
            _function(np.strings.replace, old=old, new=" ")
            for old in ["_", "\xa0", "\t", *["  "] * 4]
        ),
        _function(np.strings.strip),
        OneHotEncoder(categories=[spellings], handle_unknown="ignore"),
        _function(safe_sparse_dot, b=features[[slots[s] for s in spellings]], dense_output=True),
    ]


def _spellings(word: str) -> set[str]:
    """As a frame's cell may read once it is text in lower case."""
    folded, lower = fold_value(word), " ".join(word.lower().replace("_", " ").split())
    texts = {folded, lower, unicodedata.normalize("NFD", lower)}
    if re.fullmatch(NUMBER, folded):
        with np.errstate(over="ignore"):
            texts |= {repr(float(folded)), str(float(np.float32(folded))), value := spell(folded)}
        texts |= {{"0": "false", "1": "true"}.get(value, value), f"+{value}"}
        texts |= {value.zfill(digits) for digits in range(_PADDED)}
        zeros = ["0", "00"] if "." in value else [".00", ",0", ",00"]
        texts |= {value + ending for ending in zeros if "e" not in value}
    elif re.fullmatch(r"\d{4}-\d\d-\d\d( 00:00:00)?", folded):
        texts |= {folded[:10], f"{folded[:10]} 00:00:00"}
    return texts


def _function(function: Any, **options: object) -> FunctionTransformer:
    return FunctionTransformer(function, kw_args=options)


def _imputer(fill: Floats) -> SimpleImputer:
    return SimpleImputer(keep_empty_features=True).fit(fill[None])
