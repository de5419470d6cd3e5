"""Linear problems under a tolerance, projected onto a few dozen vectors. `setup.py` is the entry."""
