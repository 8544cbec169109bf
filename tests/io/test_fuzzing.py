"""A damaged file is read, or refused in one line. Nothing else may happen."""

import pytest
from hypothesis import given, settings, strategies as st
from layouts import LAYOUTS, WATER_ANION, parse_frames

from nomagic import InputError
from nomagic.io.basis import parse_basis
from nomagic.io.fcidump import parse_fcidump
from nomagic.io.geometries.reading import parse_inline
from nomagic.io.model_text import parse_edges, parse_polynomial
from nomagic.io.pauli import parse_pauli

pytestmark = pytest.mark.usefixtures("no_search")

SAMPLES = {
    "xyz": (parse_frames, "2\nProperties=species:S:1:pos:R:3\nH 0 0 0\nF 0 0 0.93\n"),
    "z-matrix": (lambda text, _: parse_inline(text), "O; H 1 0.96; H 1 0.96 2 104; H 1 1 2 90 3 90"),
    "pauli": (parse_pauli, "-1.0 [Z0 Z1] +\n(0.5+0j) X1\n2.0\n"),
    "fcidump": (
        parse_fcidump,
        "&FCI NORB=2,NELEC=2,MS2=0,ORBSYM=1,1,/\n0.6 1 1 1 1\n0.2D0 2 1 2 1\n-1.2 1 1 0 0\n0.7 0 0 0 0\n",
    ),
    "labels": (parse_pauli, "-1.0 * ZZ\n+ (0.5+0j) * XI\nIY 2\n"),
    "basis": (parse_basis, "H 0\nS 1 1.0\n0.5 1.0\n****\nHe SP\n0.5 1.0 1.0\n"),
    "edges": (lambda text, _: parse_edges(text), "0-1,1-2 2-0"),
    "polynomial": (lambda text, _: parse_polynomial(text), "0.1 q0^2 q1 - 3e-2*q1**3"),
}
SAMPLES |= {name: (parse_frames, write(WATER_ANION)) for name, write in LAYOUTS.items()}
EDITS = st.tuples(
    st.integers(0, 400), st.integers(0, 6), st.text("0129 \n\t.,;-+eDjXHO[]{}()*/&=!#$%:²٣\u2212", max_size=4)
)


@pytest.mark.filterwarnings("ignore::nomagic.NomagicWarning")
@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=120)
@given(st.lists(EDITS, min_size=1, max_size=3))
def test_damage(name, edits):
    parse, text = SAMPLES[name]
    for position, removed, inserted in edits:
        at = position % (len(text) + 1)
        text = text[:at] + inserted + text[at + removed :]
    try:
        assert parse(text, "input") is not None
    except InputError as error:
        assert "\n" not in str(error)
