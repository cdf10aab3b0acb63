"""Gene names: the bundled tables, matching, and lists of genes. Knows no AnnData."""
