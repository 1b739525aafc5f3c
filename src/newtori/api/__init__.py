"""The functions that a script calls. All are collective, and raise the same exception on every rank."""
