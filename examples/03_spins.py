"""How do I solve a spin model, and measure my own operators?"""

import nomagic
from nomagic import models

ring = models.transverse_ising(models.chain(10, periodic=True))
result = nomagic.solve(ring, components=6, project=True)
print(f"E = {result.energy:.6f} in the sector {result.properties['sector']}")

for distance in range(1, 6):
    correlation = nomagic.SiteOperator(10, [(1.0, {0: "Z", distance: "Z"})])
    print(f"<Z0 Z{distance}> = {result.wavefunction.expectation(correlation):.4f}")
