import gzip
import re
from itertools import product

import numpy as np
import pytest
from pyscf.tools import fcidump
from truth import WATER, exact_energy, mean_field, random_integrals

import nomagic
from nomagic.io.fcidump import parse_fcidump

pytestmark = pytest.mark.usefixtures("no_search")

RNG = np.random.default_rng(0)
(H, G), (H_BETA, G_BETA) = random_integrals(RNG, 3), random_integrals(RNG, 3)
MIXED = random_integrals(RNG, 3, exchange_symmetric=False)[1]
HEADER = " &FCI NORB=3,NELEC=3,MS2=1,\n ORBSYM=1,1,1,\n ISYM=1,\n &END\n"
ZEROS, CORE = "0.0 0 0 0 0\n", "1.5 0 0 0 0\n"


def lines(array, numbering=lambda index, axis: index + 1, keep=lambda index: True):
    rows = [
        (array[index], [numbering(p, axis) for axis, p in enumerate(index)])
        for index in np.ndindex(array.shape)
        if keep(index)
    ]
    return "".join(f"{value:.15E} {' '.join(map(str, [*indices, 0, 0][:4]))}\n" for value, indices in rows)


BODY = lines(G) + lines(H) + CORE


def check(text, one_body=(H, H), two_body=(G,)):
    integrals = parse_fcidump(text, "FCIDUMP").integrals
    assert (integrals.electrons, integrals.constant) == ((2, 1), 1.5)
    np.testing.assert_allclose(integrals.one_body, one_body, atol=1e-13)
    np.testing.assert_allclose(integrals.two_body.tensors, two_body, atol=1e-13)


@pytest.mark.parametrize(
    "header",
    [
        HEADER,
        "&fci norb = 3 nelec= 3 ms2 =+1 orbsym=3*1 uhf=.false. /\n",
        "! written by a model\n\n $FCI\nNELEC=3, ! NORB=9 /\nNORB\n=\n3,\n"
        "MS2=1,PNTGRP='C/1',ORBSYM(1)=1,ORBSYM(2:3)=1,1\n$END\n",
        "&FCI NORB=003,NELEC=3,MS2=1,IUHF=0,TREL=F,SYMLZ=0,0,0,&end\n",
    ],
)
def test_headers(header):
    check(header + BODY)


@pytest.mark.parametrize(
    "change",
    [
        lambda body: body.replace("E", "D"),
        lambda body: body.replace("E", "q"),
        lambda body: body.replace("E", ""),
        lambda body: body.replace("E+", "E "),
        lambda body: body.replace(" ", ",\t"),
        lambda body: body.replace("\n", " ! a comment\n\n"),
        lambda body: body.replace(CORE, "+.15e1 0 0 0 0"),
        lambda body: body + "-0.7 1 0 0 0\n0.3 2 0 0 0\n",
        lambda body: "".join(body.splitlines(keepends=True)[::-1]),
        lambda _: lines(G, keep=lambda i: i[0] <= i[1] and i[2] >= i[3]) + lines(H, keep=lambda i: i[0] <= i[1]) + CORE,
    ],
)
def test_spellings_and_subsets(change):
    check(HEADER + change(BODY))


def test_unrestricted_sections():
    body = ZEROS.join(map(lines, (G, G_BETA, MIXED, H, H_BETA))) + ZEROS + CORE
    check(HEADER.replace("ISYM", "IUHF=1,ISYM") + body, (H, H_BETA), (G, MIXED, G_BETA))


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("beta_first", [False, True])
def test_unrestricted_spin_orbitals(interleaved, beta_first):
    def numbering(*spins):
        return lambda p, axis: 1 + (2 * p + spins[axis // 2] if interleaved else p + 3 * spins[axis // 2])

    mixed = lines(MIXED.transpose(2, 3, 0, 1), numbering(1, 0)) if beta_first else lines(MIXED, numbering(0, 1))
    body = (
        lines(G, numbering(0, 0))
        + mixed
        + lines(G_BETA, numbering(1, 1))
        + lines(H, numbering(0))
        + lines(H_BETA, numbering(1))
    )
    header = HEADER.replace("NORB=3", "NORB=6,UHF=.TRUE.") if interleaved else HEADER
    check(header + body + CORE, (H, H_BETA), (G, MIXED, G_BETA))


@pytest.mark.parametrize(("molpro", "packed"), list(product([False, True], repeat=2)))
def test_a_file_from_pyscf_with_its_symmetry(molpro, packed, tmp_path):
    fcidump.from_scf(mean_field(WATER, symmetry=True), str(path := tmp_path / "dump"), molpro_orbsym=molpro)
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    result = nomagic.solve(path, 3, project=True, rounds=0)
    assert (result.properties["sector"], result.properties["expanded_components"]) == (f"{int(molpro)},even", 24)
    assert 0 < result.energy - exact_energy(WATER) < 5e-3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + BODY + "9.0 2 1 1 1\n", r"line 96: .* contradicts .* on line 6"),
        (HEADER + BODY + "2.5 0 0 0 0\n", "line 96: .* contradicts"),
        (HEADER + "0.1 1 1 4 4\n" + BODY, "line 5: index 4 is out of range"),
        (HEADER + "\n0.1 1 -1 0 0\n" + BODY, "line 6: index -1"),
        (HEADER + "0.1 1 0 1 0\n" + BODY, "line 5: .* no integral"),
        (HEADER + "0.1 1.5 1 1 1\n" + BODY, "line 5: expected"),
        (HEADER + "NaN 1 1 1 1\n" + BODY, "line 5: .* not a finite"),
        (HEADER + "(0.1,0.2) 1 1 1 1\n", "complex"),
        (HEADER + BODY[:-5], "line 95: .* cut short"),
        (HEADER + lines(G), "line 85: .* cut short"),
        (HEADER + lines(G) + lines(H), "line 94: .* cut short"),
        (HEADER, "cut short"),
        (HEADER[:30], "must end with"),
        (HEADER.replace("ISYM", "IUHF=1,ISYM") + lines(G) + ZEROS, "cut short"),
        (HEADER.replace("ISYM", "SYMLZ=0,1,-1,ISYM") + BODY, "SYMLZ"),
        (HEADER.replace("MS2=1", "MS2=0") + BODY, "NELEC=3 conflicts with MS2=0"),
        (HEADER.replace("NORB=3,", "") + BODY, "NORB"),
        (HEADER.replace("NORB=3", "NORB=100000") + BODY, "needs about .* fewer orbitals"),
    ],
    ids=lambda value: re.sub(r"\W", "", value)[-20:],
)
def test_refusals(text, cause):
    with pytest.raises(nomagic.InputError, match=cause):
        parse_fcidump(text, "FCIDUMP")
