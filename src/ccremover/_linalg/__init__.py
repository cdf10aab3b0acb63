"""Matrix types, products and the truncated SVD. Knows no biology and no AnnData slots."""
