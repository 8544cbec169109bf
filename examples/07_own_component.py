"""How do I add a kind of component? Here: Gaussians for a particle in a double well, H = p²/2 + x⁴ − 3x²."""

from types import SimpleNamespace as Elements

import numpy as np

import nomagic

GRID = np.linspace(-5, 5, 401)
SPACING = GRID[1] - GRID[0]
# The sinc discrete-variable representation of the kinetic energy, plus the potential.
OFFSETS = np.subtract.outer(range(len(GRID)), range(len(GRID)))
KINETIC = np.where(OFFSETS, (-1.0) ** OFFSETS / np.maximum(OFFSETS**2, 1), np.pi**2 / 6) / SPACING**2
HAMILTONIAN = KINETIC + np.diag(GRID**4 - 3 * GRID**2)


def gaussians(rows):
    """For rows (centre, log of the exponent): unit vectors on the grid, and their derivatives by those two numbers."""
    distance, exponent = GRID - rows[:, :1], np.exp(rows[:, 1:])
    vectors = np.exp(-exponent * distance**2)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    slopes = np.array([2 * exponent * distance, -exponent * distance**2]) * vectors
    return vectors, slopes - np.vecdot(slopes, vectors)[..., None] * vectors


class Bras:
    def __init__(self, rows):
        self.vectors, _ = gaussians(rows)
        self.applied = self.vectors @ HAMILTONIAN

    def elements(self, kets, *, gradient=False):
        vectors, slopes = gaussians(kets)

        def derivative(of_hamiltonian, of_overlap):
            return np.vecdot(slopes, of_hamiltonian.T @ self.applied + of_overlap.T @ self.vectors).T

        return Elements(overlap=self.vectors @ vectors.T, hamiltonian=self.applied @ vectors.T, gradient=derivative)


class Gaussians(nomagic.Ansatz):
    bras = Bras

    def start(self, rng):
        return np.array([[1.0, 0.0]])

    def normalize(self, components):
        return components.clip(-3, 3)  # every row is normalised already, so this only keeps it on the grid

    def tangent(self, components, steps):
        return steps  # no step merely rescales a Gaussian


if __name__ == "__main__":
    result = nomagic.solve(Gaussians(), components=8)
    exact = np.linalg.eigvalsh(HAMILTONIAN)[0]
    print(f"{result.components} Gaussians: {result.energy:.8f}   exact: {exact:.8f}")
    assert -1e-9 < result.energy - exact < 1e-6
