"""Matrix elements between determinants. `choice.py` says which kernel runs when."""
