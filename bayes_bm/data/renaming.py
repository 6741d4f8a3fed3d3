"""Ids that change at each renewal, and the one id that each policy goes by."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayes_bm.data.ids import ids_as_text
from bayes_bm.errors import SpecError
from bayes_bm.files.cells import matches, may_hold

type Suffix = str | int  # what follows the last of this mark, or so many last characters

_MOST_TERMS = 200


def without_suffix(text: pa.Array, suffix: Suffix | None) -> pa.Array:
    """Return the ids without it. One that has none stays as it is."""
    if suffix is None:
        return text
    if isinstance(suffix, int):
        stem = pc.utf8_slice_codeunits(text, 0, -suffix)
        return pc.if_else(pc.equal(stem, ""), text, stem)
    return pc.replace_substring_regex(text, rf"^(.*\S)\s*{re.escape(suffix)}.*$", r"\1")


def suffixes_in(ids: pa.Array) -> list[Suffix]:
    """Return the kinds of suffix that some ids could have."""
    return [*(mark for mark in "-/._ " if may_hold(ids, mark)), 1, 2, 3]


def stems_of(terms: pa.Array, others: pa.Array, suffix: Suffix) -> pa.Array:
    """Take the suffix off. A first id may have none, which shows in its being another's stem."""
    stems = without_suffix(terms, suffix)
    longer = pa.concat_arrays([terms, others])
    shortened = without_suffix(longer, suffix)
    if (bare := pc.is_in(terms, shortened.filter(pc.not_equal(longer, shortened)))).true_count:
        form = (
            pc.utf8_length(terms) if isinstance(suffix, int) else pc.count_substring(terms, suffix)
        )
        stems = pc.if_else(pc.is_in(form, form.filter(bare)), terms, stems)
    return stems


@dataclass(frozen=True, eq=False)
class Renaming:
    """Every term's id as text, beside its policy's. ``column`` has the id that a term renews."""

    terms: pa.Array
    policies: pa.Array
    suffix: Suffix | None = None
    column: str | None = None

    @classmethod
    def by_suffix(cls, terms: pa.Array, others: pa.Array, suffix: Suffix) -> Self:
        found = cls(terms, stems_of(terms, others, suffix), suffix)
        found._refuse_crowds(f"term_suffix={suffix!r}")
        return found

    @classmethod
    def by_renewal(cls, terms: pa.Array, term: np.ndarray, renewed: pa.Array, column: str) -> Self:
        """Join each of ``term`` to the id that it ``renewed``. A policy takes its first term's."""
        known = pc.is_in(renewed, terms).to_numpy(zero_copy_only=False)
        real = known | matches(renewed, "[1-9]")  # and not 0 or NEW
        nodes = pa.concat_arrays([terms, renewed.filter(real)]).dictionary_encode()
        earlier, size = nodes.indices.to_numpy()[len(terms) :], len(nodes.dictionary)
        links = sparse.coo_array((np.ones(len(earlier)), (term[real], earlier)), (size, size))
        chain = connected_components(links, directed=False)[1][: len(terms)]
        later = np.isin(
            np.arange(len(terms)), term[real][(earlier < len(terms)) & (earlier != term[real])]
        )
        first = pd.Series(later).groupby(chain).transform("idxmin").to_numpy()
        found = cls(terms, terms.take(first), None, column)
        found._refuse_crowds(f"renewal_of={column!r}")
        return found

    def _refuse_crowds(self, option: str) -> None:
        counts = pc.value_counts(self.policies)
        sizes = counts.field("counts").to_numpy()
        if sizes.max() > _MOST_TERMS:
            raise SpecError(
                f"{option} makes one policy, {counts[int(sizes.argmax())]['values'].as_py()!r}, of "
                f"{sizes.max():,} ids. So many cannot be its terms. Check that option."
            )

    def apply(self, ids: pa.Array) -> pa.Array:
        """Return the policy of any ids: those of terms, of policies, or of terms to come."""
        stems = pc.if_else(pc.is_in(ids, self.policies), ids, without_suffix(ids, self.suffix))
        return pc.coalesce(self.policies.take(pc.index_in(ids, self.terms)), stems)

    def of_index(self, ids: pd.Index, renewed: pd.Index | None = None) -> pd.Index:
        """Do that for ids of any type. One that is unknown goes by the id that it ``renewed``."""
        found = self.apply(ids_as_text(ids))
        if renewed is not None:
            theirs = self.policies.take(pc.index_in(ids_as_text(renewed), self.terms))
            found = pc.if_else(pc.is_in(found, self.policies), found, pc.coalesce(theirs, found))
        return pd.Index(pd.array(found, "str"), name=ids.name)
