"""Which levels of each factor get a column, in each term."""

from collections.abc import Sequence
from itertools import combinations

from bayes_bm.formula.factor import Factor

# Adjacent columns of the design: the product of some factors, each given by its position and
# by whether its reference level is left out. The intercept is the empty product.
Block = tuple[tuple[int, bool], ...]


def full_rank_blocks(
    terms: Sequence[tuple[int, ...]], factors: Sequence[Factor]
) -> tuple[Block, ...]:
    """Code each term so that it adds only what earlier terms do not span, as patsy does.

    A term spans one piece for each subset of its categorical factors, each without its
    reference level. Two new pieces that differ by one factor merge, with that factor in full.
    """
    blocks: list[Block] = []
    spanned: set[frozenset[int]] = set()
    for term in terms:
        numeric = [k for k in term if not factors[k].levels]
        categorical = [k for k in term if factors[k].levels]
        pieces: list[dict[int, bool]] = []
        for size in range(len(categorical) + 1):
            for subset in combinations(categorical, size):
                if frozenset([*numeric, *subset]) not in spanned:
                    spanned.add(frozenset([*numeric, *subset]))
                    pieces.append(dict.fromkeys(numeric, False) | dict.fromkeys(subset, True))
        while _merge_one_pair(pieces):
            pass
        blocks += [tuple((k, piece[k]) for k in term if k in piece) for piece in pieces]
    return tuple(blocks)


def _merge_one_pair(pieces: list[dict[int, bool]]) -> bool:
    for short, long in combinations(pieces, 2):
        extra = long.items() - short.items()
        if len(extra) == 1 and len(long) == len(short) + 1:
            [(k, reduced)] = extra
            if reduced:
                long[k] = False
                pieces.remove(short)
                return True
    return False
