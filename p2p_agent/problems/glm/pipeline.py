"""A linear model as a scikit-learn pipeline.

Its parts are scikit-learn's, numpy's and pandas' own, so it works where this package is absent.
"""

import re
from collections.abc import Sequence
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
from p2p_agent.data.formats.tables.numbers import MISSING
from p2p_agent.data.rows import NUMBER, fold_value
from p2p_agent.problems.supervised.new_rows import gap_category
from p2p_agent.problems.supervised.preprocessing import Preprocessing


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
    return Pipeline([*steps, ("model", last)])


def _columns(how: Preprocessing) -> ColumnTransformer:
    """Picks columns by name. It is fitted on a made-up row, since its parts are given all."""
    columns, categories = how.pinned.columns or [], how.pinned.categories or {}
    fill = np.full(how.width, np.nan) if how.fill is None else how.fill
    parts, first = [], 0
    for index, name in enumerate(columns):
        markers, words = Dialect.of(how).markers(name), categories.get(name)
        own = fill[first : (first := first + (1 if words is None else len(words)))]
        part = _number(own[0], markers) if words is None else _one_hot(words, own, markers)
        parts.append((f"column{index}", part, [name]))
    transformer = ColumnTransformer(parts, sparse_threshold=0, verbose_feature_names_out=False)
    return transformer.fit(pd.DataFrame(np.full((1, len(columns)), np.e), columns=columns))


def _number(fill: float, markers: set[str]) -> Pipeline:
    """Numbers as pandas holds them, also in a column of text with words for gaps."""
    gaps: list[float] = [float(word) for word in markers if re.fullmatch(NUMBER, word)]
    steps = [
        _function(pd.DataFrame.apply, func=pd.to_numeric, errors="coerce"),
        _function(pd.DataFrame.astype, dtype=float),
        *[_function(pd.DataFrame.replace, to_replace=gaps, value=np.nan)] * bool(gaps),
    ]
    if not np.isnan(fill):
        steps.append(SimpleImputer(strategy="constant", fill_value=fill, keep_empty_features=True))
    return make_pipeline(*steps)


def _one_hot(words: list[str], fill: Floats, markers: set[str]) -> Pipeline:
    """Each spelling of a category gets a column, and a matrix takes those to the features."""
    gap = len(words) if (word := gap_category(words)) is None else words.index(word)
    slots = {text: gap for word in {*MISSING, *markers} for text in _spellings(word)}
    slots |= {text: at for at, word in enumerate(words) for text in _spellings(word)}
    slots |= dict.fromkeys(["none", "nan", "<na>", "nat"], gap)  # how Python spells its gaps
    spellings = sorted(slots)
    features = csr_array(vstack([eye_array(len(words)), csr_array(fill[None])], format="csr"))
    return make_pipeline(
        _function(np.asarray, dtype=object),
        _function(np.asarray, dtype=str),
        _function(np.strings.lower),
        _function(np.strings.replace, old="_", new=" "),
        _function(np.strings.strip),
        OneHotEncoder(categories=[spellings], handle_unknown="ignore"),
        _function(safe_sparse_dot, b=features[[slots[s] for s in spellings]], dense_output=True),
    )


def _spellings(word: str) -> set[str]:
    """As a frame's cell may read once it is text in lower case."""
    folded = fold_value(word)
    texts = {folded, word.lower().replace("_", " ").strip()}
    if re.fullmatch(NUMBER, folded):
        texts |= {repr(float(folded)), {"0": "false", "1": "true"}.get(folded, folded)}
    return texts


def _function(function: Any, **options: object) -> FunctionTransformer:
    return FunctionTransformer(function, kw_args=options)


def _imputer(fill: Floats) -> SimpleImputer:
    return SimpleImputer(keep_empty_features=True).fit(fill[None])
