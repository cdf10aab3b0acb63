"""A model of the cycle, anchored on the S and G2/M markers. docs/methods.md gives the mathematics."""
