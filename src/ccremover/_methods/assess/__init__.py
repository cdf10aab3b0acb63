"""The check of a correction, which decides for `method="auto"`, warns after any method and gives the verdict."""
