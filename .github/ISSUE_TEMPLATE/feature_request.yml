name: Feature request
description: Something that you would like to do, or a species that is missing
labels: [enhancement]
body:
  - type: textarea
    attributes:
      label: What would you like to do?
      description: Tell us about your data and your question, and how you work round the gap today.
    validations:
      required: true
