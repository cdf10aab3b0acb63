"""What a computation may use, and how it reports: threads, memory and progress."""
