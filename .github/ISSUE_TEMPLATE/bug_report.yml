name: Bug report
description: Something fails, or a result looks wrong
labels: [bug]
body:
  - type: textarea
    attributes:
      label: What happened, and what did you expect?
      description: Include the whole error or warning. If a result looks wrong, add the table of `ccr.tl.evaluate(adata)`.
    validations:
      required: true
  - type: textarea
    attributes:
      label: Code that shows it
      description: Best on `ccr.datasets.simulate_counts()` or on public data. Otherwise add `print(adata)` and the species.
      render: python
    validations:
      required: true
  - type: textarea
    attributes:
      label: Versions
      description: The output of `ccr.__version__` and of `scanpy.logging.print_header()`.
      render: text
    validations:
      required: true
