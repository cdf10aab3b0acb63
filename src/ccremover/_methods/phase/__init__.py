"""A model of the cycle, anchored on the S and G2/M markers. docs/cycle_model.md gives the mathematics."""
