"""The user's formulas at points, as the terms of a system. Every discretisation shares these."""
