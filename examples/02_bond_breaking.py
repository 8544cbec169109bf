"""How do I get a smooth curve, and a compact state at one of its points?"""

import nomagic

curve = nomagic.scan("Li 0 0 0; H 0 0 {R}", "1.2:3.6:0.4", components=6, basis="6-31g")
for point in curve.points:
    print(f"{point.value:.1f} Å   local {point.local_energy:.6f}   union {point.union_energy:.6f}")
nomagic.plot(curve, "lih.png", force=True)

compact = curve.compress(curve.index_of(2.8), components=10)
print(f"the union at 2.8 Å, compressed to {compact.components} determinants: {compact.energy:.6f}")
