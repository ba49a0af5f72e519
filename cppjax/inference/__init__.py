"""The recursions: pure functions of arrays, which see a model only through its protocol."""
