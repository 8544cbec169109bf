"""The hydrogens that a MOL file implies: as many as bring each atom to its next usual valence."""

_GROUPS = {
    1: "H Li Na K Rb Cs Fr",
    2: "Be Mg Ca Sr Ba Ra",
    3: "B Al Ga In Tl",
    4: "C Si Ge Sn Pb",
    5: "N P As Sb Bi",
    6: "O S Se Te Po",
    7: "F Cl Br I At",
}
_OUTER_ELECTRONS = {symbol: count for count, symbols in _GROUPS.items() for symbol in symbols.split()}
_HYPERVALENT = {"P", "As", "Sb", "Bi", "S", "Se", "Te", "Po"}
_INERT_PAIR = {"Tl", "Sn", "Pb"}
# By a bond's type: aromatic, coordinate and hydrogen bonds. Those of a query count as single.
_ORDERS = {2: 2, 3: 3, 4: 1.5, 9: 0, 10: 0}
_TAKEN_BY_RADICAL = {1: 2, 2: 1, 3: 2}  # singlet, doublet and triplet


def implies_hydrogens(symbol: str, charge: int, radical: int, valence: int, bonds: list[tuple[str, int]]) -> bool:
    """`radical` and `valence` are the file's codes, and `bonds` are each neighbour's element and the bond's type."""
    used = sum(_ORDERS.get(kind, 1) for _, kind in bonds)
    if valence:
        return valence < 15 and used < valence - 0.5  # 15 and −1 stand for none
    if symbol not in _OUTER_ELECTRONS:
        return False
    used += _TAKEN_BY_RADICAL.get(radical, 0)
    electrons = _OUTER_ELECTRONS[symbol] - charge
    usual = min(electrons, (2 if symbol == "H" else 8) - electrons)
    if symbol in _INERT_PAIR and electrons in (3, 4) and used <= usual - 2:
        usual -= 2
    if used < usual - 0.5:
        return True
    # Aromatic bonds, and those to metals, are counted too loosely for the higher valences, which go in steps of two.
    is_plain = all(kind in (1, 2, 3) and (atom == "H" or _OUTER_ELECTRONS.get(atom, 0) > 3) for atom, kind in bonds)
    return symbol in _HYPERVALENT and is_plain and used < electrons and (used - usual) % 2 == 1
