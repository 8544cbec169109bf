"""Product states over sites of any dimensions: spins, qubits and oscillators."""
